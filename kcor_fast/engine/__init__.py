"""Arrays in, estimates out: the plan, the fit, intervals, checks and other estimates.

Nothing here knows of polars, files or results.
"""
