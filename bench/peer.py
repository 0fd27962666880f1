"""What the comparisons with DuckDB share: its queries give people by band, death and levels."""

import polars as pl

from kcor_fast import Settings
from kcor_fast.core.weeks import monday_of, parse_week

SETTINGS = Settings(preset="czech")
ENROLLMENTS = {week: monday_of(parse_week(week)) for week in SETTINGS.enroll}
SAVE = """duckdb.sql(f"SET enable_progress_bar = false; COPY ({query}) TO '{out}'")"""


def assert_same_counts(ours, theirs):
    """The files agree in each cohort's members, and in its deaths in each week."""
    ours, theirs = pl.read_parquet(ours), pl.read_parquet(theirs)
    for k, week in enumerate(ENROLLMENTS):
        rows = ours.filter(EnrollmentDate=week).with_columns(
            band=pl.col("YearOfBirth").cast(pl.String).str.head(4).cast(int),
            level=pl.col("Dose").cast(int),
        )
        members = theirs.filter((pl.col("death") >= week).fill_null(True))
        dead = members.filter(pl.col("death") <= SETTINGS.end)
        cohort = ["band", f"level{k}"]
        alive = rows.filter(pl.col("Alive") > 0, ISOweekDied=week).select("band", "level", "Alive")
        deaths = rows.filter(pl.col("Dead") > 0).select("band", "level", "ISOweekDied", "Dead")
        assert deaths.height > 100
        assert set(alive.rows()) == set(members.group_by(cohort).agg(pl.sum("people")).rows())
        assert set(deaths.rows()) == set(
            dead.group_by(*cohort, "death").agg(pl.sum("people")).rows()
        )
