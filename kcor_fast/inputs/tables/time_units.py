"""The unit of a summary's `t`, and how intervals of any length become weeks."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cohorts.table import Counts, Floats
from ...core.errors import KcorError
from ...core.weeks import DAYS_IN
from ..cells.columns import Codes
from ..files.source_table import SourceTable, name_key
from ..format_reader import Mask

WEEK = "week"

_TREATMENT = {
    "day": ", and summed into weeks",
    WEEK: "",
    "month": ", each spread over its weeks at a constant hazard",
}
_STEP = "units?|step|scale|resolution|granularity|interval|period|bins?|binwidth|frequency"
_UNIT_KEY = re.compile(rf"(?:.*time|t|temporal|aggregation)?(?:{_STEP})|unitof(?:t|time)|time|t")
_UNIT = re.compile(
    r"(?:1|one|iso|calendar)?(day|dai|week|month|quarter|year|hour)(?:s|ly)?(?:(?:since|from).*)?"
)


def find_unit(sheet: SourceTable, given: str | None, notes: list[str], warnings: list[str]) -> str:
    """The unit from --time-unit, else from the table's companion YAML, else weeks."""
    if given and given not in _TREATMENT:
        raise KcorError(f"{sheet.name} is a summary, whose t must count days, weeks or months.")
    try:
        companion = sheet.companion(loosely=True)
    except KcorError as error:
        companion = None
        warnings.append(f"The YAML beside {sheet.name} is not used. {error}")
    unit, source = given, ""
    if companion and len(stated := set(_stated_units(companion.content))) != 1:
        warnings.append(
            f"{companion.name} is not used, because it does not name exactly one known unit of t. "
            "Read it for the unit, the outcomes and any rounding."
        )
    elif companion:
        (name,) = stated
        found = f"{companion.name} counts t in {name}s"
        if given and given != name:
            warnings.append(f"{found}, but --time-unit {given} is used.")
        elif name in _TREATMENT:
            unit, source = name, f", as {companion.name} says. Nothing else in that file is used"
        else:
            raise KcorError(
                f"{found}, and only days, weeks and months can be read. "
                "Ask for a summary in one of those, or correct the file with --time-unit."
            )
    assumed = "t is assumed to count weeks. For days or months, add --time-unit."
    notes.append(f"t is read in {unit}s{_TREATMENT[unit]}{source}." if unit else assumed)
    return unit or WEEK


def _stated_units(content: Mapping[str, Any], parent: str = "") -> Iterator[str]:
    for key, value in content.items():
        name = name_key(str(key))
        # A key named `unit` refers to time if it is at the top level, or under a key about time.
        names = (parent + name, *([name] if name.startswith("t") else []))
        if isinstance(value, Mapping):
            yield from _stated_units(value, name)
        elif any(map(_UNIT_KEY.fullmatch, names)) and (
            unit := _UNIT.fullmatch(name_key(str(value)))
        ):
            yield unit[1].replace("dai", "day")


class Intervals:
    """Rows on a grid [series, t]. Each row covers the time until the next row of its series."""

    def __init__(self, present: Mask, unit: str) -> None:
        steps = present.shape[1]
        t = np.arange(steps)
        self.start = np.maximum.accumulate(np.where(present, t, 0), axis=1)
        later = np.where(present, t, steps)[:, :0:-1]
        ends = np.minimum.accumulate(np.pad(later, ((0, 0), (1, 0)), constant_values=steps), axis=1)
        self.length = ends[:, ::-1] - self.start
        self._steps_a_week = 7 / DAYS_IN[unit]
        # The bounds of the whole weeks, in steps.
        self._bounds = np.arange(whole_weeks(steps, unit) + 1) * self._steps_a_week

    def held(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each row's value, in every step that it covers."""
        return np.take_along_axis(values, self.start, axis=1)

    def counts(self, rows: Counts) -> Counts:
        """Weekly counts from the rows' counts. Censoring happens at the end of an interval."""
        if self._steps_a_week == 1 and self.length.max() == 1:
            return rows
        step, passed = self._at_bounds()
        share = (step + passed - self.start[:, step]) / self.length[:, step]
        at_risk, deaths, exits = (self.held(each)[:, step] for each in rows.arrays.values())
        risk = np.divide(deaths, at_risk, out=np.zeros_like(deaths), where=at_risk > 0)
        alive = at_risk * (1 - np.minimum(risk, 1)) ** share
        alive = np.where(share == 1, at_risk - deaths, alive)
        died, left = (
            self.held(np.cumsum(x, axis=1) - x)[:, step] for x in (rows.deaths, rows.exits)
        )

        def of_cause(part: Floats) -> Floats:
            fraction = np.divide(part, rows.deaths, np.zeros_like(part), where=rows.deaths > 0)
            earlier, fraction = (
                self.held(x)[:, step] for x in (np.cumsum(part, axis=1) - part, fraction)
            )
            return np.maximum(np.diff(earlier + fraction * (at_risk - alive)), 0)

        weekly = Counts(
            alive[:, :-1].copy(),
            np.clip(np.diff(died + (at_risk - alive)), 0, alive[:, :-1]),
            np.diff(left + exits * (share == 1)),
            causes={cause: of_cause(part) for cause, part in rows.causes.items()},
        )
        # A week belongs to the interval that holds its middle.
        middles = (self._bounds[:-1] + self._steps_a_week / 2).astype(np.intp)
        weeks = np.maximum(self.length[:, middles] / self._steps_a_week, 1)
        return weekly.with_intervals(weeks if (weeks[weekly.at_risk > 0] > 1).any() else None)

    def hazards(self, values: Floats) -> Floats:
        """Hazards for each week, from those for each step. A week with a gap has none."""
        if self._steps_a_week == 1:
            return values
        gaps = np.isnan(values)
        return np.where(
            self._summed(gaps * 1.0) > 1e-9, np.nan, self._summed(np.where(gaps, 0, values))
        )

    def _summed(self, values: Floats) -> Floats:
        step, passed = self._at_bounds()
        before = np.cumsum(values, axis=1) - values
        return np.maximum(np.diff(before[:, step] + values[:, step] * passed), 0)

    def _at_bounds(self) -> tuple[Codes, Floats]:
        """The step in which each bound lies, and the share of it that has passed."""
        step = np.minimum(self._bounds.astype(np.intp), self.start.shape[1] - 1)
        return step, np.minimum(self._bounds - step, 1)


def whole_weeks(steps: int, unit: str) -> int:
    return int(steps * DAYS_IN[unit] // 7)
