"""Sizes far above real use. Past them the product refuses instead of exhausting the machine."""

MAX_WEEKS = 5_300
MAX_COHORTS = 250_000
MAX_COHORT_WEEKS = 50_000_000
MAX_CAUSES = 100
MAX_REPLICATES = 1_000_000
MAX_JOBS = 1_024
MAX_LINE_BYTES = 1 << 20
MAX_WORKBOOK_BYTES = 2 << 30
MAX_SHEET_CELLS = 100_000_000
MAX_SPARSE_SHEET_CELLS = 10_000_000
MAX_PEOPLE = 10_000_000_000
MAX_COLUMNS = 16_384
# Dates are held within this many days of 1970. Far beyond, polars panics or gives nulls.
FARTHEST_DAYS = 10_000_000
