"""Reading the cells of count tables into rows of codes and values, with their row numbers."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ...cohorts.table import Floats
from ...core import limits
from ...core.errors import KcorError
from ...core.weeks import parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ...settings.model import calendar_enrollments
from ..cells.births import BirthColumn
from ..cells.columns import Codes, is_missing, level_label
from ..cells.dates import ORIGIN, DateColumn
from ..cells.numbers import SUPPRESSED_REMEDY, read_numbers
from ..checks.dates import check_weeks, refuse_month_starts
from ..files.source_table import Request, RowBlock, SourceTable, name_key
from ..format_reader import FormatReader
from ..formats import Format
from ..where import UNCHOSEN
from .causes import CAUSE_PREFIX, cause_columns
from .totals import TOTAL_WORD

# Rows of a count table that belong to no week: sums over all weeks, and notes at the end.

_MOST_NOTES = 50
_WORD = re.compile(r"[^\W\d]{2}")


def notes_at_end(block: RowBlock) -> int:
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


def sums_over_weeks(block: RowBlock, time_column: int) -> list[int]:
    """The rows that hold sums over all weeks.

    They name no week, or come last, and have a word like Total that no other row has. A total with
    a row for each week is found from its counts instead, in totals.py.
    """
    if len(block) < 2:
        return []
    times = block[time_column].cast(pl.String).fill_null("")
    undated = [text for text in times.unique() if _is_empty(text) or _is_total(text)]
    is_candidate = times.is_in(undated).scatter(len(block) - 1, True)
    return sorted(set(_rows_with_own_total_word(block.cells, is_candidate)))


def _rows_with_own_total_word(cells: pl.DataFrame, is_candidate: pl.Series) -> Iterator[int]:
    for column in cells.select(pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)):
        for word in filter(_is_total, column.filter(is_candidate).drop_nulls().unique()):
            has_word = column.eq_missing(word)
            if not (has_word & ~is_candidate).any():
                yield from has_word.arg_true()


def _is_empty(cell: Any) -> bool:
    return cell is None or is_missing(str(cell).strip())


def _is_total(text: str) -> bool:
    return bool(TOTAL_WORD.fullmatch(name_key(text)))


# The column in which `kcor aggregate` keeps the length of the interval that a week was spread from.
SPREAD_WEEKS = "SpreadWeeks"
UNDATED = -1


class GatheringReader(FormatReader):
    """Keeps a frame for each sheet.

    It has codes for `birth`, `group` and `level`, `enrollment` and `t`, the `sheet` and
    `row` that each came from, and the format's values. Codes named `by:COLUMN` are the parts of
    `group`, and those named `key:COLUMN` tell apart the rows that are summed. Values named
    `cause:LABEL` are the deaths of one cause.
    """

    def __init__(self, settings: Settings, name: str) -> None:
        super().__init__(settings, name)
        self._sheets: list[SourceTable] = []
        self._frames: list[pl.DataFrame] = []
        self._titles: dict[str, str] = {}
        self._birth_word = ""

    def _read_all_rows(
        self,
        sheet: SourceTable,
        columns: Sequence[int | None],
        labelled: Sequence[int | None],
        advance: Advance,
    ) -> RowBlock:
        """All rows at once, since the decimal mark is judged from all of them.

        The first of `columns` holds the week or t.
        """
        optional = [sheet.find(SPREAD_WEEKS), *cause_columns(sheet).values()]
        row_filter = self._where.filter(sheet)
        optional += row_filter.positions
        request = Request.of([0, *columns, *labelled, *optional], labelled=labelled)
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
        whole = RowBlock(sheet, cells, np.concatenate([block.rows for block in blocks]))
        whole = self._without_footer(whole, columns[0] or 0)
        if (passes := row_filter.passes(whole)).all():
            return whole
        self.left_out[UNCHOSEN] += int((~passes).sum())
        return whole.take(np.flatnonzero(passes))

    def _without_footer(self, block: RowBlock, time_column: int) -> RowBlock:
        notes = range(len(block) - notes_at_end(block), len(block))
        block = self._without_rows(block, notes, "note", "a note")
        sums = sums_over_weeks(block, time_column)
        return self._without_rows(block, sums, "total row", "a sum over all weeks")

    def _without_rows(
        self, block: RowBlock, places: Sequence[int], reason: str, kind: str
    ) -> RowBlock:
        if not places:
            return block
        self.left_out[reason] += len(places)
        more = (
            f" {len(places) - 1:,} more rows of that kind are left out too."
            if len(places) > 1
            else ""
        )
        first = block.sheet.name_cell(int(block.rows[places[0]]))
        self.warnings.append(f"{first} looks like {kind}, and is left out.{more}")
        kept = np.delete(np.arange(len(block)), places)
        return RowBlock(block.sheet, block.cells[kept], block.rows[kept])

    def _other_columns(self, sheet: SourceTable, layout: Format, *taken: int) -> list[int]:
        """The named columns that neither the format nor `taken` accounts for."""
        known = {"", "index", *map(name_key, (*layout.required, *layout.optional, SPREAD_WEEKS))}
        return [
            column
            for column, name in enumerate(sheet.header)
            if name_key(name) not in known and column not in taken
            if not name.startswith(("Unnamed: ", CAUSE_PREFIX))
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
        level: int,
        groups: Sequence[int],
        keys: Sequence[int],
        values: Mapping[str, Any],
    ) -> None:
        sheet = block.sheet
        labels = [self._label_column(column).read(block) for column in groups]
        births = BirthColumn(sheet.find("YearOfBirth"), self.settings, self._births, words=True)
        columns = {
            "sheet": np.full(len(block), len(self._sheets)),
            "row": block.rows,
            "birth": births.read(block),
            "group": self._group_codes(labels, len(block)),
            "level": self._label_column(level, level_label).read(block),
            "spread": self._spread_weeks(block),
            **self._cause_counts(block),
            **{self._key_name("by", sheet, i): x for i, x in zip(groups, labels, strict=True)},
            **{self._key_name("key", sheet, i): self._label_column(i).read(block) for i in keys},
        }
        self._titles |= {"birth": "YearOfBirth", "level": sheet.header[level]}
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
        columns = cause_columns(block.sheet)
        try:
            counts = read_numbers(block, [*columns.values()], self.settings.decimal, counts=True)
        except KcorError as error:
            self.notes.append(f"The causes of death are not used. {error}")
            return {}
        return {f"cause:{cause}": each for cause, each in zip(columns, counts, strict=True)}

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
                    f"Give a number of people, 0 or more. If it is suppressed: {SUPPRESSED_REMEDY}"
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
