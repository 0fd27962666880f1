"""Dates with a time of day, and the day on which they fall in the registry's time zone."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import polars as pl
from numpy.typing import NDArray

from ...settings import Settings
from ..files.source_table import RowBlock
from ..files.stat_dates import MONTHS
from .columns import Column
from .labels import plain
from .spellings import bare, spelled_day, without_times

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
    `clocks` counts the minutes since midnight in a sample, with -1 for times that have seconds.
    """

    def __init__(self, position: int, parse: Callable[[str], int], settings: Settings) -> None:
        self.clocks: Counter[int] = Counter()
        self._position = position
        self._zone = settings.time_zone
        self._order = settings.date_order
        denoise = _to_quarter_hours if self._zone else without_times
        self._column = Column(position, lambda text: parse(self._local(text)), denoise=denoise)

    def read(self, block: RowBlock) -> NDArray[Any]:
        if block.dtype(self._position) == pl.Datetime:
            days = self._local_days(block[self._position])
            block = RowBlock(block.sheet, days.to_frame(), block.rows)
        return self._column.read(block)

    def _local(self, text: str) -> str:
        if ":" not in text or not (self._zone or self.clocks.total() < _SAMPLE):
            return text
        day = bare(text)
        if (clock := _clock(plain(text)[len(day) :].lstrip("t :"))) is None:
            return text
        self.clocks[-1 if clock.has_seconds else clock.minutes] += 1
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
        if self.clocks.total() < _SAMPLE:
            times = stamps.drop_nulls().head(_SAMPLE).unique().dt.time()
            self.clocks.update(-1 if x.second else 60 * x.hour + x.minute for x in times)
        days = stamps.dt.date()
        if not self._zone:
            return days
        is_moved = days.is_between(date(_FIRST_YEAR, 1, 1), date(_LAST_YEAR, 1, 1))
        if isinstance(stamps.dtype, pl.Datetime) and stamps.dtype.time_zone is None:
            is_moved &= stamps != days.cast(stamps.dtype)
        is_moved = is_moved.fill_null(False)
        moved = stamps.zip_with(is_moved, stamps.clear(1)).dt.convert_time_zone(self._zone)
        return moved.dt.date().zip_with(is_moved, days)


def _to_quarter_hours(cells: pl.Series) -> pl.Series:
    """In every time zone of today, a day starts at a quarter of an hour of UTC."""
    pattern = r"^(.*?(?:\d[Tt]|[ :])\d\d?):(\d\d)([\d:.,]*)(.*)$"
    start, minute, seconds, zone = cells.str.extract_groups(pattern).struct.unnest()
    is_sharp = (minute + seconds).str.strip_chars("0:.,") == ""
    quarter = minute.cast(pl.Int8, strict=False) // 15 + 1 - is_sharp.cast(pl.Int8)
    return (start + ":" + quarter.cast(pl.String) + zone).fill_null(cells)
