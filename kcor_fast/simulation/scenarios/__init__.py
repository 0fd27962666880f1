"""Scenarios with a known truth, and the counts drawn from them."""
