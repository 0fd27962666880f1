"""Turning a column's cells into values. Registries repeat few texts, so each is parsed once."""

import re
import threading
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from datetime import date
from string import ascii_lowercase
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from kcor_kernels.records import lookup
from kcor_kernels.records.lookup import INDEXED, UNSEEN, Values

from ...results.table_files import unprotect
from ..files.arrow import as_whole_numbers, keys_of, parts_of
from ..files.scanning import ScannedBlock
from ..files.source_table import Keys, RowBlock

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
    """Numbers values from 0 as they come, from any thread. No result may depend on that order."""

    def __init__(self) -> None:
        self.values: list[Value] = []
        self._codes: dict[Value, int] = {}
        self._adding = threading.Lock()

    def code(self, value: Value) -> int:
        with self._adding:
            if value not in self._codes:
                self._codes[value] = len(self.values)
                self.values.append(value)
            return self._codes[value]

    def rename(self, code: int, value: Value) -> None:
        """Another code may have that value too."""
        self.values[code] = value
        self._codes.setdefault(value, code)


def combinations(columns: Sequence[NDArray[np.integer]]) -> tuple[Codes, Codes]:
    """Number the distinct rows of columns of codes. Gives each row's number, and a row for each."""
    key = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        if key.max(initial=0) >= 1 << 31:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (int(codes.max(initial=0)) + 1) + codes
    _, examples, numbers = np.unique(key, return_index=True, return_inverse=True)
    return numbers, examples


_FEW_TEXTS, _MANY_TEXTS = 200, 4_000
_MOST_REMEMBERED = 1 << 18
# With so many slots for each key, few keys share one, and the search seldom takes a second step.
_SLOTS_A_KEY = 4
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
# A parser leaves the quotes on a cell that a space precedes.
_PADDED_QUOTES = re.compile(r'\s+"(.*)"\s*', re.DOTALL)


class _KnownCells(NamedTuple):
    """The values of the cells that have been parsed. It never changes, so threads can share it."""

    size: int = 0
    keys: Keys = np.zeros(1 << 12, np.uint64)
    values: Values = np.full(1 << 12, UNSEEN, np.int32)
    indexed: Values | None = None

    def get(self, keys: Keys) -> tuple[Values, int]:
        """The values, and how many of them are UNSEEN."""
        found = np.empty(len(keys), np.int32)
        return found, lookup.look_up(keys, self.keys, self.values, found)

    def get_typed(self, cells: pl.Series) -> tuple[Values, int]:
        """As `get`, for texts or whole numbers, straight from their Arrow buffers."""
        found, unseen = np.empty(len(cells), np.int32), 0
        table = self.keys, self.values
        if not self.size:
            return np.full_like(found, UNSEEN), len(found)
        for rows, own, filled, offset, _ in parts_of(cells):
            if self.indexed is not None:
                count = lookup.look_up_numbers(
                    own, filled, offset, *table, self.indexed, found[rows]
                )
            elif (count := lookup.look_up_views(own, filled, offset, *table, found[rows])) < 0:
                return self.get(keys_of(cells))
            unseen += count
        return found, unseen

    def extended(self, keys: Keys, values: Values, are_numbers: bool) -> "_KnownCells":
        indexed, size = None, self.size + len(keys)
        if are_numbers:
            is_first = self.indexed is None
            indexed = np.full(2 * INDEXED, UNSEEN, np.int32) if is_first else np.array(self.indexed)
            is_small = (places := keys + np.uint64(INDEXED)) < 2 * INDEXED
            indexed[places[is_small]] = values[is_small]
        if _SLOTS_A_KEY * size > len(self.keys):
            is_held, slots = self.values != UNSEEN, 1 << (_SLOTS_A_KEY * size).bit_length()
            keys, values = np.r_[self.keys[is_held], keys], np.r_[self.values[is_held], values]
            table = np.zeros(slots, np.uint64), np.full(slots, UNSEEN, np.int32)
        else:
            table = self.keys.copy(), self.values.copy()
        lookup.remember(keys, values, *table)
        return _KnownCells(size, *table, indexed)


class Column:
    """Reads one column as whole numbers, block after block, in any number of threads.

    `parse` runs in one thread at a time. It gets '' for an empty cell, and raises ValueError with
    the rest of a sentence that starts with the cell. `denoise` removes a part of texts that `parse`
    ignores, and that could make every cell distinct. `alike` gives cells of one value one number,
    or null, so that only the least of them is parsed.
    """

    def __init__(
        self,
        position: int,
        parse: Callable[[str], int],
        dtype: DTypeLike = np.int32,
        denoise: Callable[[pl.Series], pl.Series] | None = None,
        alike: Callable[[pl.Series], pl.Series | None] | None = None,
    ) -> None:
        self._position = position
        self._parse = parse
        self._dtype = dtype
        self._denoise = denoise
        self._alike = alike
        self._is_denoised = False
        self._parsing = threading.RLock()
        # Cells of another type have other keys.
        self._known: dict[object, _KnownCells] = {}

    def read(self, block: RowBlock) -> NDArray[Any]:
        at, dtype = self._position, block.dtype(self._position)
        is_text = isinstance(dtype, pl.String)
        denoise = self._denoise if self._is_denoised and is_text else None
        kind = type(block), type(dtype), denoise
        known, cells, numbers = self._known.get(kind, _KnownCells()), None, None
        if isinstance(block, ScannedBlock) and not denoise:
            values, unseen = known.get(block.keys(at))
        else:
            cells = denoise(block[at]) if denoise else block[at]
            numbers = None if is_text else as_whole_numbers(cells)
            typed = cells if is_text else numbers
            values, unseen = known.get(keys_of(cells)) if typed is None else known.get_typed(typed)
        if unseen:
            missed = np.flatnonzero(values == UNSEEN)
            keys = block.keys(at)[missed] if cells is None else keys_of(cells.gather(missed))
            with self._parsing:
                known = self._known.get(kind, known)
                known = known if known.size <= _MOST_REMEMBERED else _KnownCells()
                # Another thread may have parsed them meanwhile.
                if len(new := np.flatnonzero(known.get(keys)[0] == UNSEEN)):
                    new = new[pl.Series(keys[new]).arg_unique().to_numpy()]
                    examples = block.take(missed[new])
                    if not denoise and self._needs_denoising(examples):
                        return self.read(block)
                    known = known.extended(keys[new], self._parsed(examples), numbers is not None)
                    self._known[kind] = known
            values[missed] = known.get(keys)[0]
        return values.astype(self._dtype, copy=False)

    def _needs_denoising(self, examples: RowBlock) -> bool:
        is_text = examples.dtype(self._position) == pl.String
        if self._denoise and is_text and len(examples) > _MANY_TEXTS:
            texts = examples[self._position]
            self._is_denoised |= bool((self._denoise(texts) != texts).any())
        return is_text and self._is_denoised

    def _parsed(self, examples: RowBlock) -> Values:
        cells, values = examples[self._position], np.empty(len(examples), np.int32)
        rows = stand_ins = np.arange(len(cells))
        if self._alike and len(cells) > _FEW_TEXTS and (kinds := self._alike(cells)) is not None:
            by_cell = cells.arg_sort().to_numpy()
            _, firsts, places = np.unique(
                kinds.to_numpy()[by_cell], return_index=True, return_inverse=True, equal_nan=False
            )
            stand_ins = np.empty_like(rows)
            stand_ins[by_cell] = by_cell[firsts][places]
            rows = np.flatnonzero(stand_ins == rows)
            cells = cells.gather(rows)
        for row, text in zip(rows.tolist(), cell_texts(cells), strict=True):
            try:
                values[row] = self._parse(text)
            except ValueError as error:
                raise examples.error(row, self._position, str(error)) from None
        return values[stand_ins]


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
