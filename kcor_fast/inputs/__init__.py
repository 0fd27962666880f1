"""From files and frames to a `CohortTable`."""
