"""ISO weeks as consecutive integers: week 0 starts on Monday, 1 January of the year 1."""

import re
from dataclasses import dataclass
from datetime import date
from functools import cache

WEEKS_A_YEAR = 52
DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}

_WEEK = re.compile(r"(\d{4})(?:[-_ ]W?|W)(\d{1,2})", re.IGNORECASE)
_ISO_DATE = re.compile(r"(\d{4})-(\d{1,2})-(\d{1,2})(?:[T ].*)?")
_DOTTED_DATE = re.compile(r"(\d{1,2})\. ?(\d{1,2})\. ?(\d{4})")


def week_of(day: date) -> int:
    return (day.toordinal() - 1) // 7


def monday_of(week: int) -> date:
    return date.fromordinal(7 * week + 1)


@cache
def format_week(week: int) -> str:
    year, number, _ = monday_of(week).isocalendar()
    return f"{year:04d}-{number:02d}"


def parse_week(text: str) -> int:
    """The week that `2021-24`, `2021-W24`, `2021_24`, `2021-06-14` or `14.6.2021` names."""
    text = text.strip()
    if match := _WEEK.fullmatch(text):
        year, number = map(int, match.groups())
        last = date(max(year, 1), 12, 28).isocalendar().week
        if not (year and 1 <= number <= last):
            raise ValueError(f"week {text} does not exist: {year} has weeks 1 to {last}")
        return week_of(date.fromisocalendar(year, number, 1))
    if match := _ISO_DATE.fullmatch(text):
        year, month, day = map(int, match.groups())
    elif match := _DOTTED_DATE.fullmatch(text):
        day, month, year = map(int, match.groups())
    else:
        raise ValueError(f"'{text}' is not a week; write it like 2021-24")
    try:
        return week_of(date(year, month, day))
    except ValueError:
        raise ValueError(f"the date {text} does not exist") from None


@dataclass(frozen=True, order=True)
class Moment:
    """A calendar week (`2021-24`), or a number of weeks since enrollment (`52`)."""

    week: int
    on_calendar: bool

    @classmethod
    def parse(cls, text: str) -> "Moment":
        if re.fullmatch(r"\d{1,4}", text.strip()):
            return cls(int(text), on_calendar=False)
        return cls(parse_week(text), on_calendar=True)

    def since(self, enrollment: int | None) -> int:
        """The time t, in weeks since an enrollment in the given calendar week."""
        if not self.on_calendar:
            return self.week
        if enrollment is None:
            raise ValueError(f"{self} is a calendar week, but the input has no calendar")
        return self.week - enrollment

    def __str__(self) -> str:
        return format_week(self.week) if self.on_calendar else str(self.week)


def parse_span(text: str) -> tuple[Moment, Moment]:
    """The first and last week of `2021-26:2021-36` or `20:80`."""
    parts = text.split(":")
    if len(parts) != 2:
        raise ValueError(f"'{text}' is not a range of weeks; write 2021-26:2021-36, or 20:80")
    first, last = map(Moment.parse, parts)
    if first.on_calendar != last.on_calendar:
        raise ValueError(f"'{text}' mixes a calendar week with a week number; use one kind")
    if first > last:
        raise ValueError(f"'{text}' ends before it starts; put the earlier week first")
    return first, last
