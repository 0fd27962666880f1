"""Checks of the input. Each gives warnings or refuses it, and none changes a count."""
