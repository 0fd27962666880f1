"""Figures as plain data, which can go to another process or onto a user's axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .scales import Scale

SOLID: tuple[float, ...] = ()
DASHED = (3.5, 2.0)
DASH_STYLES = (SOLID, DASHED, (1.0, 1.8), (6.0, 1.8, 1.0, 1.8))
RIBBON_OPACITY = 0.2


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


@dataclass(frozen=True)
class Shade:
    """A stretch of the x axis, or with `across` of the y axis."""

    start: float
    stop: float
    colour: str
    across: bool = False


Mark = Line | Dots | Ribbon | Shade
# A legend's entry: its text, and a mark in the style that it explains.
Key = tuple[str, Mark]


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. `note` stands by the title, `remarks` opposite the y axis's labels.

    A y axis that runs downwards is a list, and the panel grows with its rows.
    """

    title: str
    x: Scale
    y: Scale
    marks: Sequence[Mark]
    note: str = ""
    remarks: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels that share a legend. `name` is safe in a file name; `heading` tops that file."""

    name: str
    title: str
    heading: str
    caption: str
    keys: Sequence[Key]
    panels: Sequence[Panel]
    note: str = ""


def gapped(*columns: np.ndarray) -> np.ndarray:
    """Coordinates for a `Line` of separate strokes, each through one row of the columns."""
    return np.column_stack([*columns, np.full(len(columns[0]), np.nan)]).ravel()
