"""Rows of notes, like "(240 rows affected)" or units, which would otherwise count as people."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import takewhile

import polars as pl

from ..cells.columns import is_missing
from ..files.source_table import RowBlock
from .roles import Roles, is_date, is_label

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


class NoteRows:
    """Finds first and last rows that have no dates, and whose first cell is unlike the others."""

    def __init__(self, roles: Roles, ids: Sequence[int]) -> None:
        self.rows = 0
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
        self._is_label = any(at == 0 and is_label(role) for role, at in roles.items())

    def cut(self, blocks: Iterator[RowBlock]) -> Iterator[RowBlock]:
        """The blocks without the notes."""
        return blocks if self.column is None else self._cut(blocks)

    def _cut(self, blocks: Iterator[RowBlock]) -> Iterator[RowBlock]:
        # Enough rows are held back to judge either edge of the table.
        held: deque[RowBlock] = deque()
        is_top = True
        for block in filter(len, blocks):
            held.append(block)
            while sum(map(len, held)) - len(held[0]) >= _ROWS_TO_COMPARE:
                if is_top:
                    self._cut_units(held)
                is_top = False
                yield from filter(len, [held.popleft()])
        if held:
            self._cut_footer(held)
        if held and is_top:
            self._cut_units(held)
        yield from filter(len, held)

    def _cut_units(self, held: deque[RowBlock]) -> None:
        top = _joined(block.take(slice(_ROWS_TO_COMPARE)) for block in held)
        if self._notes_at_end(top.head(_ROWS_TO_COMPARE).reverse(), 1):
            self._report(held[0], 0, 1)
            held[0] = held[0].take(slice(1, None))

    def _cut_footer(self, held: deque[RowBlock]) -> None:
        bottom = _joined(block.take(slice(-_ROWS_TO_COMPARE, None)) for block in held)
        left = count = self._notes_at_end(bottom.tail(_ROWS_TO_COMPARE), _MOST_ROWS)
        while left:
            last = held.pop()
            if len(last) >= left:
                self._report(last, -left, count)
            if len(last) > left:
                held.append(last.take(slice(len(last) - left)))
            left -= min(left, len(last))

    def _report(self, block: RowBlock, index: int, count: int) -> None:
        self.rows += count
        more = f" Neither is the rest of the table, {count} rows in all." if count > 1 else ""
        self.warnings.append(
            f"{block.sheet.name_cell(int(block.rows[index]))} looks like a note, and is not "
            f"counted as a person.{more}"
        )

    def _notes_at_end(self, cells: pl.DataFrame, most: int) -> int:
        if not (rows := self._possible_notes(cells, min(most, cells.height - 1))):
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

    def _possible_notes(self, cells: pl.DataFrame, most: int) -> list[dict[str, str]]:
        """The last rows that may be notes, as texts."""
        if cells.schema.get("0") != pl.String:
            return []
        last = cells.tail(most).cast(pl.String).fill_null("").to_dicts()
        return list(takewhile(self._may_be_note, reversed(last)))[::-1]

    def _may_be_note(self, row: dict[str, str]) -> bool:
        if _STATISTIC.fullmatch(row["0"][:200]):
            return True
        return all(is_missing(row[str(at)].strip()) for at in self._values if at)

    def _is_note(self, text: str, others: Collection[str]) -> bool:
        if any(note.search(text) and not any(map(note.search, others)) for note in _NOTES):
            return True
        is_under_ids = others and 0 not in self._values and not self._is_label
        return (
            bool(is_under_ids) and not _CODE.fullmatch(text) and all(map(_CODE.fullmatch, others))
        )


def _joined(blocks: Iterable[RowBlock]) -> pl.DataFrame:
    return pl.concat([block.cells for block in blocks], how="vertical_relaxed")
