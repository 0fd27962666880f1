"""`windows`: candidate quiet windows, found without looking at exposure or at any result."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.status import MIN_FIRST_RUN_WEEKS

from ..cohorts.bands import select
from ..cohorts.table import CohortTable, Enrollment, Floats
from ..core.errors import KcorError, as_written
from ..core.weeks import Moment
from ..engine.calm_level import (
    SHORTEST,
    STANDARD_ERRORS,
    TOLERANCE,
    Mask,
    Mortality,
    barred_weeks,
    find_waves,
    summed,
)
from ..engine.plan import weeks_of
from ..results.columns import (
    GIVEN,
    NOT_QUIET,
    PROPOSED,
    QUIET,
    UNCHECKED,
    UNCLEAR,
    proposed_in,
    with_dates,
)
from ..results.result import NamedTables, write_tables
from ..results.saving import PROTOCOL, WINDOWS, saving
from ..settings import Settings
from ..settings.model import with_searched_windows
from ..settings.values import AUTO
from .record import record

# A wave's first and last weeks are faint.
_WAVE_MARGIN = 1
# A window is unclear if it could hide an excess of this size, and so is the whole search if a wave
# of this size and length could pass for noise.
_COARSE_SIZE, _COARSE_WEEKS = 0.2, 8

_SCHEMA = {
    "origin": pl.String,
    "rank": pl.Int64,
    "window": pl.String,
    "weeks": pl.Int64,
    **dict.fromkeys(["deaths", "excess", "drift", "bound"], pl.Float64),
    "assessment": pl.String,
    "reasons": pl.String,
}


@dataclass(frozen=True, eq=False, repr=False)
class Windows(NamedTables):
    """The outcome of `windows`. docs/windows.md describes each table's columns."""

    _NAME = "windows"
    # Gives the protocol's text. Only saving needs it.
    _protocol: Callable[[], str] | None = None

    @property
    def summary(self) -> pl.DataFrame:
        """The proposed windows, best first, and then those of the settings."""
        return self._table("summary")

    @property
    def weeks(self) -> pl.DataFrame:
        """The death rate of all cohorts together, beside its calm level."""
        return self._table("weeks")

    @property
    def proposed(self) -> tuple[str, ...]:
        """The proposed windows in order of time, as `Settings(quiet_windows=...)` takes them."""
        return proposed_in(self.summary)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables, their record and protocol.yaml. A failure changes nothing."""
        inputs = [*self.run["inputs"], *self.settings.join]
        with saving(Path(folder), WINDOWS, inputs) as staged:
            write_tables(self, staged.path)
            write_protocol(self, staged.path)


def write_protocol(found: Windows, scratch: Path) -> None:
    try:
        if found._protocol:
            (scratch / PROTOCOL).write_bytes(found._protocol().encode())
    except KcorError as error:
        message = "Warning: no protocol is written, since a run would fail. %s"
        logging.getLogger(__name__).warning(message, as_written(error))


@dataclass(frozen=True, eq=False)
class _Timeline:
    """One series of weeks from the first enrollment on. Hazards count as deaths of one person."""

    enrollments: Sequence[Enrollment]
    starts: Sequence[int]
    at_risk: Floats
    deaths: Floats

    @property
    def has_counts(self) -> bool:
        return self.enrollments[0].counts is not None

    def name(self, t: int) -> str:
        first = self.enrollments[0].week
        return str(Moment(t + (first or 0), on_calendar=first is not None))

    def span(self, weeks: range) -> str:
        return f"{self.name(weeks.start)}:{self.name(weeks[-1])}"

    def places(self, span: str, flag: str) -> list[range]:
        """Weeks counted from enrollment lie elsewhere for each enrollment."""
        own = (weeks_of(span, each, flag) for each in self.enrollments)
        shifted = (range(w.start + t, w.stop + t) for w, t in zip(own, self.starts, strict=True))
        return list(dict.fromkeys(shifted))

    def mask(self, *spans: range) -> Mask:
        return np.isin(np.arange(len(self.deaths)), [t for each in spans for t in each])


@np.errstate(all="ignore")  # weeks without deaths give NaN, which is reported as missing
def search(table: CohortTable, settings: Settings) -> Windows:
    """`kcor.windows` adds the reading and the protocol."""
    line = _timeline(select(table, settings).enrollments)
    barred = _barred(line, settings)
    usable = ~np.any(list(barred.values()), axis=0)
    waves = find_waves(line.at_risk, line.deaths, barred, settings.gamma, line.has_counts)
    if waves is None:
        raise KcorError(
            "Too little to look at: outside the skipped weeks, the wave and any late reports "
            f"there are {usable.sum()} weeks, and {SHORTEST} weeks with some deaths are needed. "
            "Check --end, --wave and the column of deaths."
        )
    mortality, disturbed, _ = waves
    near = np.convolve(disturbed, np.ones(2 * _WAVE_MARGIN + 1), "same") > 0
    found = list(_candidates(line, usable & ~near, settings))
    proposed = sorted(
        (_measured(line, mortality, each) for each in found), key=lambda x: x["bound"]
    )
    rows = [{**row, "origin": PROPOSED, "rank": rank} for rank, row in enumerate(proposed, 1)] + [
        _assessed(line, mortality, barred, weeks)
        for span in settings.quiet_windows
        if span != AUTO
        for weeks in line.places(span, "--quiet-window")
    ]
    states = {**barred, "disturbed": disturbed, PROPOSED: line.mask(*found)}
    tables = {
        "summary": pl.DataFrame(rows, _SCHEMA).fill_nan(None),
        "weeks": _weeks(line, mortality, states),
    }
    notes = list(_warnings(line, mortality, usable, found, settings.skip))
    dispersion = mortality.dispersion if line.has_counts else None
    return Windows(tables, {**record(table, settings, [], notes), "dispersion": dispersion})


def with_proposed_windows(table: CohortTable, settings: Settings) -> tuple[Settings, list[str]]:
    """The settings with the search's proposal in place of `auto`, and the search's warnings."""
    if AUTO not in settings.quiet_windows:
        return settings, []
    found = search(table, settings)
    warnings = found.run["warnings"][len(table.provenance.warnings) :]
    if not found.proposed:
        raise KcorError(
            f"--quiet-window auto found no window. {' '.join(warnings)} "
            "Name weeks without epidemic waves, like --quiet-window 2021-26:2021-36."
        )
    return with_searched_windows(settings, found.proposed), warnings


def _timeline(enrollments: Sequence[Enrollment]) -> _Timeline:
    """Enrollments hold the same people, so each week comes from the earliest that covers it."""
    ordered = sorted(enrollments, key=lambda each: each.week or 0)
    starts = [(each.week or 0) - (ordered[0].week or 0) for each in ordered]
    series = np.zeros((2, max(t + each.weeks for t, each in zip(starts, ordered, strict=True))))
    for start, each in reversed(list(zip(starts, ordered, strict=True))):
        series[:, start : start + each.weeks] = summed(each)
    return _Timeline(ordered, starts, *series)


def _barred(line: _Timeline, settings: Settings) -> dict[str, Mask]:
    declared = line.mask(*(line.places(settings.wave, "--wave") if settings.wave else []))
    return barred_weeks(line.at_risk, line.deaths, declared, settings.skip, line.has_counts)


def _candidates(line: _Timeline, calm: Mask, settings: Settings) -> Iterator[range]:
    for start, stop in (
        np.flatnonzero(np.diff(calm, prepend=False, append=False)).reshape(-1, 2).tolist()
    ):
        # A stub of a window at the start of a later enrollment would leave its θ unidentified.
        for first in sorted((t + settings.skip for t in line.starts), reverse=True):
            if first < stop < first + MIN_FIRST_RUN_WEEKS:
                stop = first
        enough = not line.has_counts or line.deaths[start:stop].sum() >= settings.min_quiet_deaths
        if stop - start >= SHORTEST and enough:
            yield range(start, stop)


def _measured(line: _Timeline, mortality: Mortality, weeks: range) -> dict[str, Any]:
    excess, error = mortality.excess(weeks)
    drift = mortality.drift(weeks)
    bound = abs(excess) + abs(np.nan_to_num(drift)) / 2 + 2 * error
    return {
        "window": line.span(weeks),
        "weeks": len(weeks),
        "deaths": line.deaths[weeks].sum() if line.has_counts else None,
        "excess": excess,
        "drift": drift,
        "bound": bound,
        "assessment": QUIET if bound <= _COARSE_SIZE else UNCLEAR,
    }


def _assessed(
    line: _Timeline, mortality: Mortality, barred: dict[str, Mask], given: range
) -> dict[str, Any]:
    inside = line.mask(given) & ~barred["skipped"] & ~barred["nobody at risk"]
    row: dict[str, Any] = {"origin": GIVEN, "window": line.span(given)}
    if not inside.any():
        return {**row, "weeks": 0, "assessment": UNCHECKED, "reasons": "it is outside follow-up"}
    places = {"declared wave": "the declared wave", "late reports": "the tail of late reports"}
    reasons = [
        f"{count} of its weeks are in {place}"
        for cause, place in places.items()
        if (count := np.count_nonzero(inside & barred[cause]))
    ]
    if worst := mortality.departure(inside):
        side = "above" if worst.excess > 0 else "below"
        reasons.append(f"{line.span(worst.weeks)} is {abs(worst.excess):.0%} {side} the calm level")
    first, last = np.flatnonzero(inside)[[0, -1]].tolist()
    row = _measured(line, mortality, range(first, last + 1)) | row
    return row | {"assessment": NOT_QUIET, "reasons": "; ".join(reasons)} if reasons else row


def _weeks(line: _Timeline, mortality: Mortality, states: dict[str, Mask]) -> pl.DataFrame:
    t = np.arange(len(line.deaths))
    dated, counted = line.enrollments[0].week is not None, 1.0 if line.has_counts else np.nan
    columns = {
        "week": pl.Series(
            [line.name(each) if dated else None for each in t.tolist()], dtype=pl.String
        ),
        "t": t,
        "at_risk": line.at_risk * counted,
        "deaths": line.deaths * counted,
        "rate": line.deaths / line.at_risk,
        "calm_level": mortality.expected / line.at_risk,
        "state": np.select(list(states.values()), list(states), "not proposed").tolist(),
    }
    return with_dates(pl.DataFrame(columns, nan_to_null=True))


def _warnings(
    line: _Timeline, mortality: Mortality, usable: Mask, found: list[range], skip: int
) -> Iterator[str]:
    typical = _COARSE_WEEKS * np.median(mortality.expected[usable])
    hidden = TOLERANCE + STANDARD_ERRORS * np.sqrt(mortality.dispersion / typical)
    if hidden > _COARSE_SIZE:
        yield (
            f"Deaths are few or noisy: a wave of {hidden:.0%} over {_COARSE_WEEKS} weeks could "
            "pass for quiet. Compare the windows with the mortality of a larger population."
        )
    if not found:
        yield f"No {SHORTEST} consecutive weeks are calm and have enough deaths."
        return
    for start, each in zip(line.starts, line.enrollments, strict=True):
        if not (line.mask(*found) & line.mask(range(start + skip, start + each.weeks))).any():
            yield f"No proposed window lies in the follow-up of enrollment {each.label}."
