"""`--where`: choosing rows by the values in their columns."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER

from ..cohorts.table import sort_levels
from ..core.errors import KcorError, suggest
from ..settings.values import Condition
from .cells.columns import UNKNOWN, Column, group_label
from .files.source_table import RowBlock, SourceTable
from .records.roles import find_named

UNCHOSEN = "not chosen by --where"
# Whether a cell has one of a condition's values. The least of a person's rows is the person's.
LISTED, UNLISTED, EMPTY = 0, 1, NEVER

_MOST_VALUES_SHOWN = 30


class Where:
    """The conditions, and the values that their columns have held in any table."""

    def __init__(self, conditions: Sequence[str]) -> None:
        self.conditions = [Condition.parse(each) for each in conditions]
        self._texts = conditions
        self._seen: list[set[str]] = [set() for _ in conditions]
        self._tables: list[list[str]] = [[] for _ in conditions]

    def _positions(self, sheet: SourceTable) -> dict[int, int]:
        """By the number of each condition whose column the table has, where that is."""
        found = (find_named(sheet, each.column) for each in self.conditions)
        return {number: at for number, at in enumerate(found) if at is not None}

    def require_in_one_kind(self, kinds: Sequence[Sequence[SourceTable]]) -> None:
        """Require each column in all tables of one kind, so that none stays unfiltered."""
        for number, (column, _, _) in enumerate(self.conditions):
            has_it = {sheet: number in self._positions(sheet) for kind in kinds for sheet in kind}
            holders = [kind for kind in kinds if any(map(has_it.get, kind))]
            if not holders:
                others = ", and neither has another table" if len(has_it) > 1 else ""
                kinds[0][0].require(column, f"which --where names{others}")
            for sheet in (sheet for kind in holders for sheet in kind if not has_it[sheet]):
                if ":" not in column:  # FILE:COLUMN means that file alone
                    sheet.require(column, "which --where names, and a table like it has")

    def filter(self, sheet: SourceTable, required: bool = True) -> "RowFilter":
        positions, columns = self._positions(sheet), {}
        if required:
            self.require_in_one_kind([[sheet]])
        for number, at in positions.items():
            self._tables[number].append(f"{sheet.name}, column '{sheet.header[at]}'")
            labels = sheet.value_labels(at)
            synonyms = labels | {label: code for code, label in labels.items()}
            columns[number] = Column(at, partial(self._match, number, synonyms))
        return RowFilter(self, list(positions.values()), columns)

    def _match(self, number: int, synonyms: dict[str, str], text: str) -> int:
        """A statistics package's code and its label both name the cell."""
        value = group_label(text)
        names = {value, synonyms.get(value, value)}
        self._seen[number] |= names
        if set(map(_key, names)) & set(map(_key, self.conditions[number].values)):
            return LISTED
        return EMPTY if value == UNKNOWN else UNLISTED

    def passes(self, number: int, matches: Values) -> NDArray[np.bool_]:
        return (matches == LISTED) != self.conditions[number].excludes

    def refuse_unseen_values(self) -> None:
        """Refuse a value that no row has. It is probably misspelt."""
        for number, (condition, seen) in enumerate(zip(self.conditions, self._seen, strict=True)):
            keys = set(map(_key, seen))
            for value in condition.values:
                if seen and _key(value) not in keys:
                    hint = suggest(value, sort_levels(seen)[:_MOST_VALUES_SHOWN])
                    raise KcorError(
                        f"--where {self._texts[number]}: {' and '.join(self._tables[number][:3])} "
                        f"never has the value '{value}'. {hint}"
                    )


class RowFilter:
    """The conditions that apply to one table. Its blocks must hold the columns at `positions`."""

    def __init__(self, where: Where, positions: list[int], columns: dict[int, Column]) -> None:
        self.positions = positions
        self._where = where
        self._columns = columns

    def matches(self, block: RowBlock) -> dict[int, Values]:
        return {number: column.read(block) for number, column in self._columns.items()}

    def passes(self, block: RowBlock) -> NDArray[np.bool_]:
        kept = np.ones(len(block), np.bool_)
        for number, matches in self.matches(block).items():
            kept &= self._where.passes(number, matches)
        return kept


def _key(value: str) -> str:
    return group_label(value).casefold()
