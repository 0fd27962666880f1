"""Inputs that are counted already: KCOR_CMR tables and summaries."""
