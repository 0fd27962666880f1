"""Upper limits on sizes, far above real use. Larger inputs are refused, to protect memory."""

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
# Dates are clipped to this many days from 1970, since polars fails on much larger values.
FARTHEST_DAYS = 10_000_000
