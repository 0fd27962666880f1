"""Turning a column's cells into values. Registries repeat few texts, so each is parsed once."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from ...results.tables import unprotect
from ..files.source_table import RowBlock

Positions = NDArray[np.intp]

# These whole numbers index a table directly: years, day counts, dates and dictionary codes.
_DIRECT = range(-(1 << 16), 1 << 17)
# The temporary arrays of so many cells stay in the processor's cache.
_STRETCH = 1 << 15
_MANY_TEXTS = 4_000
_MOST_REMEMBERED = 1 << 18
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
# A parser leaves the quotes on a cell that a space precedes.
_PADDED_QUOTES = re.compile(r'\s+"(.*)"\s*', re.DOTALL)


class _DirectCache:
    """Values by a cell's own number. The two ends stay empty, and take all that lies beyond."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        stored = np.dtype(f"i{dtype.itemsize}")
        self._empty = np.iinfo(stored).min
        self._values = np.full(len(_DIRECT) + 2, self._empty, stored)

    def keys(self, cells: pl.Series) -> NDArray[Any]:
        if cells.dtype == pl.Date:
            return cells.cast(pl.Int32).to_numpy()
        return (cells if cells.dtype.is_integer() else cells.to_physical()).to_numpy()

    def get(self, keys: NDArray[Any], values: NDArray[Any], is_missed: NDArray[np.bool_]) -> None:
        stored = values.view(self._values.dtype)
        self._values.take(self._slots(keys), mode="clip", out=stored)
        np.equal(stored, self._empty, out=is_missed)

    def _slots(self, keys: NDArray[Any]) -> Positions:
        return np.subtract(keys, _DIRECT.start - 1, dtype=np.intp)

    def holds(self, keys: NDArray[Any]) -> bool:
        return int(keys.min()) in _DIRECT and int(keys.max()) in _DIRECT

    def put(self, keys: NDArray[Any], values: NDArray[Any]) -> None:
        self._values.view(values.dtype)[self._slots(keys)] = values


class _HashCache:
    """Values by a cell's 64-bit hash, which is quicker than making the column categorical."""

    def __init__(self, dtype: np.dtype[Any], bits: int = 16) -> None:
        self._shift = 64 - bits
        self._values = np.zeros(1 << bits, dtype)
        # A slot starts with a hash that belongs in another, and so matches nothing.
        self._hashes = ~np.arange(1 << bits, dtype=np.uint64) << self._shift

    def keys(self, cells: pl.Series) -> NDArray[Any]:
        return cells.hash().to_numpy()

    def get(self, keys: NDArray[Any], values: NDArray[Any], is_missed: NDArray[np.bool_]) -> None:
        slots = (keys >> self._shift).view(np.int64)
        # No slot is out of range; "wrap" only spares the check.
        np.not_equal(self._hashes.take(slots, mode="wrap"), keys, out=is_missed)
        self._values.take(slots, mode="wrap", out=values)

    def holds(self, keys: NDArray[Any]) -> bool:
        return len(keys) <= _MANY_TEXTS or len(self._values) > 1 << 16

    def put(self, keys: NDArray[Any], values: NDArray[Any]) -> None:
        # Of the texts that share a slot, the first is likely the most common.
        slots, first = np.unique(keys >> self._shift, return_index=True)
        self._hashes[slots], self._values[slots] = keys[first], values[first]


class Column:
    """Reads one column, block after block, through a cache of the values of its cells.

    `parse` gets '' for an empty cell, and raises ValueError with the rest of a sentence that starts
    with the cell. `denoise` removes a part of texts that `parse` ignores, and that could make every
    cell distinct.
    """

    _cache: _DirectCache | _HashCache

    def __init__(
        self,
        position: int,
        parse: Callable[[str], Any],
        dtype: DTypeLike,
        denoise: Callable[[pl.Series], pl.Series] | None = None,
    ) -> None:
        self._position = position
        self._parse = parse
        self._dtype = np.dtype(dtype)
        self._denoise = denoise
        self._is_noisy = False
        self._known: dict[int, Any] = {}
        # Holding a series keeps the codes of its categories from being given out again.
        self._kind: pl.Series | None = None

    def read(self, block: RowBlock) -> NDArray[Any]:
        cells = block[self._position]
        if self._kind is None or self._kind.dtype != cells.dtype:
            self._kind = cells.clear()
            is_direct = _has_small_codes(cells) and self._dtype.kind in "ib"
            self._use((_DirectCache if is_direct else _HashCache)(self._dtype))
        if not cells.null_count():
            return self._look_up(cells, block, None)
        # polars filters much faster than it hashes or fills a column with gaps.
        is_filled = cells.is_not_null()
        filled = _positions(len(cells)).filter(is_filled).to_numpy()
        found = self._look_up(cells.filter(is_filled), block, filled)
        try:
            values = np.full(len(cells), self._parse(""), self._dtype)
        except ValueError as error:
            raise block.error(is_filled.arg_min() or 0, self._position, str(error)) from None
        values[filled] = found
        return values

    def _use(self, cache: _DirectCache | _HashCache) -> None:
        self._cache = cache
        self._known.clear()

    def _look_up(self, cells: pl.Series, block: RowBlock, rows: Positions | None) -> NDArray[Any]:
        denoise = self._denoise if self._is_noisy and cells.dtype == pl.String else None
        keys = self._cache.keys(denoise(cells) if denoise else cells)
        values, is_missed = np.empty(len(keys), self._dtype), np.empty(len(keys), np.bool_)
        for start in range(0, len(keys), _STRETCH):
            part = slice(start, start + _STRETCH)
            self._cache.get(keys[part], values[part], is_missed[part])
        if not is_missed.any():
            return values
        missed = np.flatnonzero(is_missed)
        firsts = missed[pl.Series(keys[missed]).arg_unique().to_numpy()]
        if not self._cache.holds(keys[firsts]):
            self._make_room(cells.gather(firsts))
            return self._look_up(cells, block, rows)
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        distinct = keys[firsts].tolist()
        is_new = np.array([key not in self._known for key in distinct])
        if (new := firsts[is_new]).size:
            for index, text in zip(new.tolist(), cell_texts(cells.gather(new)), strict=True):
                try:
                    self._known[int(keys[index])] = self._parse(text)
                except ValueError as error:
                    row = index if rows is None else rows[index]
                    raise block.error(row, self._position, str(error)) from None
        found = np.array([self._known[key] for key in distinct], self._dtype)
        self._cache.put(keys[new], found[is_new])
        order = np.argsort(keys[firsts])
        values[missed] = found[order][np.searchsorted(keys[firsts][order], keys[missed])]
        return values

    def _make_room(self, distinct: pl.Series) -> None:
        may_be_noisy = not self._is_noisy and distinct.dtype == pl.String
        if may_be_noisy and self._denoise and (self._denoise(distinct) != distinct).any():
            self._is_noisy = True
        else:
            self._use(_HashCache(self._dtype, 20 if len(distinct) > _MANY_TEXTS else 16))


def _has_small_codes(cells: pl.Series) -> bool:
    dtype = cells.dtype
    if dtype.is_integer():
        return dtype not in (pl.UInt64, pl.Int128, pl.UInt128)
    return dtype in (pl.Date, pl.Boolean, pl.Categorical, pl.Enum)


@lru_cache(maxsize=2)
def _positions(rows: int) -> pl.Series:
    return pl.Series(np.arange(rows))


def cell_texts(cells: pl.Series) -> list[str]:
    """Filled cells as a parser gets them."""
    if cells.dtype == pl.Date:
        return [_day_text(days) for days in cells.to_physical()]
    return [trimmed(str(cell)) for cell in cells.to_list()]


def _day_text(days: int) -> str:
    if 0 < days + _UNIX_EPOCH <= date.max.toordinal():
        return date.fromordinal(days + _UNIX_EPOCH).isoformat()
    return f"{days} days from 1970"


def trimmed(text: str) -> str:
    if match := _PADDED_QUOTES.fullmatch(text):
        text = match[1].replace('""', '"')
    if text.startswith("'"):
        text = pl.select(unprotect(pl.lit(text))).item()
    return unicodedata.normalize("NFC", text).strip("\0\ufeff").strip()
