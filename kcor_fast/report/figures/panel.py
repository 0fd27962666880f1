"""Figures as plain data, which can go to another process or onto a user's axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .scales import Scale

PANEL_WIDTH = 232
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
    """A stretch of the x axis, or with `across` of the y axis."""

    start: float
    stop: float
    colour: str
    across: bool = False


@dataclass(frozen=True)
class Boxes:
    """Rectangles of one colour, each as (left, bottom, right, top)."""

    boxes: Sequence[tuple[float, float, float, float]]
    colour: str


@dataclass(frozen=True)
class Words:
    """Text that is centred on a point."""

    x: float
    y: float
    text: str
    colour: str


Mark = Line | Dots | Ribbon | Shade | Boxes | Words
# A legend's entry: its text, and a mark in the style that it explains.
Key = tuple[str, Mark]


class Footer(NamedTuple):
    """A small table under the x axis. Each row has a name, and a text for each x in `at`."""

    at: tuple[int, ...]
    rows: tuple[tuple[str, tuple[str, ...]], ...]


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. `note` stands by the title, `remarks` opposite the y axis's labels.

    `subject` is the stratum, the pair or both that it shows. `size` is its width and the height
    of its plotting area, in points; a list sets its own.
    """

    title: str
    x: Scale
    y: Scale
    marks: Sequence[Mark]
    note: str = ""
    remarks: Sequence[str] = ()
    subject: tuple[str, ...] = ()
    footer: Footer | None = None
    size: tuple[int, int] = PANEL_WIDTH, 112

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
    note: str = ""

    @property
    def words(self) -> str:
        """All of its text that may come from the input."""
        labels = [name for panel in self.panels for _, name in panel.y.ticks]
        labels += [name for panel in self.panels if panel.footer for name, _ in panel.footer.rows]
        labels += [x.text for panel in self.panels for x in panel.marks if isinstance(x, Words)]
        titles = [panel.title + panel.y.label for panel in self.panels]
        return "".join([self.heading, *titles, *labels, *(name for name, _ in self.keys)])


def gapped(*columns: np.ndarray) -> np.ndarray:
    """Coordinates for a `Line` of separate strokes, each through one row of the columns."""
    coordinates = np.full((len(columns[0]), len(columns) + 1), np.nan)
    for index, column in enumerate(columns):
        coordinates[:, index] = column
    return coordinates.ravel()
