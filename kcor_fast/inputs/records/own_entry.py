"""Own index dates: each person is enrolled in the week of their entry.

The groups are moved in time so that every entry falls into the week START, and are then counted as
one enrollment in that week.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...cohorts.table import TOO_LATE, UNBORN
from ...core.weeks import format_week, monday_of
from ..cells.births import BirthYears
from ..cells.columns import Codebook
from ..cells.dates import ORIGIN
from .facts import YEAR_OF_AGES
from .grouping import AFTER_FOLLOW_UP, dose_names
from .membership import DIES, NO_ENTRY, NO_SPELL, RECORDS_END, reason_if

START = 1

# Entries differ clearly if by so many weeks on average, and in so large a share of the people.
_APART_WEEKS, _APART_SHARE = 4, 0.1
_BEYOND_CHANCE = 1.95  # Kolmogorov and Smirnov's test, at 0.1%
_MOST_LEVELS = 12

_ENTRY, _LEAVES = pl.col("entry"), pl.col("leaves")


def with_entry_years(people: pl.DataFrame, by_day: bool) -> pl.DataFrame:
    """Adds the `year` of entry: that of its day, or else the one that its week is named by."""
    weeks = people["entry"].unique()
    years = [monday_of(week + ORIGIN).isocalendar().year for week in weeks]
    year = pl.col("entry_year") if by_day else _ENTRY.replace_strict(weeks, years)
    return people.with_columns(year=pl.when(_ENTRY < NO_SPELL).then(year).otherwise(YEAR_OF_AGES))


def with_births_from_ages(people: pl.DataFrame, births: Codebook[BirthYears]) -> pl.DataFrame:
    """The role `age` is the age at entry, so it gives a birth year only beside the entry."""

    def born(code: int, year: int) -> int:
        first, last = births.values[code]
        shift = year - YEAR_OF_AGES if first > 0 else 0
        return births.code((first + shift, last + shift))

    pairs = people.select("birth", "year").unique()
    codes = pl.Series([born(*pair) for pair in pairs.iter_rows()], dtype=pl.Int32)
    people = people.join(pairs.with_columns(code=codes), on=pairs.columns)
    return people.with_columns(birth="code").drop("code")


def with_ages_at_entry(
    people: pl.DataFrame, births: list[BirthYears]
) -> tuple[pl.DataFrame, list[tuple[int, int] | None]]:
    """The groups with ages at entry for their births, and the ages behind the codes."""
    pairs = people.select("birth", "year").unique()
    ages: Codebook[tuple[int, int] | None] = Codebook()
    bands = [(year, births[code]) for code, year in pairs.iter_rows()]
    pairs = pairs.with_columns(
        age=pl.Series(
            ages.code((max(year - last, 0), year - first) if 0 < first <= year else None)
            for year, (first, last) in bands
        ),
        is_unborn=pl.Series(first > year for year, (first, _) in bands),
    )
    people = people.join(pairs, on=["birth", "year"], maintain_order="left")
    return people.with_columns(birth="age"), ages.values


def since_entry(people: pl.DataFrame, last_week: int) -> pl.DataFrame:
    """The groups of `with_follow_up`, with weeks counted from the entry.

    `last_week` is the end of the data, which censors.
    """
    reason = pl.coalesce(
        "reason",
        reason_if(_ENTRY == NEVER, NO_ENTRY),
        reason_if(last_week < _ENTRY, TOO_LATE),
        reason_if(_LEAVES < _ENTRY, "died or left before entry"),
        reason_if(pl.col("is_unborn"), UNBORN),
    )
    death = pl.col("death")  # one after the end of the data stays after any follow-up
    outlasts = (last_week < _LEAVES) | ((last_week == _LEAVES) & (pl.col("ending") < DIES))
    return people.with_columns(
        *map(_dose_since_entry, dose_names(people)),
        reason=reason,
        born=0,
        since=-1,
        death=pl.when(death <= pl.col("end").clip(upper_bound=last_week))
        .then(death - _ENTRY + START)
        .otherwise(death.clip(NEVER - 1)),
        leaves=(_LEAVES.clip(upper_bound=last_week) - _ENTRY + START).clip(START - 1),
        ending=pl.when(outlasts).then(RECORDS_END).otherwise("ending"),
    )


def _dose_since_entry(name: str) -> pl.Expr:
    """A dose in the week of entry counts towards the level."""
    week = pl.col(name)
    moved = pl.when(week <= _ENTRY).then(START - 1).otherwise(week - _ENTRY + START)
    return pl.when(week < AFTER_FOLLOW_UP).then(moved).otherwise(week).alias(name)


def unlike_entries(members: pl.DataFrame) -> Iterator[str]:
    """Warns where the `people` of one `level` have a clearly earlier `entry` than another's."""
    sizes = members.group_by("level").agg(pl.sum("people")).sort("people", "level")
    largest = dict(sizes.tail(_MOST_LEVELS).reverse().iter_rows())
    entered = {}  # the share of each level that has entered, by week
    for level, people in largest.items():
        own = members.filter(level=level)
        entered[level] = np.bincount(own["entry"], own["people"], NEVER).cumsum() / people
    for one, other in combinations(largest, 2):
        gap = np.abs(entered[one] - entered[other])
        chance = _BEYOND_CHANCE * np.sqrt(1 / largest[one] + 1 / largest[other])
        if gap.max() > max(_APART_SHARE, chance) and gap.sum() > _APART_WEEKS:
            halves = [
                " and ".join(format_week(ORIGIN + int(week)) for week in quartiles)
                for quartiles in (entered[x].searchsorted([0.25, 0.75]) for x in (one, other))
            ]
            yield (
                f"The cohorts enter at different times: the middle half of level {one} between "
                f"{halves[0]}, and of level {other} between {halves[1]}. They meet different "
                "seasons and waves, which can move kcor without any effect. Match the index dates."
            )
            return
