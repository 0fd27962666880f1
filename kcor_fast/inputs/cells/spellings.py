"""The ways in which registries, statistics packages and spreadsheets spell a day, or its lack."""

import re
import shlex
import threading
from collections import Counter
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcor_kernels.records.lookup import COUNTERS, Values, count_codes

from ...settings import Settings
from .columns import as_whole, is_missing, plain

EXCEL_ORIGIN = date(1899, 12, 30)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_DAYS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})[-/.年년] ?(?P<m>\d\d?)[-/.月월] ?(?P<d>\d\d?)[.日일]?",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?{_YEAR}",
        rf"(?P<d>\d\d?)[-./ ]*{_MONTH}[-,/ ]*{_YEAR}",
        rf"{_MONTH} (?P<d>\d\d?),? {_YEAR}",
    )
]
# Where 20210614 has its month, ddmmyyyy has its century. As a number it may have lost its first 0.
_YEAR_LAST = re.compile(
    r"(?:[0-3]\d(?:0\d|1[0-2])|(?:0\d|1[0-2])[0-3]\d)(?:1[89]|2[01])\d\d|(?:3112|1231|0101)9999"
)
_MONTHS_ALONE = [
    re.compile(pattern)
    for pattern in (
        rf"{_MONTH}[- ]?{_YEAR}",
        r"(?P<y>\d{4})(?:[-/.年]|-?m)(?P<m>0?[1-9]|1[0-2])月?",
        r"(?P<m>0?[1-9]|1[0-2])[-/.](?P<y>\d{4})",
    )
]
_BLANK = r"(?:00?|99|xx|unk?|uk|nk|\?\?|--?)"
_PARTIAL_DAYS = [
    re.compile(pattern.replace("YEAR", r"(?P<y>(?:19|20)\d\d)").replace("BLANK", _BLANK))
    for pattern in (
        r"YEAR[-/.](?P<m>\d\d?|BLANK)[-/.]BLANK",
        r"YEAR(?P<m>\d\d)(?:00|99|xx)",
        r"BLANK[-/. ]?(?P<m>[a-z]{3,9}|BLANK)[-/. ]?YEAR",
        r"BLANK[-/.](?P<m>\d\d?)[-/.]YEAR",
        r"(?P<m>\d\d?)[-/.]BLANK[-/.]YEAR",
    )
]
_CLOCK = r"\d{1,2}:\d\d[\d:.,]* ?(?:[AaPp][Mm])? ?(?:[Zz]|UTC|utc|[+-][\d:]+)?$"
# The T of 09OCT21:00:00 starts no time of day.
_TIME = re.compile(rf"(?<![a-z])[t :]+{_CLOCK}")
_ISO_DAY = re.compile(r"[12]\d{3}-\d\d-\d\d", re.ASCII)
# 22,445 may have a thousands separator, so it is none.
_DAY_COUNT = re.compile(r"[+-]?(?![1-9]\d?[.,]\d{3}$)\d{1,7}(?:[.,]\d*)?")
# Day counts from 1960 or 1970, as statistics packages keep them, stay under this range.
_EXCEL_DAYS = range(30_000, 80_000)


class Spelled(NamedTuple):
    """A day as it is written. It need not exist, and its year may lack the century."""

    year: int
    month: int
    day: int
    has_century: bool = True
    order: str = ""  # dmy or mdy, where day and month are both numbers before the year

    def as_date(self) -> date:
        # The rule of POSIX, which does not depend on today's date.
        century = 0 if self.has_century else 2000 if self.year < 69 else 1900
        return date(century + self.year, self.month, self.day)


def bare(text: str) -> str:
    """The plain text without a time of day."""
    return _TIME.sub("", plain(text)) if ":" in text else plain(text)


def without_times(cells: pl.Series) -> pl.Series:
    """The texts without their times of day, so that few of them are distinct."""
    # The patterns of polars cannot look behind, to tell the T of OCT from that of a time.
    has_october = cells.str.contains_any(["ct", "CT", "cT", "Ct"]).any()
    return cells.str.replace(f"[{'' if has_october else 'Tt'} :]+{_CLOCK}", "")


def iso_day(text: str) -> date | None:
    """A fast path for the most common spelling, 2021-06-14."""
    try:
        return date.fromisoformat(text) if _ISO_DAY.fullmatch(text) else None
    except ValueError:
        return None


def years_of_iso_days(cells: pl.Series) -> pl.Series | None:
    """The year of each date, or of each text like 2021-06-14, and null for any other text."""
    if cells.dtype == pl.String:
        is_iso = cells.str.contains(r"^[12][0-9]{3}-[0-9]{2}-[0-9]{2}$").fill_null(False)
        cells = cells.zip_with(is_iso, cells.clear(1)).str.to_date("%F", strict=False, cache=False)
    return cells.dt.year() if cells.dtype == pl.Date else None


def day_count(text: str) -> int | None:
    """The whole days of a bare number that is too short for `20210614`."""
    if _with_year_last(text):
        return None
    if _DAY_COUNT.fullmatch(text):
        return int(float(text.replace(",", ".")) // 1)
    number = as_whole(text)
    return number if number is not None and abs(number) < 10**7 else None


def _with_year_last(text: str) -> str | None:
    """14062021 as 14/06/2021."""
    number = as_whole(text) or 0
    digits = f"{number:08}"
    is_day = number > 10**6 and _YEAR_LAST.fullmatch(digits)
    return f"{digits[:2]}/{digits[2:4]}/{digits[4:]}" if is_day else None


def counted_day(days: int, origin: str | None, excel_origin: date = EXCEL_ORIGIN) -> date | None:
    """The day that a count of days means, or None if that needs an origin."""
    if origin is None and days not in _EXCEL_DAYS and days < (date(9999, 1, 1) - EXCEL_ORIGIN).days:
        return None
    try:
        return (date.fromisoformat(origin) if origin else excel_origin) + timedelta(days)
    except OverflowError:
        return date.min if days < 0 else None


def spelled_day(text: str, order: str | None) -> Spelled | None:
    """The day that a bare text names, or None if it has the form of no date."""
    if with_slashes := _with_year_last(text):
        if order not in ("dmy", "mdy"):
            raise ValueError("may be ddmmyyyy or mmddyyyy. Say which with --date-order dmy or mdy")
        text = with_slashes
    elif (number := as_whole(text)) is not None and number >= 10**7:
        text = str(number)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DAYS)), None)
    if not match:
        return None
    parts = match.groupdict()
    if "a" in parts:
        day, month = _day_and_month(int(parts["a"]), int(parts["b"]), parts["mark"], order)
        written = "" if day == month else "dmy" if day == int(parts["a"]) else "mdy"
    else:
        day, month, written = int(parts["d"]), _month(parts), ""
    return Spelled(int(parts["y"]), month, day, len(parts["y"]) == 4, written)


def known_part(text: str) -> str | None:
    """'month' or 'year' for a date of which only so much is known, like 2021-06-00 or UNJUN2021."""
    for pattern in () if _with_year_last(text) else _PARTIAL_DAYS:
        if (match := pattern.fullmatch(text.removesuffix(".0"))) and int(match["y"]) > 1904:
            month = match.groupdict().get("m") or ""
            is_known = month[:3] in _MONTHS or (month.isdecimal() and 1 <= int(month) <= 12)
            return "month" if is_known else "year"
    return None


def spelled_month(text: str) -> Spelled | None:
    """The first day of `jun-21`, `2021-06`, `2021m6` or `06/2021`."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _MONTHS_ALONE)), None)
    if not match:
        return None
    return Spelled(int(match["y"]), _month(match.groupdict()), 1, len(match["y"]) == 4)


def _month(parts: dict[str, str]) -> int:
    return _MONTHS.index(parts["name"]) + 1 if "name" in parts else int(parts["m"])


def _day_and_month(first: int, second: int, mark: str, order: str | None) -> tuple[int, int]:
    if order in ("dmy", "mdy"):
        return (first, second) if order == "dmy" else (second, first)
    if order == "year-week" and 1 in (first, second) and max(first, second) <= 12:
        return 1, max(first, second)
    if mark == "." or first > 12 or first == second:
        return first, second
    if second > 12:
        return second, first
    raise ValueError("can be day/month or month/day. Say which with --date-order dmy or mdy")


# Placeholders: cells that look like a date, but mean that there is none.

# Day 0 or 1 of spreadsheets, SAS, Stata, R and databases. 2060 is how a two-digit 1960 is read.
EPOCHS = (
    *(date(1900, 1, 1), date(1901, 1, 1), date(1904, 1, 1)),
    *(date(1960, 1, 1), date(1970, 1, 1), date(2060, 1, 1)),
)
SMALLEST_PILE = 3

_YEAR_9999 = re.compile(r"9999(?:[-_ /]?w?\d\d?)?|\d\d?[-/.]9999")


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
    """How often each code under `size` occurs. Each thread counts for itself."""

    def __init__(self, size: int, step: int = 1) -> None:
        self._size = size * step
        self._step = step
        self._counts: dict[int, NDArray[np.uint32]] = {}
        self._totals: Counter[int] = Counter()

    def add(self, codes: Values) -> None:
        """The codes are in units of which `step` make one."""
        if (thread := threading.get_ident()) not in self._counts:
            self._counts[thread] = np.zeros(COUNTERS * self._size, np.uint32)
        count_codes(codes, self._counts[thread])

    def close(self) -> None:
        """Once no thread adds. The counters are large, and each of many files has its own."""
        while self._counts:
            counts = self._counts.popitem()[1]
            places = np.flatnonzero(counts != 0)
            totals = np.bincount(places // (COUNTERS * self._step), counts[places]).astype(int)
            codes = np.flatnonzero(totals)
            self._totals.update(dict(zip(codes.tolist(), totals[codes].tolist(), strict=True)))

    def of(self, code: int) -> int:
        self.close()
        return self._totals[code]

    def lower(self, code: int, count: int) -> None:
        """Correct a count that has the same person several times."""
        self._totals[code] = max(min(self.of(code), count), 1)

    @staticmethod
    def describe(count: int) -> str:
        return f"{count:,} cell{'s' if count > 1 else ''}"
