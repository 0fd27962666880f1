"""Weekly counts of fixed cohorts: the table that inputs and simulations give to the analysis."""
