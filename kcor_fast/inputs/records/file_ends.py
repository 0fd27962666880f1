"""When each file's records end: by its sidecar, or else by its dates. And signs of an early end."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from math import log1p
from pathlib import PurePath

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...core.errors import KcorError
from ...core.weeks import WEEKS_A_YEAR, format_week, parse_week
from ...settings import values
from ..cells.dates import ORIGIN, DateColumn
from ..files.partitions import partition_values
from ..files.source_table import SourceTable

# Weeks without any date are suspect if this many deaths were expected in them.
_EXPECTED_DEATHS = 7
# The rate before a stretch without deaths is judged from so many deaths.
_RECENT_DEATHS = 20
# Deaths are reported some weeks late. Where that matters, the counts show them collapse.
_SHORTEST_GAP = 10
# Up to this share of all deaths may come after the stretch, since those may be mistyped too.
_LATER_SHARE = 0.1


@dataclass
class FileEnd:
    """Weeks count from ORIGIN. `stated` is the sidecar's end, and `latest` the last date."""

    name: str
    sidecar: str | None = None
    stated: int | None = None
    band_years: int = 1
    latest: int = -1
    deaths: int = 0
    first_death: int = NEVER
    anyone_stays: bool = False
    has_births: bool = False
    is_partition: bool = False

    @classmethod
    def of(cls, sheet: SourceTable) -> "FileEnd":
        if (companion := sheet.companion()) is None:
            path = PurePath(sheet.member.inside or sheet.member.path) if sheet.member else None
            return cls(sheet.name, is_partition=bool(path and partition_values(path)))
        name, content = companion
        try:
            end = values.optional(values.week)(content.get(key := "observationEndDate"))
            years = values.optional(values.whole(1, 100))(content.get(key := "birthBandYears"))
        except ValueError as error:
            raise KcorError(f"{name}: {key}: {error}.") from None
        stated = min(max(parse_week(end) - ORIGIN, -1), NEVER - 1) if end else None
        return cls(sheet.name, name, stated, years or 1)

    def summarize(self, outcomes: pl.DataFrame, roles: Collection[str]) -> None:
        """Summarize the file's numbers of `people` by week of `death` and of `exit`."""
        dead = outcomes.filter(pl.col("death") < NEVER)
        self.deaths = int(dead["people"].sum())
        self.first_death = int(dead["death"].to_numpy().min(initial=NEVER))
        self.anyone_stays = "exit" not in roles or len(outcomes.filter(death=NEVER, exit=NEVER)) > 0
        self.has_births = bool({"birth", "age"} & set(roles)) and len(outcomes) > 0

    def notes(self) -> Iterator[str]:
        if self.stated is not None:
            yield f"{self.sidecar} ends the follow-up of {self.name} in {_week(self.stated)}."
        if self.band_years > 1:
            yield f"By {self.sidecar}, a birth year starts a band of {self.band_years} years."

    def ends_well_before(self, week: int) -> bool:
        gap = week - self.latest
        span = max(self.latest - self.first_death + 1, 1)
        if self.is_partition:
            # A table has many partitions, and in some hardly anyone dies, so chance must not do it.
            is_suspect = gap > 1 and (self.deaths - 1) * log1p(gap / span) >= 2 * _EXPECTED_DEATHS
        else:
            expected = gap * self.deaths / span
            is_suspect = gap > WEEKS_A_YEAR / 2 or (gap > 1 and expected >= _EXPECTED_DEATHS)
        return self.latest >= 0 and self.anyone_stays and is_suspect


def end_warnings(files: Sequence[FileEnd], followed_until: int) -> Iterator[str]:
    for file in files:
        until = followed_until if file.stated is None else min(file.stated, followed_until)
        if not file.ends_well_before(until):
            continue
        last = _week(file.latest)
        if file.stated is not None:
            yield (
                f"{file.sidecar} ends the follow-up in {_week(file.stated)}, but the last date in "
                f"{file.name} is in {last}. Nobody dies in between. Check observationEndDate."
            )
        # A file whose deaths start where these stop is the same register's next period.
        elif not any(
            other is not file and file.latest <= other.first_death <= file.latest + 2
            for other in files
        ):
            yield (
                f"The last date in {file.name} is in {last}, but its people stay at risk until "
                f"{_week(until)}. If its records end earlier than the others, give --end {last}, "
                "or give each file a sidecar with its observationEndDate."
            )


def weeks_without_deaths(
    people: pl.DataFrame, first_enrollment: int, until: int, dates: Sequence[DateColumn]
) -> Iterator[str]:
    """One mistyped date of any column is enough to prolong the follow-up."""
    people = people.filter(pl.col("reason").is_null(), pl.col("leaves") >= 0)
    leaves, counts = people["leaves"].to_numpy().clip(max=until + 1), people["people"].to_numpy()
    dies = (people["death"] == people["leaves"]).to_numpy()
    deaths = np.bincount(leaves, counts * dies, until + 2)[:-1]
    at_risk = np.bincount(leaves, counts, until + 2)[::-1].cumsum()[::-1][:-1]
    weeks, total = np.flatnonzero(deaths), deaths.cumsum()
    for last, resumes in zip(weeks, [*weeks[1:], until + 1], strict=False):
        gap, later = resumes - last - 1, total[-1] - total[last]
        if gap < _SHORTEST_GAP or later > _LATER_SHARE * total[-1]:
            continue
        if resumes <= first_enrollment:
            continue
        first = total.searchsorted(max(total[last] - _RECENT_DEATHS, 0), "right")
        before, within = at_risk[first : last + 1].sum(), at_risk[last + 1 : resumes].sum()
        # The chance that all of these deaths precede the gap, if their rate had stayed the same.
        chance = (before / (before + within)) ** (deaths[first : last + 1].sum() - 1)
        if chance < (1e-4 if later else 0.02 if gap > WEEKS_A_YEAR / 2 else 1e-3):
            yield (
                f"Nobody dies in the {gap:,} weeks after {_week(last)}, but follow-up goes on "
                f"until {_week(until)}. {_last_date(dates)} If that is a mistake, or if later "
                f"deaths are not recorded, give --end {_week(last)}."
            )
            return


def _last_date(dates: Sequence[DateColumn]) -> str:
    column = max(dates, key=lambda each: each.latest)
    text, hint = column.texts[max(column.texts)], ""
    if re.fullmatch(r"\d{4}\D*5[23]", text):
        hint = ", as when days of early January are given their calendar year and ISO week"
    return f"The last date is '{text}' in {column.name}{hint}."


def _week(week: int | np.integer) -> str:
    return format_week(int(week) + ORIGIN)
