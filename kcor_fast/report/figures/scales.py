"""Axes as plain data: limits and labelled ticks, worked out without matplotlib."""

import math
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import takewhile

import numpy as np
from numpy.typing import ArrayLike

from ...core.weeks import monday_of

Ticks = tuple[tuple[float, str], ...]

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_ROUND_RATIOS = (
    [1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10]
    + [size * 10.0**power for power in range(1, 13) for size in (3, 10)],
    [0.99, 0.98, 0.95, 0.9, 0.8, 0.7, 0.5, 0.3, 0.2, 0.1]
    + [size / 10.0**power for power in range(1, 13) for size in (0.3, 0.1)],
)
_MARGIN = 0.05


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: Ticks
    label: str = ""
    log: bool = False


def finite(*values: ArrayLike) -> np.ndarray:
    joined = np.concatenate([np.empty(0), *(np.asarray(each, float).ravel() for each in values)])
    return joined[np.isfinite(joined)]


def linear_scale(values: ArrayLike, label: str = "") -> Scale:
    """An axis that holds 0 and every value."""
    known = finite(values, 0).clip(-1e100, 1e100)
    low, high = float(known.min()), float(known.max())
    high = high if high - low > 1e-12 else 1.0
    margin = _MARGIN * (high - low)
    low, high = low - margin, high + margin
    return Scale(low, high, linear_ticks(low, high), label)


def ratio_scale(values: ArrayLike, label: str = "", most: int = 6) -> Scale:
    """A log axis that holds 1 and every positive value."""
    known = finite(values, 1 / 1.1, 1.1)
    known = known[known > 0].clip(1e-12, 1e12)
    margin = (known.max() / known.min()) ** _MARGIN
    low, high = float(known.min() / margin), float(known.max() * margin)
    return Scale(low, high, ratio_ticks(low, high, most), label, log=True)


def named_scale(names: list[str], label: str = "") -> Scale:
    """An axis with the names at 0, 1, 2 and so on."""
    return Scale(-0.5, len(names) - 0.5, tuple(enumerate(names)), label)


def row_scale(names: list[str]) -> Scale:
    """A y axis that lists the names from the top."""
    return Scale(len(names) - 0.5, -0.5, tuple(enumerate(names)))


@lru_cache
def week_scale(enrollment: int | None, weeks: int, most: int = 6) -> Scale:
    """An axis of t, labelled with dates if there is a calendar."""
    low, high = -0.5, weeks - 0.5
    if enrollment is None:
        return Scale(low, high, whole_ticks(low, high), "weeks since enrollment")
    return Scale(low, high, calendar_ticks(enrollment, low, high, most))


def linear_ticks(low: float, high: float, least_step: float = 0.0) -> Ticks:
    rough = max((high - low) / 5, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= rough * (1 - 1e-9))
    steps = range(math.ceil(low / step), math.floor(high / step) + 1)
    return tuple((each * step, f"{each * step:g}".replace("-", "−")) for each in steps)


def whole_ticks(low: float, high: float) -> Ticks:
    return linear_ticks(low, high, least_step=1)


def ratio_ticks(low: float, high: float, most: int = 6) -> Ticks:
    """Round ratios, outwards from 1, that leave room for each other's labels."""
    room = math.log(high / low) / (most + 1)
    kept = [1.0]
    for side in _ROUND_RATIOS:
        last = 1.0
        for value in takewhile(lambda value: low <= value <= high, side):
            if abs(math.log(value / last)) >= room:
                kept.append(last := value)
    return tuple((value, f"{value:g}") for value in sorted(kept) if low <= value <= high)


def calendar_ticks(origin: int, low: float, high: float, most: int = 6) -> Ticks:
    """Mondays, months or years, at their distance in weeks from the start of week `origin`."""
    weeks = range(math.ceil(low), math.floor(high) + 1)
    if not weeks:
        return ()
    if len(weeks) < 14:
        mondays = ((t, monday_of(origin + t)) for t in weeks[:: math.ceil(len(weeks) / 3)])
        return tuple((t, f"{day.day} {_MONTHS[day.month - 1]} {day.year}") for t, day in mondays)
    first, last = monday_of(origin + weeks[0]), monday_of(origin + weeks[-1])
    months = range(12 * first.year + first.month - (first.day == 1), 12 * last.year + last.month)
    steps = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200)
    step = next((each for each in steps if len(months) <= most * each), steps[-1])
    days = [date(month // 12, month % 12 + 1, 1) for month in months if month % step == 0]
    names = [str(day.year) if day.month == 1 else _MONTHS[day.month - 1] for day in days]
    if days and all(day.month != 1 for day in days):
        names[0] += f" {days[0].year}"
    start = monday_of(origin)
    return tuple(((day - start).days / 7, name) for day, name in zip(days, names, strict=True))
