"""Turning a column's cells into values. Registries repeat few texts, so each is parsed once."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from datetime import date
from string import ascii_lowercase
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from kcor_kernels.records.lookup import UNSEEN, Values, look_up, remember, spread

from ...results.folder import unprotect
from ..files.source_table import Keys, RowBlock, keys_of

# What single cells mean: missing values, whole numbers and labels.

Value = TypeVar("Value", bound=Hashable)

Codes = NDArray[np.intp]

UNKNOWN = "unknown"

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", ".", "-"}
# Stata and SAS have further missing values, a dot and a letter.
_NO_VALUE = {*_MISSING, "none", *(f".{letter}" for letter in ascii_lowercase + "_")}
_WHOLE = re.compile(r"([+-]?\d{1,15})(?:\.0*|,0{1,2})?")
_EXPONENT = re.compile(r"[+-]?\d[.,]\d*e[+-]?\d\d?|[+-]?\de[+-]\d\d?")


def plain(text: str) -> str:
    """The text in lower case, with ordinary digits, spaces and dashes."""
    if text.isascii():
        return text.lower()
    return re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text)).lower()


def is_missing(text: str) -> bool:
    """Where a date or a number is expected. As labels, 'None' and '.a' are values."""
    return plain(text) in _NO_VALUE


def as_whole(text: str) -> int | None:
    """The value of `12`, `12.0` or `1.2E+01`."""
    text = plain(text)
    if match := _WHOLE.fullmatch(text):
        return int(match[1])
    if _EXPONENT.fullmatch(text) and (value := float(text.replace(",", "."))).is_integer():
        return int(value)
    return None


def group_label(text: str) -> str:
    """A stratifier's value. Codes keep their leading zeros."""
    if plain(text) in _MISSING:
        return UNKNOWN
    number = None if re.fullmatch(r"0\d+|\+\d+", text) else as_whole(text)
    return text if number is None else str(number)


def level_label(text: str) -> str:
    if plain(text) in _MISSING:
        raise ValueError("is no label. Name the cohort that the row belongs to")
    return group_label(text)


class Codebook(Generic[Value]):
    """Numbers values from 0, in the order in which they first come."""

    def __init__(self) -> None:
        self.values: list[Value] = []
        self._codes: dict[Value, int] = {}

    def code(self, value: Value) -> int:
        if value not in self._codes:
            self._codes[value] = len(self.values)
            self.values.append(value)
        return self._codes[value]


def combinations(columns: Sequence[NDArray[np.integer]]) -> tuple[Codes, Codes]:
    """Number the distinct rows of columns of codes. Gives each row's number, and a row for each."""
    key = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        if key.max(initial=0) >= 1 << 31:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (int(codes.max(initial=0)) + 1) + codes
    _, examples, numbers = np.unique(key, return_index=True, return_inverse=True)
    return numbers, examples


_MANY_TEXTS = 4_000
_MOST_REMEMBERED = 1 << 18
# With so many slots for each key, few keys share one, and the search seldom takes a second step.
_SLOTS_A_KEY = 8
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
# A parser leaves the quotes on a cell that a space precedes.
_PADDED_QUOTES = re.compile(r'\s+"(.*)"\s*', re.DOTALL)


class _KnownCells:
    """The values of the cells that have been parsed, by their keys."""

    def __init__(self, slots: int = 1 << 12) -> None:
        self.count = 0
        self._keys = np.zeros(slots, np.uint64)
        self._values = np.full(slots, UNSEEN, np.int32)

    def get(self, keys: Keys) -> tuple[Values, int]:
        """The values, and how many of them are UNSEEN."""
        values = np.empty(len(keys), np.int32)
        return values, look_up(keys, self._keys, self._values, values)

    def add(self, keys: Keys, values: Values) -> None:
        self.count += len(keys)
        if _SLOTS_A_KEY * self.count > len(self._keys):
            is_held, larger = self._values != UNSEEN, 1 << (_SLOTS_A_KEY * self.count).bit_length()
            keys, values = np.r_[self._keys[is_held], keys], np.r_[self._values[is_held], values]
            self._keys = np.zeros(larger, np.uint64)
            self._values = np.full(larger, UNSEEN, np.int32)
        remember(keys, values, self._keys, self._values)


class Column:
    """Reads one column, block after block, as whole numbers.

    `parse` gets '' for an empty cell, and raises ValueError with the rest of a sentence that starts
    with the cell. `denoise` removes a part of texts that `parse` ignores, and that could make every
    cell distinct.
    """

    def __init__(
        self,
        position: int,
        parse: Callable[[str], int],
        dtype: DTypeLike = np.int32,
        denoise: Callable[[pl.Series], pl.Series] | None = None,
    ) -> None:
        self._position = position
        self._parse = parse
        self._dtype = dtype
        self._denoise = denoise
        self._is_denoised = False
        self._known = _KnownCells()
        # Cells of another type have other keys. A series also keeps its categories alive.
        self._kind = pl.Series(dtype=pl.Null)

    def read(self, block: RowBlock) -> NDArray[Any]:
        dtype = block.dtype(self._position)
        if dtype != self._kind.dtype or self._known.count > _MOST_REMEMBERED:
            self._kind, self._known = block.take(slice(0, 1))[self._position], _KnownCells()
        if self._is_denoised and self._denoise and dtype == pl.String:
            keys, rows = keys_of(self._denoise(block[self._position]))
        else:
            keys, rows = block.keys(self._position)
        values, unseen = self._known.get(keys)
        if unseen:
            missed = np.flatnonzero(values == UNSEEN)
            firsts = missed[pl.Series(keys[missed]).arg_unique().to_numpy()]
            examples = block.take(firsts if rows is None else rows[firsts])
            if self._needs_denoising(examples):
                return self.read(block)
            self._known.add(keys[firsts], self._parsed(examples))
            values[missed] = self._known.get(keys[missed])[0]
        if rows is not None:
            found, values = values, np.empty(len(block), np.int32)
            spread(found, rows, int(self._empty_value(block)), values)
        return values.astype(self._dtype, copy=False)

    def _empty_value(self, block: RowBlock) -> int:
        try:
            return self._parse("")
        except ValueError as error:
            first = block[self._position].is_null().arg_max() or 0
            raise block.error(first, self._position, str(error)) from None

    def _needs_denoising(self, examples: RowBlock) -> bool:
        if self._is_denoised or not self._denoise or len(examples) <= _MANY_TEXTS:
            return False
        texts = examples[self._position]
        self._is_denoised = texts.dtype == pl.String and bool((self._denoise(texts) != texts).any())
        return self._is_denoised

    def _parsed(self, examples: RowBlock) -> Values:
        values = np.empty(len(examples), np.int32)
        for index, text in enumerate(cell_texts(examples[self._position])):
            try:
                values[index] = self._parse(text)
            except ValueError as error:
                raise examples.error(index, self._position, str(error)) from None
        return values


def cell_texts(cells: pl.Series) -> list[str]:
    """The cells as trimmed texts, with '' for an empty one."""
    if cells.dtype == pl.Date:
        return ["" if days is None else _day_text(days) for days in cells.to_physical()]
    return ["" if cell is None else trimmed(str(cell)) for cell in cells.to_list()]


def _day_text(days: int) -> str:
    if 0 < days + _UNIX_EPOCH <= date.max.toordinal():
        return date.fromordinal(days + _UNIX_EPOCH).isoformat()
    return f"{days} days from 1970"


def trimmed(text: str) -> str:
    if text.isascii() and text[:1].isalnum() and text[-1].isalnum():
        return text
    if match := _PADDED_QUOTES.fullmatch(text):
        text = match[1].replace('""', '"')
    if text.startswith("'"):
        text = pl.select(unprotect(pl.lit(text))).item()
    return unicodedata.normalize("NFC", text).strip("\0\ufeff").strip()
