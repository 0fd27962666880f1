"""From files and frames to a `CohortTable`."""

from .dispatch import read, read_with_censoring

__all__ = ["read", "read_with_censoring"]
