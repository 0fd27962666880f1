"""Scenarios with a known truth, the studies built on them, and sweeps."""
