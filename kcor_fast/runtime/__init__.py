"""Spreading work over threads, processes and clusters; progress and interrupts."""
