"""What single cells mean: missing values, whole numbers and labels."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from string import ascii_lowercase
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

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
