"""Which groups of people are in a cohort, at which level, and why the others are in none."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...settings import Settings
from ...settings.model import is_non_covid
from ..cells.births import BirthYears, why_left_out
from ..where import UNCHOSEN
from .grouping import AFTER_DEATH, AFTER_FOLLOW_UP, dose_names

REINFECTION = "reinfection"
GONE, UNBORN, LATE = (
    "died or left before enrollment",
    "born after enrollment",
    "entered after enrollment",
)
NO_ENTRY = "no entry date"
NO_SPELL = NEVER - 1  # the entry of someone who has no row in a table of spells
# How a follow-up ends. A death from the k-th cause is DIES + k.
CENSORED, RECORDS_END, DIES = 0, 1, 2


def with_follow_up(
    people: pl.DataFrame, births: Sequence[BirthYears], settings: Settings
) -> pl.DataFrame:
    """Adds when and how each follow-up ends, and the `reason` for being in no cohort in any week.

    A group is observed in the weeks after `since`, up to and with `leaves`.
    """
    death, entry = pl.col("death"), pl.col("entry")
    last = pl.min_horizontal(death, "exit")
    dies = (death == last) & (death < NEVER)
    if is_non_covid(settings.outcome):
        dies &= pl.col("of_covid") == 0
    by_birth = pl.Series([why_left_out(band, settings) for band in births], dtype=pl.String)
    dose_after_death = pl.col("dose1") == AFTER_DEATH if dose_names(people) else pl.lit(False)
    reasons = [
        reason_if(pl.col("unchosen") == 1, UNCHOSEN),
        reason_if(pl.col("infection") == 1, REINFECTION),
        reason_if(dose_after_death, "dose after death"),
        pl.lit(by_birth).gather(pl.col("birth")),
        reason_if(pl.col("brand") == 1, "brand"),
        reason_if(entry == NO_SPELL, NO_ENTRY),
    ]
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


def rows_left_out(people: pl.DataFrame, weeks: Sequence[int]) -> dict[str, int]:
    """A row is used if its person is a member at any enrollment."""
    is_member = next_enrollment(pl.col("since"), weeks) <= pl.col("leaves")
    reason = pl.coalesce("reason", pl.when(~is_member).then(why_absent(weeks[0])))
    rows = people.group_by(reason).agg((pl.col("people") * pl.col("rows")).sum())
    return {reason: count for reason, count in rows.iter_rows() if reason and count}


def stays_at_levels(
    people: pl.DataFrame, weeks: Sequence[int], carried: Sequence[str]
) -> pl.DataFrame:
    """The people by level of `doses`, for the enrollments from `first` up to the `next_dose`.

    A person has a row for each level at which some enrollment finds them, so the rows hardly grow
    with the enrollments. The level is the highest dose, even if it lacks the ones before it.
    """
    frame = people.lazy().with_columns(next_dose=pl.lit(NEVER, pl.Int32))
    stays = []
    for level, name in reversed(list(enumerate([None, *dose_names(people)]))):
        dose = pl.lit(-1) if name is None else pl.when(pl.col(name) < AFTER_FOLLOW_UP).then(name)
        first = next_enrollment(pl.max_horizontal("since", dose), weeks)
        stays.append(
            frame.filter(dose.is_not_null())
            .select(*carried, "leaves", "next_dose", "people", first=first, doses=level)
            .filter(pl.col("first") <= pl.min_horizontal("next_dose", "leaves"))
        )
        frame = frame.with_columns(next_dose=pl.min_horizontal("next_dose", dose))
    return pl.concat(stays).group_by(pl.exclude("people")).sum().collect()
