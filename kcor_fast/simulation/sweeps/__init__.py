"""Grids of scenarios and settings, with checkpoints."""
