"""Turning a column's cells into values. Registries repeat few texts, so each is parsed once."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from ...results.saving import unprotect
from ..files.source_table import RowBlock

_SLOT_BITS = 16
_SLOTS = 1 << _SLOT_BITS
_MANY_TEXTS = 4_000
# A parser leaves the quotes on a cell that a space precedes.
_PADDED_QUOTES = re.compile(r'\s+"(.*)"\s*', re.DOTALL)


class Column:
    """Reads one column, block after block, through a cache of values by the cells' 64-bit hash.

    That is quicker than a categorical column, and its size is fixed. `parse` gets '' for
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

    def read(self, block: RowBlock) -> NDArray[Any]:
        hashes, filled = block.hashed[self._position]
        if filled is None:
            return self._look_up(hashes, block, None)
        first_empty = np.append(filled != np.arange(len(filled)), True).argmax()
        values = np.full(len(block), self._parsed(None, block, first_empty), self._values.dtype)
        values[filled] = self._look_up(hashes, block, filled)
        return values

    def _look_up(
        self, hashes: NDArray[np.uint64], block: RowBlock, filled: NDArray[np.uint32] | None
    ) -> NDArray[Any]:
        cells = block[self._position]
        if self._is_noisy:
            cells = cells.cast(pl.String).str.replace(self._noise, "")
            hashes = (cells if filled is None else cells.drop_nulls()).hash().to_numpy()
        slots = (hashes >> (64 - _SLOT_BITS)).view(np.int64)
        # No slot is out of range; "wrap" only spares the check.
        values = self._values.take(slots, mode="wrap")
        missed = np.flatnonzero(self._hashes.take(slots, mode="wrap") != hashes)
        # Texts that share a slot take it in turn.
        while missed.size:
            first_in_slot = np.full(_SLOTS, -1)
            first_in_slot[slots[missed[::-1]]] = missed[::-1]
            new = np.sort(first_in_slot[first_in_slot >= 0])
            if self._noise and not self._is_noisy and len(new) > _MANY_TEXTS:
                self._is_noisy = True
                return self._look_up(hashes, block, filled)
            indexes = new if filled is None else filled[new]
            found = zip(cells.gather(indexes).to_list(), indexes, strict=True)
            self._values[slots[new]] = [self._parsed(cell, block, index) for cell, index in found]
            self._hashes[slots[new]] = hashes[new]
            values[missed] = self._values[slots[missed]]
            missed = missed[self._hashes[slots[missed]] != hashes[missed]]
        return values

    def _parsed(self, cell: object, block: RowBlock, index: np.integer) -> Any:
        try:
            return self._parse("" if cell is None else _trimmed(str(cell)))
        except ValueError as error:
            raise block.error(index, self._position, str(error)) from None


def _trimmed(text: str) -> str:
    if match := _PADDED_QUOTES.fullmatch(text):
        text = match[1].replace('""', '"')
    if text.startswith("'"):
        text = pl.select(unprotect(pl.lit(text))).item()
    return unicodedata.normalize("NFC", text).strip("\0\ufeff").strip()
