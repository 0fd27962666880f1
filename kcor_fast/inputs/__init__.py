"""From files and frames to a `CohortTable`."""

from .reading import read

__all__ = ["read"]
