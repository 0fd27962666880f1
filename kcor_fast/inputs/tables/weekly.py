"""Tables with a row for each cohort and week: what KCOR_CMR and the summaries have in common."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ...cohorts.table import Enrollment, Floats, Stratum, sort_levels
from ...core import limits
from ...core.errors import KcorError
from ...core.weeks import format_week, parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.births import BirthColumn, BirthGrid, BirthYears, spacing
from ..cells.date_checks import check_weeks, refuse_month_starts
from ..cells.dates import ORIGIN, DateColumn
from ..cells.labels import Codes, combinations, level_label
from ..files.source_table import Request, RowBlock, SourceTable, name_key
from ..format_reader import FormatReader, Mask, sort_strata, sum_rows
from ..formats import Format

UNDATED = -1


@dataclass(frozen=True)
class Series:
    """One enrollment's rows as a grid [series, t]. A series has one row a week."""

    week: int | None
    rows: pl.DataFrame
    position: Codes  # of the row, or -1 where there is none
    examples: Codes  # a row of each series

    def values(self, name: str, fill: float = 0.0) -> Floats:
        return np.append(self.rows[name].to_numpy(), fill)[self.position]


class WeeklyReader(FormatReader):
    """Gathers the rows of all sheets in one frame, then lays each enrollment out as arrays.

    The frame has codes for `birth`, `group` and `level`, `enrollment` and `t`, the `sheet` and
    `row` that each came from, the format's values, and codes named `key:COLUMN` for any further
    columns that tell rows apart.
    """

    _grid: BirthGrid
    _enrollment_count: int

    def __init__(self, settings: Settings, name: str) -> None:
        super().__init__(settings, name)
        self._sheets: list[SourceTable] = []
        self._frames: list[pl.DataFrame] = []

    @abstractmethod
    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        """The enrollment that these rows make."""

    @abstractmethod
    def _select(self, rows: pl.DataFrame, kept: Mask) -> pl.DataFrame:
        """Leave out rows for the format's own reasons, and give those that `_build` needs."""

    def _whole(
        self, sheet: SourceTable, columns: Sequence[int | None], advance: Advance
    ) -> RowBlock:
        """All rows at once, since the decimal mark is judged from all of them."""
        request = Request.of(columns)
        blocks = []
        for block in sheet.blocks(request, advance):
            blocks.append(block)
            self.rows_read += len(block)
            if self.rows_read > (most := limits.MAX_COHORT_WEEKS):
                raise KcorError(f"{self.name} has over {most:,} rows. Give fewer cohorts.")
        if not blocks:
            cells = pl.DataFrame(schema=dict.fromkeys(map(str, request.columns), pl.String))
            return RowBlock(sheet, cells, np.zeros(0, np.int64))
        cells = pl.concat([block.cells for block in blocks], how="vertical_relaxed")
        return RowBlock(sheet, cells, np.concatenate([block.rows for block in blocks]))

    def _other_columns(self, sheet: SourceTable, layout: Format, *taken: int) -> list[int]:
        """The named columns that neither the format nor `taken` accounts for."""
        known = {"", "index", *map(name_key, layout.required + layout.optional)}
        return [
            column
            for column, name in enumerate(sheet.header)
            if name_key(name) not in known and column not in taken
            if not name.startswith("Unnamed: ")
        ]

    def _calendar_weeks(self, block: RowBlock, position: int) -> Codes:
        column = DateColumn(position, self.settings, required=True)
        weeks = column.read(block)
        self.warnings += check_weeks([column])
        return weeks.astype(np.intp) + ORIGIN

    def _enrollment_weeks(self, block: RowBlock) -> Codes:
        sheet = block.sheet
        if (position := sheet.find("EnrollmentDate")) is not None:
            column = DateColumn(position, self.settings, required=True)
            enrolled = column.read(block)
            refuse_month_starts([column])
            return enrolled.astype(np.intp) + ORIGIN
        try:
            return np.full(len(block), parse_week(sheet.title))
        except ValueError:
            weeks = list(map(parse_week, self.settings.enroll)) or [UNDATED]
        if len(weeks) > 1:
            raise self._no_enrollment(sheet)
        return np.full(len(block), weeks[0])

    def _no_enrollment(self, sheet: SourceTable) -> KcorError:
        return KcorError(
            f"{sheet.name} does not say in which week its cohorts were enrolled. "
            "Give one --enroll, like --enroll 2021-24, or add a column EnrollmentDate."
        )

    def _store(
        self,
        block: RowBlock,
        level: int,
        groups: Sequence[int],
        keys: Sequence[int],
        values: Mapping[str, Any],
    ) -> None:
        sheet = block.sheet
        labels = [self._label_column(column).read(block) for column in groups]
        columns = {
            "sheet": np.full(len(block), len(self._sheets)),
            "row": block.rows,
            "birth": BirthColumn(sheet.find("YearOfBirth"), self.settings, self._births).read(
                block
            ),
            "group": self._group_codes(labels, len(block)),
            "level": self._label_column(level, level_label).read(block),
            **{f"key:{name_key(sheet.header[i])}": self._label_column(i).read(block) for i in keys},
        }
        self._sheets.append(sheet)
        self._frames.append(pl.DataFrame({**columns, **values}))

    def enrollments(self) -> list[Enrollment]:
        rows = pl.concat(self._frames, how="diagonal")
        if rows.is_empty():
            raise self._nobody_left()
        levels = sort_levels(self._labels.values[code] for code in rows["level"].unique())
        kept = np.ones(len(rows), np.bool_)
        self._choose_enrollments(rows["enrollment"].to_numpy(), kept)
        self._leave_out_by_birth(kept, rows["birth"].to_numpy())
        rows = self._select(rows, kept)
        if not kept.any():
            raise self._nobody_left()
        self._grid = self._birth_grid(spacing(self._births.values, self.settings))
        parts = rows.partition_by("enrollment", as_dict=True)
        self._enrollment_count = len(parts)
        return [
            self._build(parts[key], None if key[0] == UNDATED else key[0], levels)
            for key in sorted(parts)
        ]

    def _choose_enrollments(self, weeks: Codes, kept: Mask) -> None:
        present = pl.Series(weeks).unique().sort().to_list()
        if UNDATED in present and len(present) > 1:
            raise KcorError(f"{self.name}: only some tables name their enrollment. Name it in all.")
        asked = sorted(map(parse_week, self.settings.enroll)) or present
        usable = [
            week
            for week in asked
            if week in present and (self._last_t(None if week == UNDATED else week) or 0) >= 0
        ]
        if absent := [week for week in asked if week not in usable]:
            cause = f"the input has {', '.join(map(format_week, present))}"
            if set(absent) & set(present):
                cause += f", and --end is {self.settings.end}"
            self._report_absent(absent, bool(usable), cause)
        self._leave_out(kept, ~np.isin(weeks, usable), "other enrollment")

    def _leave_out_after_end(self, rows: pl.DataFrame, kept: Mask) -> None:
        if self.settings.end:
            weeks = rows["enrollment"].unique()
            ends = [self._last_t(None if week == UNDATED else week) for week in weeks]
            after = rows["t"] > rows["enrollment"].replace_strict(weeks, ends)
            self._leave_out(kept, after.to_numpy(), "after the end")

    def _name_row(self, rows: pl.DataFrame, index: int | np.integer) -> str:
        return self._sheets[rows["sheet"][int(index)]].name_cell(rows["row"][int(index)])

    def _check(self, rows: pl.DataFrame, wrong: pl.Expr, problem: Callable[..., str]) -> None:
        """Refuse the first row that is `wrong`. `problem` words the error, given the row."""
        found = rows.filter(wrong).head(1)
        if found.height:
            raise KcorError(f"{self._name_row(found, 0)}{problem(found.row(0, named=True))}.")

    def _check_counts(self, rows: pl.DataFrame, names: Mapping[str, str]) -> None:
        """`names` gives the input's name for at_risk, deaths, exits and any other count."""
        for count, name in names.items():
            self._check(
                rows,
                ~pl.col(count).is_between(0, 1e15),
                lambda row, count=count, name=name: (
                    f", column '{name}': the count is "
                    f"{'missing' if np.isnan(row[count]) else format(row[count], 'g')}. "
                    "Give a number of people, 0 or more"
                ),
            )
        self._check(
            rows,
            pl.col("deaths") + pl.col("exits") > pl.col("at_risk") * (1 + 1e-9),
            lambda row: (
                f": more deaths{' and exits' if row['exits'] else ''} "
                f"({row['deaths'] + row['exits']:.15g}) than people ({row['at_risk']:.15g}). "
                f"'{names['at_risk']}' must count those alive at the start of the week"
            ),
        )

    def _series_numbers(self, rows: pl.DataFrame) -> tuple[Codes, Codes]:
        keys = rows.select("birth", "group", "level", pl.col("^key:.*$").fill_null(-1) + 1)
        return combinations([column.to_numpy() for column in keys])

    def _series(self, rows: pl.DataFrame, week: int | None, weeks: int) -> Series:
        numbers, examples = self._series_numbers(rows)
        self._check_size(len(examples), weeks, slack=5)
        position = np.full((len(examples), weeks), -1, np.intp)
        order, t = np.arange(len(rows)), rows["t"].to_numpy()
        position[numbers, t] = order
        if (repeats := np.flatnonzero(position[numbers, t] != order)).size:
            first, again = sorted((repeats[0], position[numbers[repeats[0]], t[repeats[0]]]))
            raise KcorError(
                f"{self._name_row(rows, again)} repeats the cohort and week of "
                f"{self._name_row(rows, first)}. "
                "Delete one, or add the column that tells them apart."
            )
        return Series(week, rows, position, examples)

    def _missing_row(self, series: Series, missing: Mask, remedy: str) -> KcorError:
        number, t = np.argwhere(missing)[0]
        when = (
            f"t = {t}" if series.week is None else f"week {format_week(series.week + t)} (t = {t})"
        )
        neighbour = series.position[number, t - 1] if t else series.examples[number]
        return KcorError(
            f"{self._name_row(series.rows, neighbour)}: this cohort has no row for {when}. "
            f"{remedy}."
        )

    def _cohorts(
        self,
        series: Series,
        levels: tuple[str, ...],
        band_of: Callable[[BirthGrid, BirthYears], BirthYears | None] = BirthGrid.fine,
    ) -> tuple[tuple[Stratum, ...], Callable[[Floats], Floats]]:
        """The strata, and a function that sums [series, t] to [stratum, level, t]."""
        keys = series.rows.select("birth", "group", "level")[series.examples].rows()
        strata, targets = sort_strata(
            [
                self._stratum(band_of(self._grid, self._births.values[b]), self._groups.values[g])
                for b, g, _ in keys
            ]
        )
        position = {level: index for index, level in enumerate(levels)}
        level = np.array([position[self._labels.values[key[2]]] for key in keys], np.intp)
        targets = targets * len(levels) + level
        cohorts = len(strata) * len(levels)
        self._check_size(self._enrollment_count * cohorts, series.position.shape[1])
        return strata, lambda x: sum_rows(x, targets, cohorts).reshape(len(strata), len(levels), -1)
