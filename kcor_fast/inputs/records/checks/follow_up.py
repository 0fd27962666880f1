"""Checks of when follow-up starts and ends."""

import re
import shlex
from collections.abc import Iterator

import numpy as np
import polars as pl

from ....core.weeks import WEEKS_A_YEAR, format_week
from ...cells.dates import ORIGIN
from ..file_ends import end_warnings
from ..hints import START
from ..membership import why_absent
from .evidence import Records, people_have

# The rate before a stretch without deaths is judged from so many deaths.
_RECENT_DEATHS = 20
# Deaths are reported some weeks late. Where that matters, the counts show them collapse.
_SHORTEST_GAP = 10
# Up to this share of all deaths may come after the stretch, since those may be mistyped too.
_LATER_SHARE = 0.1


def unnamed_entries(records: Records) -> Iterator[str]:
    is_member = pl.coalesce("reason", why_absent(records.first_enrollment)).is_null()
    for hint, count in records.marked(START, is_member):
        yield (
            f"{people_have(count)} a date after enrollment in {hint.name}, but all are at risk "
            "from enrollment on. If they were observed only from that date, the time before it is "
            f"immortal time. Add --column {shlex.quote(f'entry={hint.title}')} to leave them out, "
            "and also --enroll entry to follow each person from their own date."
        )


def records_that_end_early(records: Records) -> Iterator[str]:
    files = [table.end for table in records.tables]
    yield from list(end_warnings(files, records.followed_until)) or _weeks_without_deaths(records)


def _weeks_without_deaths(records: Records) -> Iterator[str]:
    """One mistyped date of any column is enough to prolong the follow-up."""
    until = records.followed_until
    people = records.people.filter(pl.col("reason").is_null(), pl.col("leaves") >= 0)
    leaves, counts = people["leaves"].to_numpy().clip(max=until + 1), people["people"].to_numpy()
    dies = (people["death"] == people["leaves"]).to_numpy()
    deaths = np.bincount(leaves, counts * dies, until + 2)[:-1]
    at_risk = np.bincount(leaves, counts, until + 2)[::-1].cumsum()[::-1][:-1]
    weeks, total = np.flatnonzero(deaths), deaths.cumsum()
    for last, resumes in zip(weeks, [*weeks[1:], until + 1], strict=False):
        gap, later = resumes - last - 1, total[-1] - total[last]
        if gap < _SHORTEST_GAP or later > _LATER_SHARE * total[-1]:
            continue
        if resumes <= records.first_enrollment:
            continue
        first = total.searchsorted(max(total[last] - _RECENT_DEATHS, 0), "right")
        before, within = at_risk[first : last + 1].sum(), at_risk[last + 1 : resumes].sum()
        # The chance that all of these deaths precede the gap, if their rate had stayed the same.
        chance = (before / (before + within)) ** (deaths[first : last + 1].sum() - 1)
        if chance < (1e-4 if later else 0.02 if gap > WEEKS_A_YEAR / 2 else 1e-3):
            yield (
                f"Nobody dies in the {gap:,} weeks after {_week(last)}, but follow-up goes on "
                f"until {_week(until)}. {_last_date(records)} If that is a mistake, or if later "
                f"deaths are not recorded, give --end {_week(last)}."
            )
            return


def _last_date(records: Records) -> str:
    column = max(records.date_columns, key=lambda each: each.latest)
    text, hint = column.texts[max(column.texts)], ""
    if re.fullmatch(r"\d{4}\D*5[23]", text):
        hint = ", as when days of early January are given their calendar year and ISO week"
    return f"The last date is '{text}' in {column.name}{hint}."


def _week(week: int | np.integer) -> str:
    return format_week(int(week) + ORIGIN)
