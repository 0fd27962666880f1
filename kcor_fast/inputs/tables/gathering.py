"""Reading the cells of count tables into rows of codes and values, with their row numbers."""

import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ...cohorts.table import TOTAL_ROW, UNCHOSEN, Floats
from ...core import limits
from ...core.errors import KcorError
from ...core.weeks import parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ...settings.model import calendar_enrollments
from ..cells.births import BirthColumn
from ..cells.columns import Codes, is_missing, level_label
from ..cells.dates import ORIGIN, DateColumn
from ..cells.numbers import SUPPRESSED_REMEDY, read_numbers, sum_of_counts
from ..checks.dates import refuse_month_starts
from ..files.source_table import Request, RowBlock, SourceTable, name_key
from ..format_reader import FormatReader
from ..formats import END_OF_DATA, Format, count_columns, count_roles
from .causes import cause_columns, cause_of_column
from .totals import TOTAL_WORD

# The column in which `kcor aggregate` keeps the length of the interval that a week was spread from.
SPREAD_WEEKS = "SpreadWeeks"
UNDATED = -1
COUNTS = ("alive", "dead", "censored")  # in the order of `Counts`

_MOST_NOTES = 50
_WORD = re.compile(r"[^\W\d]{2}")


class GatheringReader(FormatReader):
    """Keeps a frame for each sheet.

    It has codes for `birth`, `group` and `level`, `enrollment` and `t`, the `sheet` and `row` that
    each came from, and the values of the roles `alive`, `dead`, `censored` and so on. Codes named
    `by:COLUMN` are the parts of `group`, and those named `key:COLUMN` tell apart the rows that are
    summed. Values named `cause:LABEL` are the deaths of one cause.
    """

    _at: dict[str, int]  # the position of each role in the sheet that is being read

    def __init__(self, settings: Settings, name: str) -> None:
        super().__init__(settings, name)
        self._sheets: list[SourceTable] = []
        self._frames: list[pl.DataFrame] = []
        self._titles = {"birth": "YearOfBirth"}  # the input's names of the frames' columns
        self._birth_word = ""
        self._deaths_not_gathered: dict[str, float] = defaultdict(float)

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        self._at = count_columns(sheet, layout, self.settings)
        if self.settings.columns and not count_roles(sheet, self.settings):
            self.warnings.append("--column names columns of records, so it has no effect here.")
        self._titles |= {role: sheet.header[at] for role, at in self._at.items()}
        self._titles["level"] = self._titles["group"]
        self._gather(sheet, layout, advance)

    @abstractmethod
    def _gather(self, sheet: SourceTable, layout: Format, advance: Advance) -> None: ...

    def _read_all_rows(
        self, sheet: SourceTable, labelled: Sequence[int | None], advance: Advance
    ) -> RowBlock:
        """All rows at once, since the decimal mark is judged from all of them."""
        row_filter = self._where.filter(sheet)
        further = [sheet.find(SPREAD_WEEKS), sheet.find(END_OF_DATA), *row_filter.positions]
        further += [at for at, name in enumerate(sheet.header) if cause_of_column(name) is not None]
        request = Request.of([0, *self._at.values(), *labelled, *further], labelled=labelled)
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
        block = RowBlock(sheet, cells, np.concatenate([block.rows for block in blocks]))
        notes = np.arange(len(block) - _notes_at_end(block), len(block))
        block = self._without_rows(block, notes, "note", "a note")
        sums = _sums_over_weeks(block, self._at["t" if "t" in self._at else "week"])
        block = self._without_rows(block, sums, TOTAL_ROW, "a sum over all weeks")
        return self._without_rows(block, np.flatnonzero(~row_filter.passes(block)), UNCHOSEN)

    def _without_rows(
        self, block: RowBlock, places: Codes, reason: str, looks_like: str = ""
    ) -> RowBlock:
        if not len(places):
            return block
        self.left_out[reason] += len(places)
        if "dead" in self._at:
            deaths = block[self._at["dead"]].gather(places)
            self._deaths_not_gathered[reason] += sum_of_counts(deaths, self.settings.decimal)
        if looks_like:
            first = block.sheet.name_cell(int(block.rows[places[0]]))
            more = f" {len(places) - 1:,} more rows of that kind are left out too."
            self.warnings.append(
                f"{first} looks like {looks_like}, and is left out.{more * (len(places) > 1)}"
            )
        return block.take(np.delete(np.arange(len(block)), places))

    def _other_columns(self, sheet: SourceTable, layout: Format, *taken: int) -> list[int]:
        """The named columns that neither the format nor `taken` accounts for."""
        ignored = {"", "index", SPREAD_WEEKS, *layout.optional} - {*layout.roles.values()}
        return [
            at
            for at, name in enumerate(sheet.header)
            if name_key(name) not in map(name_key, ignored)
            and at not in (*self._at.values(), *taken)
            if not name.startswith("Unnamed: ") and cause_of_column(name) is None
        ]

    def _numbers(self, block: RowBlock, columns: Mapping[str, int | None]) -> dict[str, Floats]:
        """The columns that are there, which share one decimal mark."""
        found = {name: at for name, at in columns.items() if at is not None}
        is_counts = "hazard" not in found
        numbers = read_numbers(block, [*found.values()], self.settings.decimal, counts=is_counts)
        return dict(zip(found, numbers, strict=True))

    def _enrollment_weeks(self, block: RowBlock) -> Codes:
        sheet = block.sheet
        if (position := self._at.get("enrollment")) is not None:
            column = DateColumn(position, self.settings, required=True)
            enrolled = column.read(block)
            refuse_month_starts([column])
            return enrolled.astype(np.intp) + ORIGIN
        try:
            return np.full(len(block), parse_week(sheet.title))
        except ValueError:
            weeks = calendar_enrollments(self.settings) or [UNDATED]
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
        groups: Sequence[int],
        keys: Sequence[int],
        values: Mapping[str, Any],
    ) -> None:
        sheet = block.sheet
        labels = [self._label_column(column).read(block) for column in groups]
        births = BirthColumn(self._at.get("birth"), self.settings, self._births, words=True)
        columns = {
            "sheet": np.full(len(block), len(self._sheets)),
            "row": block.rows,
            "birth": births.read(block),
            "group": self._group_codes(labels, len(block)),
            "level": self._label_column(self._at["group"], level_label).read(block),
            "spread": self._spread_weeks(block),
            **self._cause_counts(block),
            "censored": np.zeros(len(block)),
            **{self._key_name("by", sheet, i): x for i, x in zip(groups, labels, strict=True)},
            **{self._key_name("key", sheet, i): self._label_column(i).read(block) for i in keys},
        }
        self._birth_word = births.word or self._birth_word
        self._sheets.append(sheet)
        self._frames.append(pl.DataFrame({**columns, **values}))

    def _key_name(self, kind: str, sheet: SourceTable, column: int) -> str:
        name = f"{kind}:{name_key(sheet.header[column])}"
        self._titles[name] = sheet.header[column]
        return name

    def _spread_weeks(self, block: RowBlock) -> Floats:
        if (column := block.sheet.find(SPREAD_WEEKS)) is None:
            return np.ones(len(block))
        (weeks,) = read_numbers(block, [column], self.settings.decimal, counts=False)
        if (wrong := ~((weeks >= 1) & (weeks <= limits.MAX_WEEKS))).any():
            raise block.error(wrong.argmax(), column, "is not a number of weeks. Give 1 or more")
        return weeks

    def _cause_counts(self, block: RowBlock) -> dict[str, Floats]:
        """Deaths by cause. Most analyses need none, so an unreadable column is no error."""
        try:
            counts = self._numbers(block, cause_columns(block.sheet, self._at.get("dead_covid")))
        except KcorError as error:
            self.notes.append(f"The causes of death are not used. {error}")
            return {}
        return {f"cause:{cause}": deaths for cause, deaths in counts.items()}

    def _name_row(self, rows: pl.DataFrame, index: int | np.integer) -> str:
        return self._sheets[rows["sheet"][int(index)]].name_cell(rows["row"][int(index)])

    def _check(self, rows: pl.DataFrame, wrong: pl.Expr, problem: Callable[..., str]) -> None:
        """Refuse the first row that is `wrong`. `problem` words the error, given the row."""
        found = rows.filter(wrong).head(1)
        if found.height:
            raise KcorError(f"{self._name_row(found, 0)}{problem(found.row(0, named=True))}.")

    def _checked_counts(self, rows: pl.DataFrame, *further: str) -> pl.DataFrame:
        rows = rows.with_columns(pl.col("censored").fill_nan(0))
        for role in (*COUNTS, *further):
            self._check(
                rows,
                ~pl.col(role).is_between(0, 1e15),
                lambda row, role=role: (
                    f", column '{self._titles[role]}': the count is "
                    f"{'missing' if np.isnan(row[role]) else format(row[role], 'g')}. "
                    f"Give a number of people, 0 or more. If it is suppressed: {SUPPRESSED_REMEDY}"
                ),
            )
        self._check(
            rows,
            pl.col("dead") + pl.col("censored") > pl.col("alive") * (1 + 1e-9),
            lambda row: (
                f": more deaths{' and exits' if row['censored'] else ''} "
                f"({row['dead'] + row['censored']:.15g}) than people ({row['alive']:.15g}). The "
                f"likely causes are running totals (cumulative deaths) in '{self._titles['dead']}'"
                f", or person-years in '{self._titles['alive']}'. Give each row's own deaths, and "
                "the people who are alive at its start"
            ),
        )
        return rows


def _notes_at_end(block: RowBlock) -> int:
    """How many of the last rows have words in the table's first column, and nothing else."""
    if block.cells.schema["0"] != pl.String:
        return 0
    count = 0
    for row in reversed(block.cells.tail(_MOST_NOTES).to_dicts()):
        first = row.pop("0") or ""
        if not _WORD.search(first) or not all(map(_is_empty, row.values())):
            break
        count += 1
    return count


def _sums_over_weeks(block: RowBlock, time_column: int) -> Codes:
    """The rows that name no week, or come last, and have a word like Total that no other row has.

    A total with a row for each week is found from its counts instead, in totals.py.
    """
    found = np.zeros(len(block), np.bool_)
    if len(block) < 2:
        return np.flatnonzero(found)
    times = block[time_column].cast(pl.String).fill_null("")
    undated = [text for text in times.unique() if _is_empty(text) or _is_total(text)]
    is_candidate = times.is_in(undated).scatter(len(block) - 1, True)
    for column in block.cells.select(pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)):
        for word in filter(_is_total, column.filter(is_candidate).drop_nulls().unique()):
            if not ((has_word := column.eq_missing(word)) & ~is_candidate).any():
                found |= has_word.to_numpy()
    return np.flatnonzero(found)


def _is_empty(cell: Any) -> bool:
    return cell is None or is_missing(str(cell).strip())


def _is_total(text: str) -> bool:
    return bool(TOTAL_WORD.fullmatch(name_key(text)))
