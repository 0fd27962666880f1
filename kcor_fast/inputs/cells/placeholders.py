"""Placeholders: cells that look like a date, but mean that there is none."""

import re
import shlex
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...settings import Settings
from .labels import as_whole, is_missing
from .spellings import EXCEL_ORIGIN, Spelled, bare, counted_day, day_count, spelled_day

# Day 0 or 1 of spreadsheets, SAS, Stata, R and databases. 2060 is how a two-digit 1960 is read.
EPOCHS = (
    *(date(1900, 1, 1), date(1901, 1, 1), date(1904, 1, 1)),
    *(date(1960, 1, 1), date(1970, 1, 1), date(2060, 1, 1)),
)
SMALLEST_PILE = 3

_YEAR_9999 = re.compile(r"9999(?:[-_ /]?w?\d\d?)?|\d\d?[-/.]9999")
_COUNTED_IN_FULL = 100_000
_SAMPLE_STEP = 31


def stands_for_none(text: str, settings: Settings, origin: str | None) -> bool:
    """Whether the cell of a date is empty, lies in the year 9999, or is named by --missing."""
    if is_missing(text) or is_declared_missing(text, settings, origin):
        return True
    if "9999" not in text and not text[:7].isdecimal():
        return False
    text = bare(text)
    if _YEAR_9999.fullmatch(text.removesuffix(".0")):
        return not (origin and day_count(text))
    return any(day.year == 9999 for day in _readings(text, "dmy", origin))


def is_declared_missing(text: str, settings: Settings, origin: str | None = None) -> bool:
    """Whether --missing names the cell: as the same text, the same number or the same day."""
    return _is_among(text, settings.missing, settings, origin)


def is_declared_real(text: str, settings: Settings) -> bool:
    """Whether --real-date names the cell."""
    return _is_among(text, settings.real_dates, settings, settings.date_origin)


def _is_among(text: str, named: tuple[str, ...], settings: Settings, origin: str | None) -> bool:
    if not named:
        return False
    texts, days = _declared(named, settings.date_order, settings.date_origin)
    text = bare(text)
    return _without_format(text) in texts or any(
        (one.month, one.day) == (other.month, other.day)
        and (one.year - other.year) % (10**4 if one.has_century and other.has_century else 100) == 0
        for one in (_readings(text, settings.date_order, origin) if days else ())
        for other in days
    )


@lru_cache(maxsize=8)
def _declared(
    named: tuple[str, ...], order: str | None, origin: str | None
) -> tuple[set[str], list[Spelled]]:
    texts = [bare(each) for each in named]
    days = [day for text in texts for day in _readings(text, order, origin)]
    return set(map(_without_format, texts)), days


def _without_format(text: str) -> str:
    return text if (number := as_whole(text)) is None else str(number)


def _readings(text: str, order: str | None, origin: str | None) -> list[Spelled]:
    """The days that a bare text may name."""
    if (days := day_count(text)) is None:
        try:
            return list(filter(None, [spelled_day(text, order)]))
        except ValueError:
            return []
    found = [counted_day(days, origin)]
    if origin is None and days in (0, 1, 2, *((each - EXCEL_ORIGIN).days for each in EPOCHS)):
        # Excel counts a 29 February 1900, so that its day 1 is a day later than the others imply.
        found = [EXCEL_ORIGIN + timedelta(2 if days == 1 else days)]
    return [Spelled(day.year, day.month, day.day) for day in found if day]


def missing_flag(text: str) -> str:
    return _flag("--missing", text)


def real_flag(text: str) -> str:
    return _flag("--real-date", text)


def _flag(name: str, text: str) -> str:
    return f"{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text[:60])}"


class Frequencies:
    """How often each code under `size` was seen: in the first rows, and in a sample of the rest."""

    def __init__(self, size: int) -> None:
        self._counts = np.zeros(size, np.int64)
        self._rows = 0

    def add(self, codes: NDArray[np.integer], divisor: int = 1) -> None:
        head = max(_COUNTED_IN_FULL - self._rows, 0)
        self._rows += len(codes)
        seen = np.concatenate([codes[:head], codes[head::_SAMPLE_STEP]], dtype=np.intp)
        np.add.at(self._counts, seen // divisor if divisor > 1 else seen, 1)

    def of(self, code: int) -> int:
        """The count of a code that occurs. It is at least 1, even if the sample missed the code."""
        return max(int(self._counts[code]), 1)

    def lower(self, code: int, count: int) -> None:
        """Correct a count that has the same person several times."""
        self._counts[code] = min(self._counts[code], count)

    def describe(self, count: int) -> str:
        more = " or more" if self._rows > _COUNTED_IN_FULL else ""
        return f"{count:,} cell{'s' if count > 1 else ''}{more}"
