"""Which groups of people are in a cohort, at which level, and how their follow-up ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcor_kernels.records.people import NEVER

from ...cohorts.table import GONE, LATE, OTHER_BRAND, REINFECTION, UNBORN
from ...settings import Settings
from ..cells.births import BirthYears, why_left_out
from .grouping import AFTER_DEATH, AFTER_FOLLOW_UP, dose_names

Integers = NDArray[np.integer]

NO_ENTRY = "no entry date"
NO_SPELL = NEVER - 1  # the entry of someone who has no row in a table of spells
# How a follow-up ends. A death from the k-th cause is DIES + k.
CENSORED, RECORDS_END, DIES = 0, 1, 2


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
