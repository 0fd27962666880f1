"""Figures as plain data, which can go to another process or onto a user's axes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...cohorts.table import sort_levels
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

    def sparser(self) -> "Scale":
        """For a narrower axis: without the names of months, if it has years."""
        years = tuple(tick for tick in self.ticks if re.search(r"\d{4}", tick[1]))
        return replace(self, ticks=years if len(years) > 1 and not self.label else self.ticks)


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


# Colours that colour-blind readers can tell apart (Okabe and Ito's, then Paul Tol's).

INK = "#222222"
# A grey mark always stands for a value that is not identified, or a fit that is not usable.
MUTED = "#707070"
CAUTION = "#9a5b00"
OTHER_READING = "#7b2fbe"
RANGE_COLOUR = "#cdb4ec"
SET_APART = "#efefef"
QUIET_SHADE = "#e2f1ea"
WAVE_SHADE = "#fdeedb"
SKIPPED_SHADE = "#dfeaf7"
COLOURS = (
    *("#111111", "#e69f00", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#882255", "#999933", "#332288"),
)
# For ratios in a map: each class's upper end, and its colour. Neither end suggests good or bad.
RATIO_CLASSES = {
    0.5: "#7a6fb0",
    0.7: "#9d95c6",
    0.85: "#bfbadb",
    0.95: "#dfdeee",
    1.05: "#fbf7df",
    1.2: "#fee5c3",
    1.4: "#fdc988",
    2.0: "#f2a64b",
    math.inf: "#d9821a",
}


def level_colours(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """A colour for each exposure level. A dose count has the same one in every report."""
    numerators = sort_levels(numerator for numerator, _ in pairs)
    # The first colour is nearly black, so a denominator gets it.
    ordered = [*sort_levels(x for _, x in pairs if x not in numerators), *numerators]
    counts = all(level in map(str, range(len(COLOURS))) for level in ordered)
    places = map(int, ordered) if counts else range(len(ordered))
    return {
        level: COLOURS[place % len(COLOURS)] for level, place in zip(ordered, places, strict=True)
    }


# In points. A wide panel fills the page, and three usual ones share a row.
PANEL_WIDTH, FULL_WIDTH = 210, 640
SOLID: tuple[float, ...] = ()
DASHED = (3.5, 2.0)
DOTTED = (1.0, 1.8)
DASH_STYLES = (SOLID, DASHED, DOTTED, (6.0, 1.8, 1.0, 1.8))


@dataclass(frozen=True, eq=False)
class Line:
    """A NaN leaves a gap. Widths and dashes are in points."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    width: float = 1.3
    dashes: tuple[float, ...] = SOLID
    opacity: float = 1.0


@dataclass(frozen=True, eq=False)
class Dots:
    x: np.ndarray
    y: np.ndarray
    colour: str
    size: float = 4.5
    hollow: bool = False


@dataclass(frozen=True, eq=False)
class Ribbon:
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    colour: str
    opacity: float = 0.2


@dataclass(frozen=True)
class Shade:
    """A stretch of the x axis."""

    start: float
    stop: float
    colour: str


@dataclass(frozen=True)
class Boxes:
    """Rectangles of one colour, each as (left, bottom, right, top)."""

    boxes: Sequence[tuple[float, float, float, float]]
    colour: str


@dataclass(frozen=True)
class Words:
    """Text at a point. `align` is 0 for its left end, 0.5 for its middle and 1 for its right."""

    x: float
    y: float
    text: str
    colour: str = INK
    align: float = 0.5


Mark = Line | Dots | Ribbon | Shade | Boxes | Words
# A legend's entry: its text, and a mark in the style that it explains.
Key = tuple[str, Mark]


class Footer(NamedTuple):
    """A small table under the x axis. Each row has a name, and a text for each x in `at`."""

    at: tuple[int, ...]
    rows: tuple[tuple[str, tuple[str, ...]], ...]


class Column(NamedTuple):
    """A text for each row of a list, to the right of its marks. `width` is in points."""

    heading: str
    texts: Sequence[str]
    width: float


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. `note` stands by the title.

    `subject` is the stratum, the pair or both that it shows. `size` is its width and the height
    of its plotting area, in points. A list sets its own height, and long labels widen any panel.
    """

    title: str
    x: Scale
    y: Scale
    marks: Sequence[Mark]
    note: str = ""
    subject: tuple[str, ...] = ()
    footer: Footer | None = None
    size: tuple[int, int] = PANEL_WIDTH, 112
    columns: Sequence[Column] = ()

    @property
    def is_list(self) -> bool:
        """Its y axis runs downwards, and it grows with its rows."""
        return self.y.high < self.y.low

    @property
    def is_diagram(self) -> bool:
        """Whether it is a diagram: text and marks that fill the panel, without axes."""
        return not (self.x.ticks or self.y.ticks) and any(isinstance(x, Words) for x in self.marks)


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels that share a legend. `name` is their file's name, and `heading` its first line."""

    name: str
    title: str
    heading: str
    caption: str
    keys: Sequence[Key]
    panels: Sequence[Panel]

    @property
    def words(self) -> str:
        """All of its text that may come from the input."""
        labels = [name for panel in self.panels for _, name in panel.y.ticks]
        labels += [name for panel in self.panels if panel.footer for name, _ in panel.footer.rows]
        labels += [x.text for panel in self.panels for x in panel.marks if isinstance(x, Words)]
        labels += [text for panel in self.panels for x in panel.columns for text in x.texts]
        titles = [panel.title + panel.y.label for panel in self.panels]
        return "".join([self.heading, *titles, *labels, *(name for name, _ in self.keys)])


def gapped(*columns: np.ndarray) -> np.ndarray:
    """Coordinates for a `Line` of separate strokes, each through one row of the columns."""
    coordinates = np.full((len(columns[0]), len(columns) + 1), np.nan)
    for index, column in enumerate(columns):
        coordinates[:, index] = column
    return coordinates.ravel()
