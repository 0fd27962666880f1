"""Many registries: running them as one batch, and combining their results."""
