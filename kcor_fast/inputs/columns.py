"""Turning a column's cells into values. Registries repeat few texts, so each is parsed once."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from ..storage import unprotect
from .sheet import Block

_SLOT_BITS = 16
_SLOTS = 1 << _SLOT_BITS
_MANY_TEXTS = 4_000
# From this share of empty cells on, it pays to skip them.
_SPARSE = 0.75
# A parser leaves the quotes on a cell that a space precedes.
_PADDED_QUOTES = re.compile(r'\s+"(.*)"\s*', re.DOTALL)


class Column:
    """Reads one column, block after block, through a cache of values by the cells' 64-bit hash.

    That takes half the time of a categorical column, and its size is fixed. `parse` gets '' for
    an empty cell, and raises ValueError with the rest of a sentence that starts with the cell.
    `noise` matches a part that `parse` ignores, and that could make every cell distinct.
    """

    def __init__(
        self, position: int, parse: Callable[[str], Any], dtype: DTypeLike, noise: str = ""
    ) -> None:
        self._position = position
        self._parse = parse
        self._noise = noise
        self._is_noisy = False
        self._values = np.zeros(_SLOTS, dtype)
        # A slot starts with a hash that belongs in another, and so matches nothing.
        self._hashes = ~np.arange(_SLOTS, dtype=np.uint64) << (64 - _SLOT_BITS)

    def read(self, block: Block) -> NDArray[Any]:
        cells = block[self._position]
        if cells.null_count() < _SPARSE * len(cells) or cells.is_empty():
            return self._values_of(cells, block, block.rows)
        filled = cells.is_not_null().arg_true().to_numpy()
        first_null = np.append(filled != np.arange(len(filled)), True).argmax(0, keepdims=True)
        values = self._values_of(cells.clear(1), block, block.rows[first_null]).repeat(len(cells))
        if filled.size:
            values[filled] = self._values_of(cells.drop_nulls(), block, block.rows.take(filled))
        return values

    def _values_of(self, cells: pl.Series, block: Block, places: NDArray[np.int64]) -> NDArray[Any]:
        """`places` holds the cells' row numbers."""
        if self._is_noisy:
            cells = cells.cast(pl.String).str.replace(self._noise, "")
        hashes = cells.hash().to_numpy()
        slots = (hashes >> (64 - _SLOT_BITS)).view(np.int64)
        # No slot is out of range; "wrap" only spares the check.
        values = self._values.take(slots, mode="wrap")
        missed = np.flatnonzero(self._hashes.take(slots, mode="wrap") != hashes)
        # Texts that share a slot take it in turn.
        while missed.size:
            first_rows = np.full(_SLOTS, -1)
            first_rows[slots[missed[::-1]]] = missed[::-1]
            rows = np.sort(first_rows[first_rows >= 0])
            if self._noise and not self._is_noisy and len(rows) > _MANY_TEXTS:
                self._is_noisy = True
                return self._values_of(cells, block, places)
            self._values[slots[rows]] = self._parsed(cells.gather(rows), block, places[rows])
            self._hashes[slots[rows]] = hashes[rows]
            values[missed] = self._values[slots[missed]]
            missed = missed[self._hashes[slots[missed]] != hashes[missed]]
        return values

    def _parsed(self, cells: pl.Series, block: Block, places: NDArray[np.int64]) -> list[Any]:
        values = []
        for place, cell in zip(places.tolist(), cells.to_list(), strict=True):
            try:
                values.append(self._parse("" if cell is None else _trimmed(str(cell))))
            except ValueError as error:
                raise block.error(
                    block.rows.searchsorted(place), self._position, str(error)
                ) from None
        return values


def _trimmed(text: str) -> str:
    if match := _PADDED_QUOTES.fullmatch(text):
        text = match[1].replace('""', '"')
    if text.startswith("'"):
        text = pl.select(unprotect(pl.lit(text))).item()
    return unicodedata.normalize("NFC", text).strip("\0\ufeff").strip()
