"""Codes of causes of death, and the groups that `--cause-group` makes of them."""

import re
from collections.abc import Iterable, Sequence

from ..core.errors import KcorError
from .cells.columns import UNKNOWN, plain

OTHER = "other"

_BOUND = r"[a-z]?\d[\d.]*|[a-z]"
_RANGE = re.compile(rf"({_BOUND}) *- *({_BOUND})")


def code_key(code: str) -> str:
    """A code without its dots, case and padding: I64, i64.x and 'I64-' are alike.

    A number gets three digits before its dot, as in ICD-9. So 1 is no prefix of 12.
    """
    digits_first = re.sub(r"^\d+", lambda number: number[0].zfill(3), plain(code).strip())
    return re.sub(r"(?<=\d)x+$", "", re.sub(r"[\W_]", "", digits_first))


def grouped(causes: Iterable[str], groups: Sequence[tuple[str, Sequence[str]]]) -> dict[str, str]:
    """Each cause's group: the first that holds it, or else `other`. Without groups, itself."""
    ranges = [(name, *_bounds(name, code)) for name, codes in groups for code in codes]

    def group(cause: str) -> str:
        key = code_key(cause)
        holders = (name for name, low, high in ranges if _lies_in(key, low, high))
        return next(holders, OTHER) if groups and cause != UNKNOWN else cause

    return {cause: group(cause) for cause in causes}


def _lies_in(key: str, low: str, high: str) -> bool:
    """Only codes have prefixes and ranges: the word covid is neither in C nor in C00-D48."""
    if re.match(r"[a-z]?\d", key):
        return low <= key and key[: len(high)] <= high
    return key in (low, high)


def _bounds(name: str, code: str) -> tuple[str, str]:
    """The first and the last prefix. I00-99 is short for I00-I99."""
    low, high = match.groups() if (match := _RANGE.fullmatch(plain(code))) else (code, code)
    if low[0].isalpha() and high[0].isdecimal():
        high = low[0] + high
    low, high = code_key(low), code_key(high)
    if not low or low[: len(high)] > high:
        raise KcorError(
            f"--cause-group {name}: '{code}' is no code, prefix or rising range. "
            "Write it like U07.1, U07 or I00-I99."
        )
    return low, high
