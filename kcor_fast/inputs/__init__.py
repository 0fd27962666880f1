"""From files and frames to a `CohortTable`."""

from .dispatch import read, read_with_censoring, read_with_histories

__all__ = ["read", "read_with_censoring", "read_with_histories"]
