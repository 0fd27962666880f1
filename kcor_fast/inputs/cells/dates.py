"""Columns of weeks or dates, in the forms that registries and spreadsheets write."""

import re
from collections.abc import Collection
from datetime import date, timedelta
from enum import IntEnum
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...core.errors import KcorError
from ...core.weeks import parse_week, week_of
from ..files.source_table import RowBlock
from .columns import Column
from .labels import as_whole, is_missing, plain

Weeks = NDArray[np.int16]

# Weeks count from ORIGIN here, so that they fit 16 bits and more rows fit a vector instruction.
FIRST_YEAR, LAST_YEAR = 1900, 2199
ORIGIN = week_of(date(FIRST_YEAR, 1, 1))
NEVER = np.iinfo(np.int16).max

_TIME = r"[Tt ]+\d{1,2}:\d\d[\d:.,]* ?(?:[AaPp][Mm])? ?(?:[Zz]|UTC|utc|[+-][\d:]+)?$"
_WEEK = re.compile(r"\d{4}(?:[-_ ]w?|w)\d{1,2}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4})",
        rf"(?P<d>\d\d?)[-. ]*{_MONTH}[-, ]*(?P<y>\d{{4}})",
        rf"{_MONTH} (?P<d>\d\d?),? (?P<y>\d{{4}})",
    )
]
_MONTH_ONLY = re.compile(rf"{_MONTH}[- ](?P<y>\d\d|\d{{4}})")
# Day counts from 1960 or 1970, as statistics packages keep them, stay under this range.
_SERIALS = range(30_000, 80_000)
_MANGLED = "If a spreadsheet turned weeks like 2021-06 into months, add --date-order year-week"


class _Form(IntEnum):
    MISSING = 0
    WEEK = 1
    MONTH_START = 2
    OTHER_DAY = 3


def parse_date(text: str, order: str | None) -> date | None:
    """The day that the text names, or None if it has the form of no date."""
    text = re.sub(_TIME, "", plain(text))
    if serial := re.fullmatch(r"(\d{5})(?:[.,]\d*)?", text):
        days = int(serial[1])
        return date(1899, 12, 30) + timedelta(days) if days in _SERIALS else None
    if (number := as_whole(text)) is not None:
        text = str(number)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if not match:
        return None
    parts = match.groupdict()
    if "a" in parts:
        day, month = _day_and_month(int(parts["a"]), int(parts["b"]), parts["mark"], order)
    else:
        day = int(parts["d"])
        month = _MONTHS.index(parts["name"]) + 1 if "name" in parts else int(parts["m"])
    try:
        return date(int(parts["y"]), month, day)
    except ValueError:
        read_as = f" as {order}" if "a" in parts and order in ("dmy", "mdy") else ""
        raise ValueError(f"is not a date that exists{read_as}. Correct it") from None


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


def _parse(text: str, order: str | None, open_ended: bool) -> tuple[int, _Form]:
    if is_missing(text) or (open_ended and "9999" in re.split(r"\D", text)):
        return NEVER, _Form.MISSING
    text = plain(text)
    if month := _MONTH_ONLY.fullmatch(text):
        if order != "year-week":
            raise ValueError(f"is a month, not a week or a day. {_MANGLED}")
        year = int(month["y"]) + (2000 if len(month["y"]) == 2 else 0)
        text = f"{year}-{_MONTHS.index(month['name']) + 1}"
    if _WEEK.fullmatch(text):
        _check_year(int(text[:4]))
        try:
            return parse_week(text) - ORIGIN, _Form.WEEK
        except ValueError as error:
            raise ValueError(f"cannot be read: {error}. Correct it") from None
    day = parse_date(text, order)
    if day is None:
        raise ValueError(
            "is not a week or a date. Write it like 2021-24 or 2021-06-14, "
            "or delete the row if it holds no data"
        )
    _check_year(day.year)
    if day.day == 1 and order == "year-week":
        return parse_week(f"{day.year}-{day.month}") - ORIGIN, _Form.MONTH_START
    return week_of(day) - ORIGIN, _Form.MONTH_START if day.day == 1 else _Form.OTHER_DAY


def _check_year(year: int) -> None:
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(
            f"is outside the years {FIRST_YEAR} to {LAST_YEAR}. "
            "Correct it, or empty the cell if it stands for no date"
        )


class WeekColumn:
    """Weeks since ORIGIN, or NEVER. In an `open_ended` column, the year 9999 is NEVER too."""

    def __init__(
        self, position: int, order: str | None, *, required: bool = False, open_ended: bool = False
    ) -> None:
        self.latest = -1
        self.forms: set[_Form] = set()
        self.month_start: KcorError | None = None
        self._position = position
        self._order = order
        self._required = required
        self._parse = partial(_parse, order=order, open_ended=open_ended)
        self._column = Column(position, self._week, np.int16, _TIME)

    def read(self, block: RowBlock) -> Weeks:
        weeks = self._column.read(block)
        if _Form.MONTH_START in self.forms and self.month_start is None:
            self.month_start = self._doubt_month_start(block)
        return weeks

    def _week(self, text: str) -> int:
        week, form = self._parse(text)
        self.forms.add(form)
        if form != _Form.MISSING:
            self.latest = max(self.latest, week)
        elif self._required:
            raise ValueError("names no week. Fill it in, or delete the row")
        return week

    def _doubt_month_start(self, block: RowBlock) -> KcorError:
        forms = Column(self._position, lambda text: self._parse(text)[1], int, _TIME).read(block)
        if self._order == "year-week":
            cause = "stands among real dates. Use --date-order dmy or mdy, not year-week"
        else:
            cause = (
                f"is the first of a month, in a table of weeks. {_MANGLED}; "
                "if it is a real date, add --date-order dmy or mdy"
            )
        return block.error(int(np.argmax(forms == _Form.MONTH_START)), self._position, cause)


def refuse_doubtful_months(columns: Collection[WeekColumn], order: str | None) -> None:
    """Refuse a sheet in which a first of the month may have been read the wrong way."""
    has_weeks = any(_Form.WEEK in column.forms for column in columns)
    for column in columns:
        has_days = _Form.OTHER_DAY in column.forms
        is_doubtful = has_days if order == "year-week" else not order and has_weeks and not has_days
        if column.month_start and is_doubtful:
            raise column.month_start
