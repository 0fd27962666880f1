"""Signs that another program has changed the dates of a column. Each cell alone looks right."""

from collections import Counter
from collections.abc import Iterator
from datetime import date
from math import log, log1p

from ...core.errors import KcorError
from .dates import FIRST_DAY, DateColumn

_NOON, _DAY = 12 * 60, 24 * 60  # minutes
_FEWEST_STAMPS = 3
_NEARLY_ALL = 0.9
# So many distinct days, all up to the 12th of their months, are too many for chance.
_BEYOND_CHANCE = 8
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


def warn_of_both_orders(column: DateColumn) -> Iterator[str]:
    day_first, month_first = column.by_order["dmy"], column.by_order["mdy"]
    if day_first and month_first and column.order != "year-week":
        yield (
            f"{column.name} has dates with the day first, like '{day_first[min(day_first)]}', and "
            f"with the month first, like '{month_first[min(month_first)]}'. So its days up to the "
            f"12th may be swapped with their months. {_EXPORT_AGAIN}."
        )


def refuse_half_converted(column: DateColumn) -> None:
    """A spreadsheet of the other order turns 03/04/2021 into a date, and leaves 23/04/2021 text."""
    as_text = column.by_order["dmy"] | column.by_order["mdy"]
    converted = column.texts.keys() - as_text.keys()
    if (
        as_text
        and len(converted) >= _BEYOND_CHANCE
        and all(day.day > 12 for day in as_text)
        and all(day.day <= 12 for day in converted)
    ):
        raise KcorError(
            f"{column.name}: days after the 12th are written like '{as_text[min(as_text)]}', and "
            f"all others like '{column.texts[min(converted)]}'. A spreadsheet does this when it "
            f"swaps day and month wherever it can. {_EXPORT_AGAIN}."
        )


def warn_of_swapped_days(column: DateColumn) -> Iterator[str]:
    """Days after the 12th cannot have been swapped, so they show in which months events happen."""
    days = column.texts
    weeks = {day: (day - FIRST_DAY).days // 7 for day in days}
    days_in_week = Counter(weeks.values())
    cells = {day: column.by_week.of(week) / days_in_week[week] for day, week in weeks.items()}
    certain: Counter[int] = Counter()
    for day in (day for day in days if day.day > 12):
        certain[12 * day.year + day.month] += round(cells[day])
    unclear = [day for day in days if day.month != day.day <= 12]
    if len(certain) < 2 or len(unclear) < _BEYOND_CHANCE:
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
