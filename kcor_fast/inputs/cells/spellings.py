"""The ways in which registries, statistics packages and spreadsheets spell a day."""

import re
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from .labels import as_whole, plain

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


def day_count(text: str) -> int | None:
    """The whole days of a bare number that is too short for `20210614`."""
    if _DAY_COUNT.fullmatch(text):
        return int(float(text.replace(",", ".")) // 1)
    number = as_whole(text)
    return number if number is not None and abs(number) < 10**7 else None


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
    if (number := as_whole(text)) is not None and number >= 10**7:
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
    for pattern in _PARTIAL_DAYS:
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
