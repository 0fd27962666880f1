"""When each file's records end: by its sidecar, or else by its dates."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from math import log1p
from pathlib import PurePath

import polars as pl

from kcor_kernels.records.people import NEVER

from ...core.errors import KcorError
from ...core.weeks import WEEKS_A_YEAR, format_week, parse_week
from ...settings import values
from ..cells.dates import ORIGIN
from ..files.partitions import partition_values
from ..files.source_table import SourceTable

# Weeks without any date are suspect if this many deaths were expected in them.
_EXPECTED_DEATHS = 7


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


def _week(week: int) -> str:
    return format_week(week + ORIGIN)
