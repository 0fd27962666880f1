"""Checks of whole columns of dates, for placeholders and for months that look like weeks.

A pile is a date that fills many more cells than the dates around it.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from ...core.errors import KcorError
from ...core.weeks import WEEKS_A_YEAR
from .dates import FIRST_DAY, MONTHS_REMEDY, PARTIAL_REMEDY, SPREADSHEET_REMEDY, DateColumn, Form
from .placeholders import EPOCHS, SMALLEST_PILE, missing_flag, real_flag

# A pile is suspect if it lies so many years from most of the dates.
_FAR_YEARS, _FAR_YEARS_AT_NEW_YEAR = 5, 2
# In finding where most dates lie, a week counts as this many at most, so that no pile decides it.
_WEEK_CAP = 20
# So many distinct weeks, all in the first 12 of their years, are too many for chance.
_BEYOND_CHANCE = 6


def check_dates(
    columns: Collection[DateColumn], may_pile_up: Collection[DateColumn] = ()
) -> list[str]:
    """Refuse what would be misread in the dates of one table of records. Gives warnings."""
    for column in columns:
        _refuse_year_first(column)
    of_events = [column for column in columns if column not in may_pile_up]
    _refuse_distant_piles(of_events)
    for column in columns:
        _refuse_months_among_days(column)
    warnings = check_weeks(columns)
    for column in of_events:
        warnings += [*_warn_of_placeholder(column), *_warn_of_one_day_a_month(column)]
    return warnings


def check_weeks(columns: Collection[DateColumn]) -> list[str]:
    """Refuse months that were taken for weeks, and the reverse. Gives warnings."""
    refuse_month_starts(columns)
    beside_weeks = any(column.seen[Form.WEEK] for column in columns)
    return [each for column in columns for each in _warn_of_months(column, beside_weeks)]


def refuse_month_starts(columns: Collection[DateColumn]) -> None:
    """Refuse a first of the month that may have been read the wrong way."""
    has_weeks = any(x.seen[Form.WEEK] or x.seen[Form.WEEK_OR_MONTH] for x in columns)
    for column in columns:
        _refuse_month_start(column, has_weeks)


def _refuse_month_start(column: DateColumn, has_weeks: bool) -> None:
    text = next(iter(column.seen[Form.MONTH_START].values()), None)
    if text and column.order == "year-week" and column.seen[Form.OTHER_DAY]:
        raise KcorError(
            f"{column.name}: '{text}' stands among real dates. "
            "Use --date-order dmy or mdy, not year-week."
        )
    if text and not column.order and has_weeks and not column.seen[Form.OTHER_DAY]:
        raise KcorError(
            f"{column.name}: '{text}' is the first of a month, in a table of weeks. "
            f"{SPREADSHEET_REMEDY}; if it is a real date, add --date-order dmy or mdy."
        )


def _warn_of_months(column: DateColumn, beside_weeks: bool) -> Iterator[str]:
    texts = sorted(column.seen[Form.WEEK_OR_MONTH].values())
    if not texts or column.seen[Form.WEEK] or column.order == "year-week":
        return
    has_years = texts[0][:4] != texts[-1][:4]
    found = f"{column.name} runs from '{texts[0]}' to '{texts[-1]}' and never passes 12"
    remedy = f"{MONTHS_REMEDY}. If they are weeks, add --date-order year-week."
    # Beside columns of weeks, a column of few cells may stay under 13 by chance.
    if has_years and (len(texts) >= _BEYOND_CHANCE or not beside_weeks):
        raise KcorError(f"{found}, so it holds months, not weeks. {remedy}")
    fewest = 1 if not beside_weeks else _BEYOND_CHANCE // 2 if has_years else _BEYOND_CHANCE
    if len(texts) >= fewest and "week" not in column.title.lower():
        yield f"{found}. It is read as weeks, which is wrong if these are months. {remedy}"


def _warn_of_one_day_a_month(column: DateColumn) -> Iterator[str]:
    days = column.texts
    numbers = {day.day for day in days}
    if len(days) >= _BEYOND_CHANCE and len(numbers) == 1 and column.order != "year-week":
        yield (
            f"{column.name}: every date is day {numbers.pop()} of its month, so the weeks are not "
            f"known, and most have no events. {MONTHS_REMEDY}."
        )


def _refuse_months_among_days(column: DateColumn) -> None:
    """Clinical data write a date whose day is unknown as 2021-06, which also spells a week."""
    months, days = column.seen[Form.WEEK_OR_MONTH], column.seen[Form.OTHER_DAY]
    if 0 < len(months) < len(days) and not column.seen[Form.WEEK] and column.order != "year-week":
        raise KcorError(
            f"{column.name}: '{months[min(months)]}' stands among days, so it seems to give only "
            f"the month. {PARTIAL_REMEDY}. If it is a week, write it like 2021-W06."
        )


def _refuse_year_first(column: DateColumn) -> None:
    """Read day first, 21-06-14 spreads a few years over three decades, on a few days a month."""
    years = {day.year for day in column.without_century}
    if len(years) >= 10 and len(years) > 2 * len({day.day for day in column.without_century}):
        raise KcorError(
            f"{column.name}: dates like '{column.texts[min(column.without_century)]}' seem to "
            "start with a year of two digits. Write them with four, like 2021-06-14."
        )


def _week(day: date) -> int:
    return (day - FIRST_DAY).days // 7


def _weekly_counts(column: DateColumn) -> dict[int, int]:
    return {week: column.by_week.of(week) for week in set(map(_week, column.texts))}


class Pile(NamedTuple):
    """Many cells of one week, counted from ORIGIN, that lie `years` from most of the dates."""

    column: DateColumn
    week: int
    text: str
    years: float


def distant_piles(columns: Collection[DateColumn]) -> Iterator[Pile]:
    counts = sum((Counter(_weekly_counts(column)) for column in columns), Counter[int]())
    epochs = set(map(_week, EPOCHS))
    weeks = np.array(sorted(counts), np.intp)
    weights = np.array([0 if x in epochs else min(counts[x], _WEEK_CAP) for x in weeks.tolist()])
    for week in weeks.tolist():
        others = np.where(weeks == week, 0, weights)
        near = others[abs(weeks - week) <= WEEKS_A_YEAR // 2].sum()
        is_pile = counts[week] >= (1 if week in epochs else SMALLEST_PILE) and counts[week] > near
        if not (is_pile and others.any()):
            continue
        first, last = weeks[np.searchsorted(others.cumsum() / others.sum(), [0.1, 0.9])]
        years = max(first - week, week - last) / WEEKS_A_YEAR
        for column in columns if years > _FAR_YEARS_AT_NEW_YEAR else ():
            days = {
                day: text
                for day, text in column.texts.items()
                if _week(day) == week and not column.is_declared_real(text)
            }
            at_new_year = [day for day in days if (day.month, day.day) in ((1, 1), (12, 31))]
            if at_new_year or (days and years > _FAR_YEARS and (len(days) == 1 or week in epochs)):
                yield Pile(column, week, days[min(at_new_year or days)], years)


def _refuse_distant_piles(columns: Collection[DateColumn]) -> None:
    for column, week, text, years in distant_piles(columns):
        raise KcorError(
            f"{column.name}: '{text}' fills {column.by_week.describe(column.by_week.of(week))}, "
            f"and lies {years:.0f} years from most of the dates. If it stands for no date, add "
            f"{missing_flag(text)}; if it is real, add {real_flag(text)}."
        )


def _warn_of_placeholder(column: DateColumn) -> Iterator[str]:
    """A pile among real dates is a real day, unless it is spelled as placeholders are."""
    counts = Counter(_weekly_counts(column))
    if len(counts) < _BEYOND_CHANCE:
        return
    (week, most), (_, second) = counts.most_common(2)
    is_early = all(other > week + 8 for other in counts if other != week)
    for day, text in column.texts.items():
        is_code = re.fullmatch(r"(?:0|-1|-?9+)(?:\.0)?", text)
        is_round = is_code or (is_early and (day.month, day.day) == (1, 1))
        if (
            _week(day) == week
            and is_round
            and most > 5 * second
            and not column.is_declared_real(text)
        ):
            yield (
                f"{column.name}: '{text}' fills {column.by_week.describe(most)}, and is read as "
                f"{day}. If it stands for no date, add {missing_flag(text)}; "
                f"if it is real, add {real_flag(text)}."
            )
