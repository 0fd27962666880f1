"""`--where`: choosing rows by the values in their columns."""

import operator
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER, NEVER_DAY

from ..cohorts.table import sort_levels
from ..core.errors import KcorError, suggest
from ..core.weeks import monday_of, parse_week
from ..settings import Settings
from ..settings.values import Condition
from .cells.columns import UNKNOWN, Column, group_label, plain
from .cells.dates import FIRST_DAY, DateColumn
from .cells.numbers import as_number, read_numbers
from .cells.spellings import iso_day
from .files.source_table import RowBlock, SourceTable
from .formats import find_named

# Whether a cell has one of a condition's values, or lies on the named side of its bound. The least
# of a person's rows is the person's.
LISTED, UNLISTED, EMPTY = 0, 1, NEVER

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# Codes like 01 are not among these, nor is 1,000, which may be a thousand.
_DECIMAL = re.compile(
    r"[+-]?(?![1-9]\d{0,2},\d{3}$)(?:0|[1-9]\d*|(?=[.,]))(?:[.,]\d+)?(?:e[+-]\d\d?)?"
)
_BAND = re.compile(r"(\d+) ?(?:- ?(\d+)|\+)")
_MOST_VALUES_SHOWN = 30


class Where:
    """The conditions, and the values that their columns have held in any table."""

    def __init__(self, settings: Settings) -> None:
        self.conditions = [Condition.parse(each) for each in settings.where]
        self._settings = settings
        self._seen: list[set[str]] = [set() for _ in self.conditions]
        self._tables: list[list[str]] = [[] for _ in self.conditions]
        self._sheets: list[SourceTable] = []

    def positions(self, sheet: SourceTable) -> dict[int, int]:
        """By the number of each condition whose column the table has, where that is."""
        found = (find_named(sheet, each.column) for each in self.conditions)
        return {number: at for number, at in enumerate(found) if at is not None}

    def require_in_one_kind(self, kinds: Sequence[Sequence[SourceTable]]) -> None:
        """Require each column in all tables of one kind, so that none stays unfiltered."""
        for number, (column, _, _) in enumerate(self.conditions):
            has_it = {sheet: number in self.positions(sheet) for kind in kinds for sheet in kind}
            holders = [kind for kind in kinds if any(map(has_it.get, kind))]
            if not holders:
                others = ", and neither has another table" if len(has_it) > 1 else ""
                kinds[0][0].require(column, f"which --where names{others}")
            # FILE:COLUMN means that file alone.
            if ":" not in column or any(sheet.find(column) is not None for sheet in has_it):
                for sheet in (sheet for kind in holders for sheet in kind if not has_it[sheet]):
                    sheet.require(column, "which --where names, and a table like it has")

    def filter(self, sheet: SourceTable, required: bool = True) -> "RowFilter":
        """The tables in which the columns are `required` are of one kind."""
        positions = self.positions(sheet)
        if required and self.conditions:
            self._sheets.append(sheet)
            for each in (each for each in self.conditions if ":" not in each.column):
                if find_named(sheet, each.column) is None:
                    sheet.require(each.column, "which --where names")
        readers = {number: self._reader(number, sheet, at) for number, at in positions.items()}
        return RowFilter(self.conditions, positions, readers)

    def _reader(self, number: int, sheet: SourceTable, at: int) -> Callable[[RowBlock], Values]:
        column, sign, (value, *_) = self.conditions[number]
        self._tables[number].append(sheet.name_column(at))
        # Names are matched without their punctuation, which would swallow the ~ of sex~=F.
        if not column[-1].isalnum() and column[-1] not in sheet.header[at]:
            raise self._error(number, f"'{column[-1]}{sign}' is no sign. Use = != < <= > or >=.")
        labels = sheet.value_labels(at)
        synonyms = labels | {label: code for code, label in labels.items()}
        if sign not in _ORDERS:
            return Column(at, partial(self._match, number, synonyms)).read
        if _DECIMAL.fullmatch(value) or value.isdecimal():
            bound = float(value.replace(",", "."))
            codes = {label: code for code, label in labels.items()}
            column_of_any = Column(at, lambda x: self._compare(sign, bound, codes.get(x, x)))
            return partial(self._compare_numbers, sign, bound, at, column_of_any)
        return self._date_reader(number, DateColumn(at, self._settings, days=True))

    def _match(self, number: int, synonyms: dict[str, str], text: str) -> int:
        """A statistics package's code and its label both name the cell."""
        value = group_label(text)
        names = {value, synonyms.get(value, value)}
        self._seen[number] |= names
        if set(map(_key, names)) & set(map(_key, self.conditions[number].values)):
            return LISTED
        return EMPTY if value == UNKNOWN else UNLISTED

    def _compare_numbers(
        self, sign: str, bound: float, at: int, one_by_one: Column, block: RowBlock
    ) -> Values:
        """Plain numbers are read together, so that they show their decimal mark."""
        if not self._settings.missing:
            with suppress(KcorError):
                (numbers,) = read_numbers(block, [at], self._settings.decimal, counts=False)
                if block.dtype(at) == pl.Float32:
                    bound = float(np.float32(bound))
                return _matches(_ORDERS[sign](numbers, bound), np.isnan(numbers))
        return one_by_one.read(block)

    def _compare(self, sign: str, bound: float, text: str) -> int:
        """A band like 70-79 or 90+ can be compared if all of it lies on one side."""
        if band := _BAND.fullmatch(plain(text)):
            ends = [float(band[1]), float(band[2] or "inf")]
        else:
            try:
                ends = [as_number(re.sub(r" days?\b.*", "", text), self._settings)]
            except ValueError as error:
                hint = "--where compares the column with a number; write a date like 2021-06-14"
                raise ValueError(f"{error}. {hint}") from None
        if np.isnan(ends[0]):
            return EMPTY
        if len(answers := {_ORDERS[sign](end, bound) for end in ends}) > 1:
            raise ValueError(f"lies on both sides of {bound:g}. Give --where a bound between bands")
        return LISTED if answers.pop() else UNLISTED

    def _date_reader(self, number: int, column: DateColumn) -> Callable[[RowBlock], Values]:
        _, sign, (value,) = self.conditions[number]
        day = iso_day(value)
        try:
            # A week is passed only by a day beyond it, and reached by any of its own.
            is_week = re.fullmatch(r"\d{4}[-_ wW]+\d\d?", value)
            first = day or monday_of(parse_week(value if is_week else ""))
        except ValueError:
            cause = f"'{value}' is not a number like 1000.5, a date like 2021-06-14 or a week."
            raise self._error(number, f"{cause} Other values need = or !=.") from None
        bound = (first - FIRST_DAY).days + (6 if day is None and sign in ("<=", ">") else 0)

        def read(block: RowBlock) -> Values:
            days = column.read(block)
            return _matches(_ORDERS[sign](days, bound), days == NEVER_DAY)

        return read

    def refuse_unseen_values(self) -> None:
        """Refuse a column that no table has, and a value that no row has. It may be misspelt."""
        if self._sheets:
            self.require_in_one_kind([self._sheets])
        for number, (condition, seen) in enumerate(zip(self.conditions, self._seen, strict=True)):
            keys = set(map(_key, seen))
            for value in condition.values:
                if seen and _key(value) not in keys:
                    hint = suggest(value, sort_levels(seen)[:_MOST_VALUES_SHOWN])
                    tables = " and ".join(self._tables[number][:3])
                    raise self._error(number, f"{tables} never has the value '{value}'. {hint}")

    def _error(self, number: int, cause: str) -> KcorError:
        return KcorError(f"--where {self._settings.where[number]}: {cause}")


class RowFilter(NamedTuple):
    """The conditions that apply to one table, by number. Its blocks must hold the `columns`."""

    conditions: Sequence[Condition]
    columns: dict[int, int]
    readers: dict[int, Callable[[RowBlock], Values]]

    def matches(self, block: RowBlock) -> dict[int, Values]:
        return {number: read(block) for number, read in self.readers.items()}

    def passes(self, block: RowBlock, but: Collection[int] = ()) -> NDArray[np.bool_]:
        """Whether each row meets all conditions, `but` for those with these numbers."""
        kept = np.ones(len(block), np.bool_)
        for number in self.readers.keys() - but:
            kept &= (self.readers[number](block) == LISTED) != self.conditions[number].excludes
        return kept


def _matches(holds: NDArray[np.bool_], is_empty: NDArray[np.bool_]) -> Values:
    return np.where(is_empty, EMPTY, np.where(holds, LISTED, UNLISTED)).astype(np.int32)


def _key(value: str) -> str | Decimal:
    """The same for 2.5 and 2.50, and in any letter case."""
    label = group_label(value).casefold()
    return Decimal(label.replace(",", ".")) if _DECIMAL.fullmatch(label) else label
