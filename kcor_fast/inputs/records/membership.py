"""Which groups of people are in a cohort, at which level, and how their follow-up ends.

With own index dates, the groups are moved in time so that every entry falls into the week START,
and are then counted as one enrollment in that week.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcor_kernels.records.people import NEVER

from ...cohorts.table import GONE, LATE, OTHER_BRAND, REINFECTION, TOO_LATE, UNBORN
from ...core.weeks import format_week, monday_of
from ...settings import Settings
from ..cells.births import BirthYears, why_left_out
from ..cells.columns import Codebook
from ..cells.dates import ORIGIN
from .facts import YEAR_OF_AGES
from .grouping import AFTER_DEATH, AFTER_FOLLOW_UP, dose_names

Integers = NDArray[np.integer]

NO_ENTRY = "no entry date"
NO_SPELL = NEVER - 1  # the entry of someone who has no row in a table of spells
# How a follow-up ends. A death from the k-th cause is DIES + k.
CENSORED, RECORDS_END, DIES = 0, 1, 2
START = 1

# Entries differ clearly if by so many weeks on average, and in so large a share of the people.
_APART_WEEKS, _APART_SHARE = 4, 0.1
_BEYOND_CHANCE = 1.95  # Kolmogorov and Smirnov's test, at 0.1%
_MOST_LEVELS = 12

_ENTRY, _LEAVES = pl.col("entry"), pl.col("leaves")


def with_follow_up(
    people: pl.DataFrame, births: Sequence[BirthYears], settings: Settings
) -> pl.DataFrame:
    """Adds when and how each follow-up ends, and the `reason` for being in no cohort in any week.

    A group is observed in the weeks after `since`, up to and with `leaves`. It stands for its
    people at the enrollments that come `after` one week, up to the week `until`. Unless a
    death `is_outcome`, it censors.
    """
    death, entry = pl.col("death"), pl.col("entry")
    last = pl.min_horizontal(death, "exit")
    dies = (death == last) & (death < NEVER) & pl.col("is_outcome")
    by_birth = pl.Series([why_left_out(band, settings) for band in births], dtype=pl.String)
    dose_after_death = pl.col("dose1") == AFTER_DEATH if dose_names(people) else pl.lit(False)
    reasons = [
        reason_if(pl.col("infection") == 1, REINFECTION),
        reason_if(dose_after_death, "dose after death"),
        pl.lit(by_birth).gather(pl.col("birth")),
        reason_if(pl.col("brand") == 1, OTHER_BRAND),
        reason_if(entry == NO_SPELL, NO_ENTRY),
    ]
    if "after" not in people.columns:
        people = people.with_columns(after=0, until=NEVER)
    return people.with_columns(
        reason=pl.coalesce(reasons),
        # Someone born in the week of the enrollment is a member, and someone who enters is not.
        since=pl.max_horizontal(pl.col("born") - 1, pl.when(entry < NEVER).then(entry)),
        leaves=pl.min_horizontal(last, "end"),
        ending=pl.when(last > pl.col("end"))
        .then(RECORDS_END)
        .otherwise(pl.when(dies).then(DIES).otherwise(CENSORED)),
    )


def reason_if(condition: pl.Expr, reason: str) -> pl.Expr:
    return pl.when(condition).then(pl.lit(reason))


def why_absent(week: int) -> pl.Expr:
    """The reason for a group that is not observed in the week."""
    return pl.coalesce(
        reason_if(pl.col("leaves") < week, GONE),
        reason_if(pl.col("born") > week, UNBORN),
        reason_if(pl.col("since") >= week, LATE),
    )


def next_enrollment(since: pl.Expr, weeks: Sequence[int]) -> pl.Expr:
    """The first of the enrollment weeks after `since`, or else one that nobody reaches."""
    later = np.r_[weeks, NEVER + 1][np.searchsorted(weeks, np.arange(-1, NEVER + 1), "right")]
    return pl.lit(pl.Series(later, dtype=pl.Int32)).gather(since + 1)


def stays_at_levels(
    people: pl.DataFrame, weeks: Sequence[int], carried: Sequence[str]
) -> pl.DataFrame:
    """The people by level of `doses`, for the enrollments from `first` to `last`.

    A person has a row for each level at which some enrollment finds them, so the rows hardly grow
    with the enrollments. The level is the highest dose, even if it lacks the ones before it.
    """
    frame = people.lazy().with_columns(next_dose=pl.lit(NEVER, pl.Int32))
    stays, last = [], pl.min_horizontal("next_dose", "leaves", "until")
    for level, name in reversed(list(enumerate([None, *dose_names(people)]))):
        dose = pl.lit(-1) if name is None else pl.when(pl.col(name) < AFTER_FOLLOW_UP).then(name)
        first = next_enrollment(pl.max_horizontal("since", "after", dose), weeks)
        stays.append(
            frame.filter(dose.is_not_null())
            .select(*carried, "leaves", "next_dose", "people", first=first, last=last, doses=level)
            .filter(pl.col("first") <= pl.col("last"))
        )
        frame = frame.with_columns(next_dose=pl.min_horizontal("next_dose", dose))
    return pl.concat(stays).group_by(pl.exclude("people")).sum().collect()


class Stays(NamedTuple):
    """The columns of `stays_at_levels`, with a number for each stratum and level."""

    stratum: Integers
    level: Integers
    first: Integers
    last: Integers
    next_dose: Integers
    leaves: Integers
    ending: Integers
    people: Integers

    @classmethod
    def of(cls, frame: pl.DataFrame) -> "Stays":
        return cls(*(frame[name].to_physical().to_numpy() for name in cls._fields))

    def rows_at(self, week: int) -> Integers:
        """Those that an enrollment in this week finds."""
        return np.flatnonzero((self.first <= week) & (self.last >= week))

    def at(self, week: int) -> "Stays":
        rows = self.rows_at(week)
        return Stays(*(column.take(rows) for column in self))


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
