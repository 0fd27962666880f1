"""The synthetic registry, and the demonstration on it."""
