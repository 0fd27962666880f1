"""Checks of doses."""

from collections.abc import Iterator
from itertools import pairwise

import polars as pl

from kcor_kernels.records.people import DOSES_A_DAY_APART, DOSES_OUT_OF_ORDER, NEVER

from ..grouping import dose_names
from ..hints import DOSED
from .evidence import Records, people_have

# After a brand of one dose, some registers call the booster dose 3. That is 2% in the Czech one.
_OFTEN_SKIPPED = 0.05
# Every large register has a few doses that were recorded twice.
_OFTEN_REPEATED = 0.001
_FEWEST_PEOPLE = 3


def _is_common(count: int, share: float, records: Records) -> bool:
    """Whether so many people are over this share of those with a dose."""
    is_dosed = pl.any_horizontal(pl.col(dose_names(records.people)) < NEVER)
    return count >= _FEWEST_PEOPLE and count > share * records.count(is_dosed)


def doses_out_of_order(records: Records) -> Iterator[str]:
    if count := records.count(pl.col("marks") & DOSES_OUT_OF_ORDER > 0):
        yield (
            f"{people_have(count)} a dose dated before the one before it. Their "
            "level is the highest dose before enrollment. Check the order of the columns."
        )


def doses_recorded_twice(records: Records) -> Iterator[str]:
    count = records.count(pl.col("marks") & DOSES_A_DAY_APART > 0)
    if _is_common(count, _OFTEN_REPEATED, records) and records.settings.dose_gap is None:
        yield (
            f"{people_have(count)} two doses whose dates are at most a day apart. If one dose "
            "was recorded twice, add --dose-gap 1."
        )


def skipped_doses(records: Records) -> Iterator[str]:
    has = [pl.col(name) < NEVER for name in dose_names(records.people)]
    if len(has) < 2:
        return
    count = records.count(pl.any_horizontal(later & ~earlier for earlier, later in pairwise(has)))
    if _is_common(count, _OFTEN_SKIPPED, records):
        yield (
            f"{people_have(count)} a dose without the one before it. Their level is still the "
            "highest dose before enrollment. If earlier doses were not recorded, some people at "
            "level 0 may have had one. Check the columns of the doses."
        )


def empty_dose_column(records: Records) -> Iterator[str]:
    columns = [
        column
        for table in records.tables
        for role, column in table.columns.dates.items()
        if role.startswith("dose") and column.name
    ]
    if columns and all(column.latest < 0 for column in columns):
        yield f"{columns[0].name} has no dates, so everyone is at level 0. Check that column."


def doses_without_a_date(records: Records) -> Iterator[str]:
    if undated := [pl.col(name) == NEVER for name in dose_names(records.people)]:
        for hint, count in records.marked(DOSED, *undated):
            yield (
                f"{people_have(count)} no date of a dose, although {hint.name} marks them as "
                "vaccinated. They are at level 0. Give each a date, or leave them out."
            )
