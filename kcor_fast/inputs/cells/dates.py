"""Columns of weeks or dates."""

import re
import threading
from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcor_kernels.records.people import NEVER, NEVER_DAY

from ...core.weeks import monday_of, parse_week, week_of
from ...settings import Settings
from ..files.source_table import RowBlock
from ..files.stat_dates import MONTHS
from .columns import Column, plain
from .spellings import (
    EXCEL_ORIGIN,
    Frequencies,
    bare,
    counted_day,
    day_count,
    is_declared_real,
    iso_day,
    known_part,
    missing_flag,
    spelled_day,
    spelled_month,
    stands_for_none,
    without_times,
)

# Dates with a time of day, and the day on which they fall in the registry's time zone.

_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?P<seconds>[\d:.,]*) ?(?P<half>[ap]m)? ?"
    r"(?P<zone>z|utc|(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?[\d:]*)?"
)
# Beyond these years a date can only be a placeholder, which must keep its day.
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
_SAMPLE = 2_000


class Clock(NamedTuple):
    """Minutes since midnight, and the minutes ahead of UTC if the text states them."""

    minutes: int
    has_seconds: bool
    offset: int | None


def _clock(text: str) -> Clock | None:
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    offset = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    return Clock(
        60 * hour + int(match["minute"]),
        bool(match["seconds"].strip("0:.,")),
        (-offset if match["sign"] == "-" else offset) if match["zone"] else None,
    )


class DayColumn:
    """A `Column` whose parser gets each time stamp as its day in the setting `time_zone`.

    A stamp without an offset is then UTC, unless it is midnight, which marks a plain date.
    """

    def __init__(
        self,
        position: int,
        parse: Callable[[str], int],
        settings: Settings,
        alike: Callable[[pl.Series], pl.Series | None] | None = None,
    ) -> None:
        self._clocks: dict[str, int] = {}
        self._latest_stamps = pl.Series(dtype=pl.Int64)
        self._sampling = threading.Lock()
        self._position = position
        self._zone = settings.time_zone
        self._order = settings.date_order
        denoise = _to_quarter_hours if self._zone else without_times
        self._column = Column(position, lambda x: parse(self._local(x)), np.int32, denoise, alike)

    @property
    def clocks(self) -> Counter[int]:
        """The distinct stamps by their minutes since midnight, with -1 for those with seconds."""
        minutes = (-1 if x % 60 else x // 60 % (24 * 60) for x in self._latest_stamps)
        return Counter(sorted([*self._clocks.values(), *minutes]))

    def read(self, block: RowBlock) -> NDArray[Any]:
        if isinstance(block.dtype(self._position), pl.Datetime):
            days = self._local_days(block[self._position])
            block = RowBlock(block.sheet, days.to_frame(), block.rows)
        return self._column.read(block)

    def _local(self, text: str) -> str:
        if ":" not in text:
            return text
        day = bare(text)
        if (clock := _clock(plain(text)[len(day) :].lstrip("t :"))) is None:
            return text
        self._clocks[text] = -1 if clock.has_seconds else clock.minutes
        if not self._zone or clock == (0, False, None):
            return text
        try:
            spelled = spelled_day(day, self._order)
            written = spelled.as_date() if spelled else date.max
        except ValueError:  # the parser says what is wrong with the date
            return text
        if not (spelled and _FIRST_YEAR <= written.year < _LAST_YEAR):
            return text
        since_midnight = timedelta(minutes=clock.minutes - (clock.offset or 0))
        moment = datetime.combine(written, time(), UTC) + since_midnight
        local = moment.astimezone(ZoneInfo(self._zone))
        # A birth's century is settled by a rule of its own.
        without_century = f"{local.day} {MONTHS[local.month - 1]} {local:%y}"
        return local.date().isoformat() if spelled.has_century else without_century

    def _local_days(self, stamps: pl.Series) -> pl.Series:
        days = stamps.dt.date()
        if not self._zone:
            self._keep_latest(stamps)
            return days
        is_moved = days.is_between(date(_FIRST_YEAR, 1, 1), date(_LAST_YEAR, 1, 1))
        if isinstance(stamps.dtype, pl.Datetime) and stamps.dtype.time_zone is None:
            is_moved &= stamps != days.cast(stamps.dtype)
        is_moved = is_moved.fill_null(False)
        moved = stamps.zip_with(is_moved, stamps.clear(1)).dt.convert_time_zone(self._zone)
        return moved.dt.date().zip_with(is_moved, days)

    def _keep_latest(self, stamps: pl.Series) -> None:
        seconds = stamps.dt.replace_time_zone(None).dt.epoch("s")
        if len(latest := self._latest_stamps) == _SAMPLE:
            seconds = seconds.filter(seconds > latest.min())
        seconds = seconds.drop_nulls().unique()
        with self._sampling:
            self._latest_stamps = pl.concat([self._latest_stamps, seconds]).unique().top_k(_SAMPLE)


def _to_quarter_hours(cells: pl.Series) -> pl.Series:
    """In every time zone of today, a day starts at a quarter of an hour of UTC."""
    pattern = r"^(.*?(?:\d[Tt]|[ :])\d\d?):(\d\d)([\d:.,]*)(.*)$"
    start, minute, seconds, zone = cells.str.extract_groups(pattern).struct.unnest()
    is_sharp = (minute + seconds).str.strip_chars("0:.,") == ""
    quarter = minute.cast(pl.Int8, strict=False) // 15 + 1 - is_sharp.cast(pl.Int8)
    return (start + ":" + quarter.cast(pl.String) + zone).fill_null(cells)


# Weeks count from ORIGIN here, so that they take few bits of a person's key.
FIRST_YEAR, LAST_YEAR = 1900, 2199
FIRST_DAY = date(FIRST_YEAR, 1, 1)  # a Monday
ORIGIN = week_of(FIRST_DAY)

SPREADSHEET_REMEDY = (
    "If a spreadsheet turned weeks like 2021-06 into months, add --date-order year-week"
)
MONTHS_REMEDY = (
    "Give days or ISO weeks, or count by month in an outcome summary, with --time-unit month"
)
PARTIAL_REMEDY = (
    "Find the day, or write one that is likely, such as the 15th. "
    "Do not empty the cell, since the event would then be lost"
)

_WEEK = re.compile(r"\d{4}(?:[-_ ]w?|w)\d{1,2}")
_RUN_ON_WEEK = re.compile(r"(20\d\d)([0-5]\d)(?:\.0)?")
_PANDAS_WEEK = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
_FLAGS = {"0", "1", "0.0", "1.0", "y", "n", "yes", "no", "true", "false", "dead", "alive"}


class Form(IntEnum):
    WEEK = 0  # 2021-W06 or 2021-24
    WEEK_OR_MONTH = 1  # 2021-06
    MONTH_START = 2
    OTHER_DAY = 3


class DateColumn:
    """Gives weeks since ORIGIN, or NEVER. With `days`, it gives days since FIRST_DAY, or NEVER_DAY.

    It keeps what the checks need. `seen` has a text for each day of each form. `by_order` has the
    days that are written as numbers in the order dmy or mdy.
    """

    def __init__(
        self, position: int, settings: Settings, *, days: bool = False, required: bool = False
    ) -> None:
        self.name = self.title = ""
        self.latest = -1
        self.has_empty_cells = False
        self.order = settings.date_order
        self.seen: defaultdict[Form, dict[date, str]] = defaultdict(dict)
        self.by_order: defaultdict[str, dict[date, str]] = defaultdict(dict)
        self.without_century: set[date] = set()
        self.by_week = Frequencies(NEVER + 1, 7 if days else 1)
        self._position = position
        self._settings = settings
        self._required = required
        self._day_zero = EXCEL_ORIGIN
        self._days_a_unit = 1 if days else 7
        self._column = DayColumn(position, self._value, settings)

    def read(self, block: RowBlock) -> NDArray[Any]:
        self.title = block.sheet.header[self._position]
        self.name = block.sheet.name_column(self._position)
        self._day_zero = block.sheet.day_zero
        values = self._column.read(block)
        self.by_week.add(values)
        return values

    @property
    def clocks(self) -> Counter[int]:
        return self._column.clocks

    @property
    def texts(self) -> dict[date, str]:
        """A text for each day that the column has, in order."""
        return dict(sorted(each for seen in self.seen.values() for each in seen.items()))

    @property
    def has_days(self) -> bool:
        """Under the order year-week, the first of a month stands for a week."""
        starts = self.order != "year-week" and self.seen[Form.MONTH_START]
        return bool(starts or self.seen[Form.OTHER_DAY])

    def is_declared_real(self, text: str) -> bool:
        return is_declared_real(text, self._settings)

    def _value(self, text: str) -> int:
        if stands_for_none(text, self._settings, self._settings.date_origin):
            if self._required:
                raise ValueError("gives no week. Fill it in")
            self.has_empty_cells = True
            return NEVER_DAY // self._days_a_unit
        day, form = self._parse(text)
        self.seen[form][day] = min(text, self.seen[form].get(day, text))
        days = (day - FIRST_DAY).days
        self.latest = max(self.latest, days // 7)
        return days // self._days_a_unit

    def _parse(self, text: str) -> tuple[date, Form]:
        day = iso_day(text)
        if day is None and (week := _written_week(text)):
            return week
        if not day and self.order == "year-week" and (run := _RUN_ON_WEEK.fullmatch(bare(text))):
            return _monday("-".join(run.groups()), text), Form.WEEK
        day = day or self._day(text)
        _check_year(day.year, text)
        if day.day == 1 and self.order == "year-week":
            return _monday(f"{day.year}-{day.month}", text), Form.MONTH_START
        return day, Form.MONTH_START if day.day == 1 else Form.OTHER_DAY

    def _day(self, cell: str) -> date:
        text, if_none = bare(cell), f"If it stands for no date, add {missing_flag(cell)}"
        if self._required:
            if_none = "If it marks a total or a note, export the table without those"
        days, origin = day_count(text), self._settings.date_origin
        if days is not None and (day := counted_day(days, origin, self._day_zero)):
            return day
        if not self._required and (part := known_part(text)):
            raise ValueError(f"gives only the {part}, and the week is needed. {PARTIAL_REMEDY}")
        if text in _FLAGS:
            if_none += (
                ". If the column flags deaths, give it as --column event=NAME, "
                "and the last day of follow-up as --column exit=NAME"
            )
        if _RUN_ON_WEEK.fullmatch(text):
            raise ValueError(
                "may be a week, a month or a day. If it is a year and its ISO week, add "
                f"--date-order year-week; if not, write days like 2021-06-14. {if_none}"
            )
        if days is not None:
            if FIRST_YEAR < days < LAST_YEAR and not self._required:
                if_none = f"If it is a year, the week is needed. {PARTIAL_REMEDY}"
            raise ValueError(
                "is a number, not a date. If it counts days, name day 0 with --date-origin: "
                f"1960-01-01 for SAS and Stata, 1970-01-01 for R. {if_none}"
            )
        if span := _PANDAS_WEEK.fullmatch(text):
            first, last = map(iso_day, span.groups())
            if first and last and week_of(first) == week_of(last):
                return first
            # Most days of a week that starts on another day lie in the ISO week of its middle.
            if first and last and (last - first).days == 6:
                return first + timedelta(3)
        spelled = spelled_day(text, self.order)
        if spelled is None and (spelled := spelled_month(text)) and self.order != "year-week":
            raise ValueError(
                f"is a month, not a week or a day. {MONTHS_REMEDY}. {SPREADSHEET_REMEDY}"
            )
        if spelled is None:
            raise ValueError(
                f"is not a week or a date. Write it like 2021-24 or 2021-06-14. {if_none}"
            )
        try:
            day = spelled.as_date()
        except ValueError:
            if spelled.order and spelled.day <= 12 < spelled.month <= 31:
                raise ValueError(
                    f"is not a date that exists in the order {spelled.order}. If all dates have "
                    "the other order, set --date-order; if they differ, export them like 2021-06-14"
                ) from None
            read_as = f" (with --date-order {self.order})" if self.order in ("dmy", "mdy") else ""
            raise ValueError(f"is not a date that exists{read_as}. Correct it. {if_none}") from None
        if spelled.order:
            texts = self.by_order[spelled.order]
            texts[day] = min(cell, texts.get(day, cell))
        if not spelled.has_century:
            self.without_century.add(day)
        return day


@lru_cache(maxsize=4096)  # each column of each file has the same weeks
def _written_week(cell: str) -> tuple[date, Form] | None:
    if not _WEEK.fullmatch(week := bare(cell)):
        return None
    may_be_month = week[4] == "-" and spelled_month(week)
    return _monday(week, cell), Form.WEEK_OR_MONTH if may_be_month else Form.WEEK


def _monday(week: str, cell: str) -> date:
    _check_year(int(week[:4]), cell)
    try:
        return monday_of(parse_week(week))
    except ValueError as error:
        raise ValueError(f"cannot be read: {error}. Correct it") from None


def _check_year(year: int, cell: str) -> None:
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(
            f"is outside the years {FIRST_YEAR} to {LAST_YEAR}. "
            f"Correct it, or add {missing_flag(cell)} if it stands for no date"
        )
