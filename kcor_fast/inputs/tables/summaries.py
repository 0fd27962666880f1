"""Outcome and hazard summaries: what a registry releases in place of its records."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import polars as pl

from ...cohorts.table import Counts, Enrollment, Floats, spread_interval
from ...core import limits
from ...core.errors import KcorError, suggest
from ...runtime.progress import Advance
from ..cells.births import BirthGrid
from ..cells.columns import Column
from ..cells.labels import Codes, as_whole, level_label
from ..cells.numbers import read_numbers
from ..files.source_table import RowBlock, SourceTable, name_key
from ..format_reader import Mask, sum_rows
from ..formats import ALL_CAUSE, Format
from .weekly import Series, WeeklyReader

_NEEDED = "which this summary needs"
_ALL_DEATHS = {"allcause", "allcausedeath", "allcausemortality", "acm", "all", "death", "dead"}


class _SummaryReader(WeeklyReader):
    values: ClassVar[dict[str, str]]  # the input's name for each
    can_sum: ClassVar[bool]
    _outcome: int

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        t, cohort, outcome = (
            sheet.require(name, _NEEDED) for name in ("t", "cohort_id", "outcome")
        )
        named = [sheet.require(name, "which --by names") for name in self.settings.by]
        others = self._other_columns(sheet, layout, *named)
        values = {
            key: i for key, name in self.values.items() if (i := sheet.find(name)) is not None
        }
        labels = [sheet.find("EnrollmentDate"), sheet.find("YearOfBirth"), cohort, outcome]
        block = self._whole(sheet, [t, *labels, *named, *others, *values.values()], advance)
        groups, keys = self._stratifiers(block, named, others)

        numbers = read_numbers(
            block, list(values.values()), self.settings.decimal, counts=self.can_sum
        )
        columns = {
            "enrollment": self._enrollment_weeks(block),
            "t": Column(t, _parse_t, np.intp).read(block),
            "outcome": self._label_column(outcome, level_label).read(block),
            **dict.fromkeys(self.values, np.zeros(len(block))),
            **dict(zip(values, numbers, strict=True)),
        }
        self._store(block, cohort, groups, keys, columns)

    def _stratifiers(
        self, block: RowBlock, named: list[int], others: list[int]
    ) -> tuple[Sequence[int], Sequence[int]]:
        """The columns that make strata, and those that are summed over."""
        sheet = block.sheet
        for column in [i for i in others if 1 < block[i].n_unique() == len(block)]:
            others.remove(column)
            self.warnings.append(
                f"{sheet.name}: column '{sheet.header[column]}' differs in every row, "
                "so it is no stratifier."
            )
        if named and self.can_sum:
            return named, others
        names = (*self.settings.by, *(sheet.header[column] for column in others))
        if not self._sheets:
            self.group_names = names
        elif sorted(map(name_key, names)) != sorted(map(name_key, self.group_names)):
            raise KcorError(
                f"{sheet.name} has other stratifiers than {self._sheets[0].name}. "
                "Give the files the same columns."
            )
        return [sheet.require(name, _NEEDED) for name in self.group_names], ()

    def _select(self, rows: pl.DataFrame, kept: Mask) -> pl.DataFrame:
        self._outcome = self._choose_outcome(rows["outcome"].unique().to_list())
        # Other outcomes and later weeks still tell who left, and where an interval ends.
        needed = rows.filter(kept.copy())
        self._leave_out(kept, rows["outcome"].to_numpy() != self._outcome, "other outcome")
        self._leave_out_after_end(rows, kept)
        enrolled = rows["enrollment"].filter(kept).unique()
        return needed.filter(pl.col("enrollment").is_in(enrolled.implode()))

    def _choose_outcome(self, codes: list[int]) -> int:
        present = {self._labels.values[code]: code for code in sorted(codes)}
        asked = self.settings.outcome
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
        raise KcorError(
            f"{self.name} has the outcomes {', '.join(present)}. Choose one with --outcome."
        )

    def _chosen_series(self, rows: pl.DataFrame, week: int | None) -> Series:
        chosen = rows.filter(pl.col("outcome") == self._outcome)
        starts = np.unique(chosen["t"].to_numpy())
        steps = np.unique(np.diff(starts))
        # Nothing follows the last row to end its interval. Only equal intervals tell its length.
        last_length = int(steps[0]) if len(steps) == 1 else 1
        return self._series(chosen, week, int(starts[-1]) + last_length)

    def _followed(self, values: Floats, week: int | None) -> Floats:
        last_t = self._last_t(week)
        return values if last_t is None else values[:, : last_t + 1]

    def _note_merged(self, series: Series, positions: Codes) -> None:
        if positions.size:
            self.warnings.append(
                f"Rows that stand for more than one week: {positions.size:,}, such as "
                f"{self._name_row(series.rows, positions[0])}. The hazard is constant within each."
            )


class OutcomeReader(_SummaryReader):
    values: ClassVar = {"at_risk": "n_at_risk", "deaths": "n_events", "exits": "n_admin_censored"}
    can_sum = True

    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        rows = rows.with_columns(pl.col("exits").fill_nan(0))
        self._check_counts(rows, self.values)
        series = self._chosen_series(rows, week)
        present = series.position >= 0
        if not present[:, 0].all():
            missing = ~present & (np.arange(present.shape[1]) == 0)
            raise self._missing_row(series, missing, "Add it: t is 0 in the week of enrollment")

        starts = np.flatnonzero(present)
        positions = series.position.ravel()[starts]
        lengths = np.diff(starts, append=present.size)
        at_risk, deaths, exits = (series.rows[name].to_numpy()[positions] for name in self.values)
        is_last = (starts + lengths) % present.shape[1] == 0
        unexplained = at_risk - deaths - exits - np.roll(at_risk, -1)
        for events in self._competing_events(rows, series):
            others = np.add.reduceat(events.ravel(), starts)
            if np.allclose(others[~is_last], unexplained[~is_last]):
                exits = np.minimum(exits + np.maximum(others, 0), at_risk - deaths)
                break
        # A cohort whose rows stop with nobody left ended in that week.
        lengths[is_last & (at_risk - deaths - exits <= 0) & (lengths > np.roll(lengths, 1))] = 1
        self._note_merged(series, positions[lengths > 1])

        weekly = Counts(*np.zeros((3, present.size)))
        weekly.exits[starts + lengths - 1] = exits
        for length in np.unique(lengths).tolist():
            these = lengths == length
            cells = starts[these, None] + np.arange(length)
            spread = at_risk[these, None], deaths[these, None]
            if length > 1:
                spread = spread_interval(at_risk[these], deaths[these], length)
            weekly.at_risk[cells], weekly.deaths[cells] = spread
        strata, summed = self._cohorts(series, levels)
        counts = weekly.map(lambda x: summed(self._followed(x.reshape(present.shape), week)))
        return Enrollment(week, strata, levels, counts)

    def _competing_events(self, rows: pl.DataFrame, series: Series) -> list[Floats]:
        """Readings of who else left [series, t]: nobody, the other outcomes, or a wider one's rest.

        The file does not say whether its outcomes overlap, but its risk sets do.
        """
        shape = series.position.shape
        numbers, examples = self._series_numbers(rows)
        if len(examples) > shape[0]:
            chosen = numbers[rows["outcome"].to_numpy() == self._outcome]
            raise KcorError(
                f"{self._name_row(rows, np.argmin(np.isin(numbers, chosen)))}: this cohort has no "
                f"row for the outcome '{self._labels.values[self._outcome]}'. Add its rows."
            )
        rows = rows.with_columns(cell=numbers * shape[1] + rows["t"]).filter(pl.col("t") < shape[1])
        events = {
            code: sum_rows(part["deaths"].to_numpy(), part["cell"].to_numpy(), shape[0] * shape[1])
            for (code,), part in rows.group_by("outcome", maintain_order=True)
        }
        own = events.pop(self._outcome)
        nobody = np.zeros_like(own)
        return [nobody, sum(events.values(), nobody), *(each - own for each in events.values())]


class HazardReader(_SummaryReader):
    values: ClassVar = {"hazard": "hazard"}
    can_sum = False

    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        self._check(
            rows,
            (pl.col("hazard") < 0) | pl.col("hazard").is_infinite(),
            lambda row: f": the hazard is {row['hazard']:g}. Give 0 or more, or leave it empty",
        )
        series = self._chosen_series(rows, week)
        present = series.position >= 0
        t = np.arange(present.shape[1])
        # A row holds until the next. After a cohort's last row there is no value, unless the
        # table ends there.
        source = np.maximum.accumulate(np.where(present, t, 0), axis=1)
        holds = (source < source[:, -1:]) | present | (source == source.max())
        positions = np.take_along_axis(series.position, source, axis=1)
        self._note_merged(series, np.unique(positions[holds & ~present & (positions >= 0)]))
        hazards = np.take_along_axis(series.values("hazard", np.nan), source, axis=1)
        hazards = self._followed(np.where(holds, hazards, np.nan), week)

        strata, summed = self._cohorts(series, levels, BirthGrid.own)
        hazards = np.where(summed(np.ones_like(hazards)) == 1, summed(hazards), np.nan)
        return Enrollment(week, strata, levels, hazards=hazards)


def _parse_t(text: str) -> int:
    t = as_whole(text)
    if t is None or not 0 <= t < limits.MAX_WEEKS:
        raise ValueError(
            f"is not a week since enrollment. Give a whole number under {limits.MAX_WEEKS:,}, "
            "or delete the row if it holds no data"
        )
    return t
