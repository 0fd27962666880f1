"""Notes under a table, such as "(240 rows affected)", which would count as living people."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ..cells.labels import is_missing
from ..files.source_table import RowBlock, SourceTable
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
_CODE = re.compile(r"[^\s\d]*\d\S*")


class Footer:
    """Last rows that have no birth or date, from one whose first cell is unlike those above."""

    def __init__(self, roles: Roles, ids: Sequence[int]) -> None:
        # Where a birth is needed, a row without one is left out in any case.
        is_harmless = "id" not in roles and ("birth" in roles or "age" in roles)
        self.column = None if is_harmless else 0
        self.rows = 0
        self._first_row = 0
        self._ids = ids
        self._values = {
            at for role, at in roles.items() if is_date(role) or role in ("birth", "age", "event")
        }
        self._is_label = any(at == 0 and is_label(role) for role, at in roles.items())

    def cut(self, blocks: Iterator[RowBlock]) -> Iterator[RowBlock]:
        """The blocks without the notes."""
        held = None
        for block in blocks:
            if held is not None and min(len(block), len(held)) < 2 * _MOST_ROWS:
                cells = pl.concat([held.cells, block.cells], how="vertical_relaxed")
                block = replace(block, cells=cells, rows=np.append(held.rows, block.rows))
            elif held is not None:
                yield held
            held = block
        if held is not None:
            if (start := self._start(held)) < len(held):
                self.rows, self._first_row = len(held) - start, int(held.rows[start])
                held = replace(held, cells=held.cells.head(start), rows=held.rows[:start])
            if len(held):
                yield held

    def warnings(self, sheet: SourceTable) -> Iterator[str]:
        if self.rows:
            yield (
                f"{sheet.name_cell(self._first_row)}: what stands from here on looks like a note "
                "under the table, and is not counted as people."
            )

    def _start(self, block: RowBlock) -> int:
        if "0" not in block.cells.columns or block[0].dtype != pl.String:
            return len(block)
        tail = block.cells.tail(_ROWS_TO_COMPARE).cast(pl.String).fill_null("")
        first = [text.strip()[:200] for text in tail["0"]]
        values = [tail[str(at)] for at in self._values - {0}]
        ids = [tail[str(at)] for at in self._ids if at]
        blank = len(first)
        while blank > max(len(first) - _MOST_ROWS, 1):
            if not all(is_missing(cells[blank - 1].strip()) for cells in values):
                break
            blank -= 1
        above = set(first[:blank]) - {""}
        for index in range(blank, len(first)):
            text = first[index]
            if any(_CODE.fullmatch(cells[index]) for cells in ids):
                continue
            if text not in above and not is_missing(text) and self._is_note(text, above):
                return len(block) - len(first) + index
        return len(block)

    def _is_note(self, text: str, above: Collection[str]) -> bool:
        if any(note.search(text) and not any(map(note.search, above)) for note in _NOTES):
            return True
        is_under_ids = above and 0 not in self._values and not self._is_label
        return bool(is_under_ids) and not _CODE.fullmatch(text) and all(map(_CODE.fullmatch, above))
