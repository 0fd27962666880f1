"""Checks of whole columns of dates: placeholders, months that look like days, and shifted dates."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from datetime import date
from math import log, log1p
from typing import NamedTuple

import numpy as np

from ...core.errors import KcorError
from ...core.weeks import WEEKS_A_YEAR
from ..cells.dates import (
    FIRST_DAY,
    MONTHS_REMEDY,
    PARTIAL_REMEDY,
    SPREADSHEET_REMEDY,
    DateColumn,
    Form,
)
from ..cells.spellings import EPOCHS, SMALLEST_PILE, missing_flag, real_flag

# A pile is suspect if it lies so many years from most of the dates.
_FAR_YEARS, _FAR_YEARS_AT_NEW_YEAR = 5, 2
_NEAR_WEEKS = WEEKS_A_YEAR // 2
# In finding where most dates lie, a week counts as this many at most, so that no pile decides it.
_WEEK_CAP = 20
# So many distinct weeks, all in the first 12 of their years, are too many for chance.
_BEYOND_CHANCE = 6


def check_dates(
    columns: Collection[DateColumn],
    may_pile_up: Collection[DateColumn] = (),
    bounds: Collection[DateColumn] = (),
) -> list[str]:
    """Refuse what would be misread in the dates of one table of records. Gives warnings.

    `bounds` are the entries and exits, which pile up on the first and last day of a study.
    """
    for column in columns:
        _refuse_year_first(column)
    of_events = [column for column in columns if column not in may_pile_up]
    _refuse_distant_piles(of_events, bounds)
    for column in columns:
        _refuse_months_among_days(column)
    warnings = check_weeks(columns)
    for column in of_events:
        warnings += [*_warn_of_placeholder(column), *_warn_of_one_day_a_month(column)]
    for column in columns:
        _refuse_half_converted(column)
        warnings += list(_warn_of_both_orders(column)) or _warn_of_swapped_days(column)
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
        text = min(column.seen[Form.MONTH_START].values(), default=None)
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


def _weekly_counts(column: DateColumn) -> Counter[int]:
    return Counter(
        {week: column.by_week.of(week) for week in sorted(set(map(_week, column.texts)))}
    )


class Pile(NamedTuple):
    """Many cells of one week, counted from ORIGIN, that lie `years` from most of the dates.

    It `is_reached` if other dates lead all the way to it, as deaths do to the end of a study.
    """

    column: DateColumn
    week: int
    text: str
    years: float
    is_reached: bool


def distant_piles(columns: Collection[DateColumn]) -> Iterator[Pile]:
    counts = sum(map(_weekly_counts, columns), Counter[int]())
    epochs = set(map(_week, EPOCHS))
    weeks = np.array(sorted(counts), np.intp)
    weights = np.array([0 if x in epochs else min(counts[x], _WEEK_CAP) for x in weeks.tolist()])
    for week in weeks.tolist():
        others = np.where(weeks == week, 0, weights)
        near = others[abs(weeks - week) <= _NEAR_WEEKS].sum()
        is_pile = counts[week] >= (1 if week in epochs else SMALLEST_PILE) and counts[week] > near
        if not (is_pile and others.any()):
            continue
        first, last = weeks[np.searchsorted(others.cumsum() / others.sum(), [0.1, 0.9])]
        years = max(first - week, week - last) / WEEKS_A_YEAR
        on_the_way = weeks[(weeks >= min(week, last)) & (weeks <= max(week, first))]
        is_reached = bool((np.diff(on_the_way) <= _NEAR_WEEKS).all())
        for column in columns if years > _FAR_YEARS_AT_NEW_YEAR else ():
            days = {
                day: text
                for day, text in column.texts.items()
                if _week(day) == week and not column.is_declared_real(text)
            }
            at_new_year = [day for day in days if (day.month, day.day) in ((1, 1), (12, 31))]
            if at_new_year or (days and years > _FAR_YEARS and (len(days) == 1 or week in epochs)):
                yield Pile(column, week, days[min(at_new_year or days)], years, is_reached)


def _refuse_distant_piles(columns: Collection[DateColumn], bounds: Collection[DateColumn]) -> None:
    for column, week, text, years, is_reached in distant_piles(columns):
        counts = _weekly_counts(column)
        near = sum(n for other, n in counts.items() if 0 < abs(other - week) <= _NEAR_WEEKS)
        if is_reached and (column in bounds or counts[week] < max(SMALLEST_PILE, near)):
            continue
        raise KcorError(
            _pile_text(column, text, counts[week], f"lies {years:.0f} years from most of the dates")
        )


def _pile_text(column: DateColumn, text: str, cells: int, doubt: str) -> str:
    return (
        f"{column.name}: '{text}' fills {column.by_week.describe(cells)}, and {doubt}. If it "
        f"stands for no date, add {missing_flag(text)}; if it is real, add {real_flag(text)}."
    )


def _warn_of_placeholder(column: DateColumn) -> Iterator[str]:
    """A pile among real dates is a real day, unless it is spelled as placeholders are."""
    counts = _weekly_counts(column)
    if len(counts) < _BEYOND_CHANCE:
        return
    (week, most), (_, second) = counts.most_common(2)
    is_early = all(other > week + 8 for other in counts if other != week)
    for day, text in column.texts.items() if most > 5 * second else ():
        is_code = re.fullmatch(r"(?:0|-1|-?9+)(?:\.0)?", text)
        is_round = is_code or (is_early and (day.month, day.day) == (1, 1))
        if _week(day) == week and is_round and not column.is_declared_real(text):
            yield _pile_text(column, text, most, f"is read as {day}")


# Signs that another program has changed the dates of a column, though each cell looks right.

_NOON, _DAY = 12 * 60, 24 * 60  # minutes
_FEWEST_STAMPS = 3
_NEARLY_ALL = 0.9
# So many distinct days, all up to the 12th of their months, are too many for chance.
_SHIFT_BEYOND_CHANCE = 8
# How much better dates must fit their column when swapped, as a log-likelihood ratio.
_EVIDENCE, _EVIDENCE_A_DATE = 10, 0.15

_EXPORT_AGAIN = "Export the dates again from their source, like 2021-06-14"


def warn_of_midnight_in_utc(name: str, clocks: Counter[int]) -> Iterator[str]:
    """East of Greenwich, local midnight is the day before in UTC. Summer time gives two hours."""
    if clocks.total() < _FEWEST_STAMPS:
        return
    usual = clocks.most_common(1)[0][0]
    other = max((usual - 60) % _DAY, (usual + 60) % _DAY, key=clocks.__getitem__)
    times = sorted(minutes for minutes in (usual, other) if clocks[minutes])
    is_constant = sum(clocks[each] for each in times) >= _NEARLY_ALL * clocks.total()
    # Noon alone is a usual time for a plain date. With 11:00, it is midnight in New Zealand.
    is_late = times[-1] > _NOON or times == [_NOON - 60, _NOON]
    if is_constant and is_late and usual % 15 == 0:
        written = " or ".join(f"{each // 60:02}:{each % 60:02}" for each in times)
        yield (
            f"{name}: the times are {written}, as when local midnight is stored as UTC. Then "
            "these dates are read a day early. Name the registry's time zone, like --time-zone "
            "Europe/Prague, or give --time-zone UTC if the dates are right."
        )


def _warn_of_both_orders(column: DateColumn) -> Iterator[str]:
    day_first, month_first = column.by_order["dmy"], column.by_order["mdy"]
    if day_first and month_first and column.order != "year-week":
        yield (
            f"{column.name} has dates with the day first, like '{day_first[min(day_first)]}', and "
            f"with the month first, like '{month_first[min(month_first)]}'. So its days up to the "
            f"12th may be swapped with their months. {_EXPORT_AGAIN}."
        )


def _refuse_half_converted(column: DateColumn) -> None:
    """A spreadsheet of the other order turns 03/04/2021 into a date, and leaves 23/04/2021 text."""
    as_text = column.by_order["dmy"] | column.by_order["mdy"]
    converted = column.texts.keys() - as_text.keys()
    if (
        as_text
        and len(converted) >= _SHIFT_BEYOND_CHANCE
        and all(day.day > 12 for day in as_text)
        and all(day.day <= 12 for day in converted)
    ):
        raise KcorError(
            f"{column.name}: days after the 12th are written like '{as_text[min(as_text)]}', and "
            f"all others like '{column.texts[min(converted)]}'. A spreadsheet does this when it "
            f"swaps day and month wherever it can. {_EXPORT_AGAIN}."
        )


def _warn_of_swapped_days(column: DateColumn) -> Iterator[str]:
    """Days after the 12th cannot have been swapped, so they show in which months events happen."""
    days = column.texts
    weeks = {day: _week(day) for day in days}
    days_in_week = Counter(weeks.values())
    cells = {day: column.by_week.of(week) / days_in_week[week] for day, week in weeks.items()}
    certain: Counter[int] = Counter()
    for day in (day for day in days if day.day > 12):
        certain[12 * day.year + day.month] += round(cells[day])
    unclear = [day for day in days if day.month != day.day <= 12]
    if len(certain) < 2 or len(unclear) < _SHIFT_BEYOND_CHANCE:
        return

    def fit(year: int, month: int) -> float:
        # The start of a month lies between the end of that month and the end of the one before.
        return log(certain[12 * year + month - 1] + certain[12 * year + month] + 1)

    gains: dict[date, float] = {x: fit(x.year, x.day) - fit(x.year, x.month) for x in unclear}
    # The logarithm keeps one busy day from deciding alone.
    weights = {day: log1p(cells[day]) for day in unclear}
    gain = sum(weights[day] * gains[day] for day in unclear) / sum(weights.values())
    if gain > max(_EVIDENCE_A_DATE, _EVIDENCE / len(unclear)):
        yield (
            f"{column.name}: dates up to the 12th of a month, like "
            f"'{days[max(unclear, key=gains.__getitem__)]}', fit the other dates far better with "
            f"day and month swapped. Another program may have swapped them. {_EXPORT_AGAIN}."
        )
