"""Rows of notes, like "(240 rows affected)" or units, which would otherwise count as people."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import filterfalse, takewhile
from operator import itemgetter

import numpy as np
import polars as pl

from ...core.errors import KcorError
from ..cells.columns import is_missing
from ..files.source_table import RowBlock
from ..formats import Roles, is_date, is_label

_MOST_ROWS = 50
_ROWS_TO_COMPARE = 2_000
_NOTES = (
    re.compile(r"(?i)^\W*(?:(?:grand )?totals?|sum|count|notes?|sources?|end of|eof)\b(?!-?\d)"),
    re.compile(r"(?i)^\W*(?:celkem|gesamt|summe|n ?=)|^(?:#\s|\*|---|===)"),
    re.compile(r"(?i)\d\s+(?:rows?|records?|lines?|observations?)\b"),
    re.compile(r"[^\W\d]:\s"),
    re.compile(r"(?:\b[^\W\d]{2,}\W+){4}"),
)
# A line of statistics has numbers where people have births and dates.
_STATISTIC = re.compile(
    r"(?i)\W*(?:(?:grand )?totals?|totale|totaal|sum|summe|(?:ins)?gesamt|celkem|razem|合計|count|n"
    r"|mean|average|median|min(?:imum)?|max(?:imum)?|(?:exported|generated|printed)(?: on| at)?)\W*"
)
_CODE = re.compile(r"[^\s\d]*\d\S*")
_PLAIN = re.compile(r"[A-Za-z]*-?\d[\w/.-]*")


class NoteRows:
    """Finds first and last rows that have no dates, and whose first cell is unlike the others."""

    def __init__(self, roles: Roles, ids: Sequence[int]) -> None:
        self.rows: list[int] = []
        self.warnings: list[str] = []
        self._ids = ids
        self._values = {
            at for role, at in roles.items() if is_date(role) or role in ("birth", "age", "event")
        }
        # Where a birth is needed, a row without one is left out in any case. So the first column
        # is not read for this alone.
        has_births = "birth" in roles or "age" in roles
        is_read = "id" in roles or 0 in (*ids, *roles.values())
        self.column = None if has_births and not is_read else 0
        labels = [at for role, at in roles.items() if is_label(role)]
        self._may_be_ids = 0 not in (*self._values, *labels)

    def can_be_in(self, block: RowBlock) -> bool:
        """Whether the block's table has a first column that could hold notes."""
        return self.column is not None and block.dtype(0) == pl.String

    def may_be_in(self, block: RowBlock) -> bool:
        """Whether the block would have notes if it were the first or the last of its table."""
        if not self.can_be_in(block):
            return False
        edges = block.take(np.r_[0, max(len(block) - _MOST_ROWS, 0) : len(block)])
        if not any(map(self._is_unusual, filterfalse(_PLAIN.fullmatch, edges.texts(0)))):
            return False
        return len(block) < _ROWS_TO_COMPARE or bool(self._units([block]) or self._footer([block]))

    def _is_unusual(self, text: str) -> bool:
        """A quick test that every note passes, and hardly any person."""
        if not (text := text.strip()[:200]):
            return False
        return self._may_be_ids or any(note.search(text) for note in _NOTES)

    def cut(self, blocks: Iterator[tuple[RowBlock, bool]]) -> Iterator[RowBlock]:
        """Of a table's blocks in order, those that have waited, without the notes."""
        # Enough rows are held back to judge either edge of the table.
        held: deque[tuple[RowBlock, bool]] = deque()
        is_top, fault = True, None
        try:
            for each in blocks:
                held.append(each)
                while sum(len(block) for block, _ in held) - len(held[0][0]) >= _ROWS_TO_COMPARE:
                    if is_top and held[0][1]:
                        self._report(held[0][0], self._units([block for block, _ in held]))
                    is_top = False
                    yield from self._without_notes([held.popleft()])
        except KcorError as error:
            fault = error  # the rows that wait come before it
        last = [block for block, _ in held]
        if waiting := sum(len(block) for block, _ in takewhile(itemgetter(1), reversed(held))):
            self._report(last[0], self._footer(last)[-waiting:])
        if is_top and held and held[0][1]:
            people = [x for block in last if len(x := self._people(block))]
            self._report(last[0], self._units(people))
        yield from self._without_notes(held)
        if fault:
            raise fault

    def _without_notes(self, held: Iterable[tuple[RowBlock, bool]]) -> Iterator[RowBlock]:
        return filter(len, [self._people(block) for block, waits in held if waits])

    def _people(self, block: RowBlock) -> RowBlock:
        return block.take(np.flatnonzero(~np.isin(block.rows, self.rows)))

    def _units(self, blocks: Sequence[RowBlock]) -> list[int]:
        top = _joined(block.take(slice(_ROWS_TO_COMPARE)) for block in blocks)
        count = self._notes_at_end(top.head(_ROWS_TO_COMPARE).reverse(), 1)
        return blocks[0].rows[:count].tolist()

    def _footer(self, blocks: Sequence[RowBlock]) -> list[int]:
        blocks = [block.take(slice(-_ROWS_TO_COMPARE, None)) for block in blocks]
        count = self._notes_at_end(_joined(blocks).tail(_ROWS_TO_COMPARE), _MOST_ROWS)
        return np.concatenate([block.rows for block in blocks])[-count:].tolist() if count else []

    def _report(self, block: RowBlock, rows: list[int]) -> None:
        if not rows:
            return
        self.rows += rows
        more = f" Neither is the rest of the table, {len(rows)} rows in all." if rows[1:] else ""
        self.warnings.append(
            f"{block.sheet.name_cell(rows[0])} looks like a note, and is not counted as a "
            f"person.{more}"
        )

    def _notes_at_end(self, cells: pl.DataFrame, most: int) -> int:
        last = cells.tail(min(most, cells.height - 1)).cast(pl.String).fill_null("").to_dicts()
        if not (rows := list(takewhile(self._may_be_note, reversed(last)))[::-1]):
            return 0
        texts = cells["0"].head(-len(rows))
        others = {text.strip()[:200] for text in texts if text} - {""}
        for index, row in enumerate(rows):
            text = row["0"].strip()[:200]
            has_id = any(_CODE.fullmatch(row[str(at)]) for at in self._ids if at)
            # In a row of units, a dash under the ID is a unit, and not a missing ID.
            is_empty = not text if most == 1 else is_missing(text)
            if not (has_id or is_empty or text in others) and self._is_note(text, others):
                return len(rows) - index
        return 0

    def _may_be_note(self, row: dict[str, str]) -> bool:
        if _STATISTIC.fullmatch(row["0"][:200]):
            return True
        return all(is_missing(row[str(at)].strip()) for at in self._values if at)

    def _is_note(self, text: str, others: Collection[str]) -> bool:
        if any(note.search(text) and not any(map(note.search, others)) for note in _NOTES):
            return True
        are_ids = self._may_be_ids and bool(others) and all(map(_CODE.fullmatch, others))
        return are_ids and not _CODE.fullmatch(text)


def rows_to_compare(block: RowBlock) -> RowBlock:
    """All that `cut` needs of a block that is counted. A slice would keep the whole in memory."""
    last = block.take(slice(-_ROWS_TO_COMPARE, None))
    return last.take(np.arange(len(last)))


def _joined(blocks: Iterable[RowBlock]) -> pl.DataFrame:
    return pl.concat([block.cells for block in blocks], how="vertical_relaxed")
