"""Outcome and hazard summaries, which a registry releases in place of its records.

Their rows may last days, weeks or months, and are turned into weeks.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, ClassVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...cohorts.bands import AGE_AT_ENTRY
from ...cohorts.table import COVID, Counts, Enrollment, Floats
from ...core import limits
from ...core.errors import KcorError, suggest
from ...core.weeks import DAYS_IN
from ...runtime.progress import Advance
from ..causes import fatal_outcomes, usual_name
from ..cells.births import BirthGrid
from ..cells.columns import Codes, Column, as_whole, level_label
from ..files.source_table import RowBlock, SourceTable, name_key
from ..format_reader import Mask, sum_rows
from ..formats import ALL_CAUSE, END_OF_DATA, Format
from .table_reader import COUNTS, SPREAD_WEEKS, Series, TableReader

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
_ALL_DEATHS = {"allcause", "allcausedeath", "allcausemortality", "acm", "all", "death", "dead"}
# The names of columns that say how precise a hazard is.
_PRECISION = re.compile(
    r"(?:hazard|log|h)*"
    r"(?:round.*|.*nois[ey].*|.*precision.*|se|sd|(?:std|standard)(?:err|error|dev|deviation)?"
    r"|var|variance|ci\d*|(?:ci|conf)?\d*(?:lo|low|lower|hi|high|upper)(?:ci|bound|limit)?\d*"
    r"|[lu]c[il]\d*|(?:sig|significant)?(?:digits|figs|figures)|decimals|epsilon|sigma)"
    r"(?:hazard)?"
)
_Outcomes = dict[str, Counts]  # arrays [series, t], by the outcome's label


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


def _describing_columns(
    block: RowBlock, t: int, keys: Sequence[int], others: list[int]
) -> list[int]:
    """Those of `others` that only describe their row, such as an index or a date.

    All values of a stratum are present at the first t, but these columns get new values later. They
    also must not be needed to tell the rows apart.
    """
    if not others or not len(block):
        return []
    time = block[t].cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
    at_start = (time == time.min()).fill_null(False)
    changing = [i for i in others if block[i].filter(at_start).n_unique() < block[i].n_unique()]
    indexes = [i for i in others if 1 < block[i].n_unique() == len(block)]
    rest = {t, *keys, *others} - {*changing, *indexes}
    if changing and block.cells.select(map(str, rest)).n_unique() == len(block):
        return sorted({*changing, *indexes})
    return indexes


class _SummaryReader(TableReader):
    _outcome: int
    _unit: str
    _sums_outcomes = False  # whether all deaths are the sum of the outcomes, and have no rows

    def _gather(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        at, by = self._at, self.settings.by
        if by and sheet.find(AGE_AT_ENTRY) is not None:
            by = (AGE_AT_ENTRY, *by)  # these bands stay strata, as birth bands do
        named = [sheet.require(name, "which --by names") for name in by]
        others = self._other_columns(sheet, layout, *named)
        labelled = [at["group"], at.get("outcome"), *named, *others]
        block = self._read_all_rows(sheet, labelled, advance)
        self._choose_unit(sheet)
        self._takes_cause(sheet)
        labels = [at[role] for role in ("enrollment", "birth", "group", "outcome") if role in at]
        keys = self._key_columns(block, [*labels, *named], others)
        if not (by and self.can_sum):
            by, keys = (*by, *(sheet.header[column] for column in keys)), []
        self._name_groups(sheet, by)

        values = {role: at.get(role) for role in (*COUNTS, "hazard")}
        numbers = self._numbers(block, values | {"outlasting": sheet.find(END_OF_DATA)})
        columns = {
            "enrollment": self._enrollment_weeks(block),
            "t": Column(at["t"], self._parse_t, np.intp).read(block),
            "outcome": (
                self._label_column(at["outcome"], level_label).read(block)
                if "outcome" in at
                else np.full(len(block), self._labels.code(ALL_CAUSE))
            ),
        }
        groups = [sheet.require(name, "which this summary needs") for name in self.group_names]
        self._store(block, groups, keys, columns | numbers)

    def _name_groups(self, sheet: SourceTable, names: Sequence[str]) -> None:
        """Set the columns that make strata. Any bands of age at entry come first."""
        further = [name for name in names if name_key(name) != name_key(AGE_AT_ENTRY)]
        names = [AGE_AT_ENTRY, *further] if len(further) < len(names) else further
        if not self._sheets:
            self.group_names = tuple(names)
        elif sorted(map(name_key, names)) != sorted(map(name_key, self.group_names)):
            raise KcorError(
                f"{sheet.name} has other stratifiers than {self._sheets[0].name}. "
                "Give the files the same columns."
            )

    def _choose_unit(self, sheet: SourceTable) -> None:
        unit = find_unit(sheet, self.settings.time_unit, self.notes, self.warnings)
        if self._sheets and unit != self._unit:
            raise KcorError(
                f"{sheet.name} counts t in {unit}s, but {self._sheets[0].name} in "
                f"{self._unit}s. Give summaries of one unit, and name it with --time-unit."
            )
        if unit != WEEK and sheet.find(SPREAD_WEEKS) is not None:
            raise KcorError(f"{sheet.name} is in weeks already. Read it with --time-unit week.")
        self._unit, self._days_a_step = unit, DAYS_IN[unit]

    def _parse_t(self, text: str) -> int:
        t, most = as_whole(text), int(limits.MAX_WEEKS * 7 / self._days_a_step)
        if t is None or not 0 <= t < most:
            raise ValueError(
                f"is not a {self._unit} since enrollment. Give a whole number under {most:,}, "
                "and its unit with --time-unit"
            )
        return t

    def _key_columns(self, block: RowBlock, fixed: list[int], others: list[int]) -> list[int]:
        """Those of `others` that tell cohorts apart."""
        header = block.sheet.header
        unused = [
            i for i in others if not self.can_sum and _PRECISION.fullmatch(name_key(header[i]))
        ]
        rest = [i for i in others if i not in unused]
        unused += _describing_columns(block, self._at["t"], fixed, rest)
        if unused:
            names = ", ".join(f"'{header[i]}'" for i in sorted(unused))
            self.notes.append(
                f"These columns are not used as strata, unless --by names them: {names}."
            )
        return [i for i in others if i not in unused]

    def _select(self, rows: pl.DataFrame) -> pl.DataFrame:
        self._outcome = self._choose_outcome(rows["outcome"].unique().to_list())
        label = self._labels.values[self._outcome]
        if name_key(label) not in _ALL_DEATHS and not self._sums_outcomes:
            self.outcome = label
        if self.can_sum and self.settings.outcome and usual_name(label) == COVID:
            self.notes.append(
                "--outcome ignores depletion by other causes; --causes allows for it."
            )
        # Other outcomes and later weeks still show who was censored, and where intervals end.
        needed = rows.filter(self._kept)
        if not self._sums_outcomes:
            self._leave_out(rows["outcome"].to_numpy() != self._outcome, "other outcome")
        self._leave_out_after_end(rows)
        enrolled = rows["enrollment"].filter(self._kept).unique()
        return needed.filter(pl.col("enrollment").is_in(enrolled.implode()))

    def _choose_outcome(self, codes: list[int]) -> int:
        present = {self._labels.values[code]: code for code in sorted(codes)}
        if name_key(self._cause or "") in map(name_key, present):
            self._cause = None
        asked = None if self._cause else self.settings.outcome
        if asked is None and len(present) == 1:
            return codes[0]
        wanted = name_key(asked or ALL_CAUSE)
        matches = [asked] if asked in present else [x for x in present if name_key(x) == wanted]
        if not matches and wanted == name_key(ALL_CAUSE):
            matches = [each for each in present if name_key(each) in _ALL_DEATHS]
        if len(matches) == 1:
            return present[matches[0]]
        if asked:
            raise KcorError(f"{self.name} has no outcome '{asked}'. {suggest(asked, present)}")
        if (self.settings.causes or self.settings.cause_groups) and self.can_sum and not matches:
            self._sums_outcomes = True
            return min(codes)
        remedy = ", or add --causes if they are the causes of all deaths" if self.can_sum else ""
        raise KcorError(
            f"{self.name} has the outcomes {', '.join(present)}. Choose one with --outcome{remedy}."
        )

    def _of_outcome(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.filter(pl.col("outcome") == self._outcome)

    def _chosen_series(self, rows: pl.DataFrame, week: int | None) -> Series:
        chosen = self._of_outcome(rows)
        starts = np.unique(chosen["t"].to_numpy())
        steps = np.unique(np.diff(starts))
        # The last interval's length is known only if all the others are equally long.
        last_length = int(steps[0]) if len(steps) == 1 else 1
        return self._series(chosen, week, int(starts[-1]) + last_length)

    def _intervals(self, present: Mask) -> Intervals:
        steps = present.shape[1]
        weeks = whole_weeks(steps, self._unit)
        if not weeks:
            raise KcorError(f"{self.name} covers less than a week. Check t and --time-unit.")
        if steps * self._days_a_step > 7 * weeks:
            self.notes.append(
                "Follow-up ends with the last whole week; the days after it are not used."
            )
        return Intervals(present, self._unit)

    def _within_follow_up(self, values: Floats, week: int | None) -> Floats:
        last_t = self._last_t(week)
        return values if last_t is None else values[:, : last_t + 1]

    def _note_merged(self, series: Series, positions: Codes) -> None:
        if positions.size:
            self.warnings.append(
                f"Rows that stand for more than one {self._unit}: {positions.size:,}, such as "
                f"{self._name_row(series.rows, positions[0])}. The hazard is constant within each."
            )


class OutcomeReader(_SummaryReader):
    def _select(self, rows: pl.DataFrame) -> pl.DataFrame:
        return self._checked_counts(super()._select(rows))

    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        series = self._chosen_series(rows, week)
        present = series.position >= 0
        if not present[:, 0].all():
            missing = ~present & (np.arange(present.shape[1]) == 0)
            raise self._missing_row(series, missing, "Add it: t is 0 at enrollment")
        outcomes, alike = self._outcomes(series, rows)
        if self._sums_outcomes:
            given = self._all_deaths(alike, series, len(outcomes))
        else:
            label = self._labels.values[self._outcome]
            del outcomes[label], alike[label]
            given = self._with_censoring(series, [each.deaths for each in outcomes.values()])
        given = self._with_causes(given, series, fatal_outcomes(given, alike, self.settings))
        present, given = _without_closing_rows(present, given)
        intervals = self._intervals(present)
        is_merged = present & (intervals.length > 1) & (given.at_risk > 0)
        self._note_merged(series, series.position[:, : present.shape[1]][is_merged])
        weekly = self._with_recorded_intervals(intervals.counts(given), series)
        if "outlasting" in rows.columns and self._unit == WEEK and not is_merged.any():
            ended = np.nan_to_num(series.values("outlasting"))[:, : present.shape[1]]
            weekly = replace(weekly, outlasting=ended.clip(0, weekly.exits))
        strata, summed = self._cohorts(series, levels)
        return Enrollment(
            week, strata, levels, weekly.map(lambda x: summed(self._within_follow_up(x, week)))
        )

    def _outcomes(self, series: Series, rows: pl.DataFrame) -> tuple[_Outcomes, _Outcomes]:
        """The counts of all outcomes, and of those that have the same rows as the chosen one."""
        shape = series.position.shape
        numbers, examples = self._series_numbers(rows)
        if len(examples) > shape[0]:
            chosen = numbers[rows["outcome"].to_numpy() == self._outcome]
            raise KcorError(
                f"{self._name_row(rows, np.argmin(np.isin(numbers, chosen)))}: this cohort has no "
                f"row for the outcome '{self._labels.values[self._outcome]}'. Add its rows."
            )
        rows = rows.with_columns(cell=numbers * shape[1] + rows["t"])
        cells, outcomes, alike = np.flatnonzero(series.position >= 0), {}, {}
        for (code,), part in rows.group_by("outcome", maintain_order=True):
            label, within = self._labels.values[code], part.filter(pl.col("t") < shape[1])
            places = within["cell"].to_numpy()
            arrays = (sum_rows(within[x].to_numpy(), places, prod(shape)) for x in COUNTS)
            outcomes[label] = Counts(*(x.reshape(shape) for x in arrays))
            if np.array_equal(part["cell"].sort(), cells):
                alike[label] = outcomes[label]
        return outcomes, alike

    def _all_deaths(self, outcomes: _Outcomes, series: Series, expected: int) -> Counts:
        """The sum of the outcomes, if the risk sets show that each is fatal and none overlap."""
        first, present = series.counts(), series.position >= 0
        deaths = sum((each.deaths for each in outcomes.values()), np.zeros_like(first.deaths))
        gone = np.cumsum(deaths + first.exits, axis=1) - deaths - first.exits
        left = (first.at_risk[:, :1] - gone)[present]
        if len(outcomes) < expected or not all(
            np.allclose(each.at_risk[present], left, rtol=1e-9) for each in outcomes.values()
        ):
            raise KcorError(
                f"{self.name} has no outcome for all deaths, and n_at_risk does not fall by the "
                "sum of its outcomes, so they are not the causes of all deaths. Add rows for the "
                f"outcome {ALL_CAUSE}, or leave out --causes and choose one with --outcome."
            )
        return Counts(first.at_risk, deaths, first.exits)

    def _with_censoring(self, series: Series, competing: list[Floats]) -> Counts:
        """The counts [series, t], with the censoring and risk sets that the outcome implies.

        Those who leave for another outcome are nobody, the sum of the `competing` events, or the
        rest of an outcome that includes this one. Only the risk sets show which it is.
        """
        given = series.counts()
        starts = np.flatnonzero(series.position >= 0)
        at_risk, events, exits = (each.ravel()[starts] for each in given.arrays.values())
        is_first = starts % series.position.shape[1] == 0
        goes_on = ~np.roll(is_first, -1)
        fall = at_risk - np.roll(at_risk, -1)
        each_other = [np.add.reduceat(x.ravel(), starts) for x in competing]
        nobody = np.zeros_like(events)
        readings = [nobody, sum(each_other, nobody), *(x - events for x in each_other)]
        # The risk sets of a non-fatal outcome can also be explained by an outcome that includes it.
        fitting = (
            others
            for others in readings[: 2 if self.settings.first_events else None]
            if np.allclose(others[goes_on], (fall - events - exits)[goes_on])
        )
        if (others := next(fitting, None)) is not None:
            exits = np.minimum(exits + np.maximum(others, 0), at_risk - events)
            if self.settings.first_events and events[goes_on].any():
                self.warnings.append(
                    "n_at_risk already falls by the events, so first_events changes nothing."
                )
        elif self.settings.first_events:
            exits = np.where(goes_on, np.maximum(fall, 0), exits)
            at_risk = self._without_earlier_events(series, given, exits)
            exits = np.minimum(exits, at_risk - events)
        elif (fall >= 0)[goes_on].all() and (fall < events + exits)[goes_on].any():
            self.warnings.append(
                f"{self.name}: n_at_risk does not fall by n_events, as for an outcome that is not "
                "fatal. If each person's first event alone is counted, add --set "
                "first_events=true. That is wrong for events that recur."
            )
        given.at_risk.flat[starts], given.exits.flat[starts] = at_risk, exits
        return given

    def _without_earlier_events(self, series: Series, given: Counts, exits: Floats) -> Floats:
        """For each row, the people at risk who have had no event."""
        present = series.position >= 0
        earlier = np.cumsum(given.deaths, axis=1) - given.deaths
        at_risk = np.where(given.at_risk > 0, given.at_risk - earlier, 0)
        if (wrong := present & (at_risk < given.deaths)).any():
            raise KcorError(
                f"{self._name_row(series.rows, series.position[wrong][0])}: the events so far "
                "outnumber the people, so they are not first events. Leave first_events off."
            )
        # The expected number of those who are censored after an event, and so subtracted twice.
        twice = np.zeros_like(at_risk)
        twice[present] = exits * earlier[present] / np.maximum(given.at_risk[present], 1)
        if (np.cumsum(twice, axis=1) - twice > 0.02 * at_risk)[at_risk > 0].any():
            self.warnings.append(
                "With first_events, people who are censored after their event are subtracted "
                "twice. So many are censored here that late risk sets may be over 2% too small. "
                "Consider --end."
            )
        return at_risk[present]


class HazardReader(_SummaryReader):
    can_sum: ClassVar = False

    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        self._check(
            rows,
            (pl.col("hazard") < 0) | pl.col("hazard").is_infinite(),
            lambda row: f": the hazard is {row['hazard']:g}. Give 0 or more, or leave it empty",
        )
        series = self._chosen_series(rows, week)
        present = series.position >= 0
        intervals = self._intervals(present)
        # A row's hazard applies until the next row. After a cohort's last row there is no value,
        # unless the table ends there.
        start = intervals.start
        holds = (start < start[:, -1:]) | present | (start == start.max())
        positions = intervals.held(series.position)
        self._note_merged(series, np.unique(positions[holds & ~present & (positions >= 0)]))
        hazards = np.where(holds, intervals.held(series.values("hazard", np.nan)), np.nan)
        hazards = self._within_follow_up(intervals.hazards(hazards), week)

        strata, summed = self._cohorts(series, levels, BirthGrid.own)
        hazards = np.where(summed(np.ones_like(hazards)) == 1, summed(hazards), np.nan)
        return Enrollment(week, strata, levels, hazards=hazards)


def _without_closing_rows(present: Mask, given: Counts) -> tuple[Mask, Counts]:
    """End each series when nobody is at risk, and drop final rows that only mark the end."""
    steps = present.shape[1]
    series = np.arange(len(present))
    last = steps - 1 - np.argmax(present[:, ::-1], axis=1)
    left = (given.at_risk - given.deaths - given.exits)[series, last]
    # A cohort whose rows stop before the others', with nobody left, ended in that step.
    ended = (left <= 0) & (last < last.max())
    present = present.copy()
    present[series[ended], last[ended] + 1] = True
    end = int(last.max())
    if not end or (left > 0).any() or given.at_risk[:, end].any():
        return present, given
    before = end - 1 - np.argmax(present[:, end - 1 :: -1], axis=1)
    if not given.at_risk[series, before].any():
        return present, given
    # People who are censored at the end of the table have complete follow-up.
    given.exits[series, before] = 0
    return present[:, :end], given.map(lambda counts: counts[:, :end])
