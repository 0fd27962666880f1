"""Rows of a count table that belong to no week: sums over all weeks, and notes at the end."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from ..cells.labels import is_missing
from ..files.source_table import RowBlock, name_key
from .totals import TOTAL_WORD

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
