"""From a CohortTable and Settings to a Result."""
