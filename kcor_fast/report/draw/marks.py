"""Pieces that several charts share."""

import numpy as np
from numpy.typing import ArrayLike

from ..view import View
from .panel import (
    MUTED,
    QUIET_SHADE,
    RATIO_CLASSES,
    SOLID,
    WAVE_SHADE,
    Boxes,
    Chart,
    Dots,
    Key,
    Line,
    Panel,
    Ribbon,
    Scale,
    Shade,
    finite,
    gapped,
    ratio_scale,
    week_scale,
)

_ENDS, _MIDDLE = np.array([0.0, 1.0]), np.array([0.5])


def chart(
    view: View, name: str, title: str, caption: str, keys: list[Key], panels: list[Panel]
) -> Chart:
    if view.enrollment is None:
        return Chart(name, title, title, caption, keys, panels)
    heading = f"Enrollment {view.enrollment}: {title}"
    return Chart(f"{view.enrollment}_{name}", title, heading, caption, keys, panels)


def weeks(view: View) -> Scale:
    return week_scale(view.origin, view.described["weeks"])


def shades(view: View) -> list[Shade]:
    spans = [(span, QUIET_SHADE) for span in view.described["quiet_windows"]]
    spans.append((view.described["wave"], WAVE_SHADE))
    return [Shade(span[0] - 0.5, span[1] + 0.5, colour) for span, colour in spans if span]


def shaded_weeks(t: np.ndarray, chosen: np.ndarray, colour: str) -> list[Shade]:
    """A shade over each run of the chosen weeks."""
    edges = t[0] + np.flatnonzero(np.diff(chosen, prepend=False, append=False)) - 0.5
    return [Shade(first, last, colour) for first, last in edges.reshape(-1, 2)]


def shade_keys(view: View) -> list[Key]:
    names = {QUIET_SHADE: "quiet window", WAVE_SHADE: "wave"}
    used = dict.fromkeys(shade.colour for shade in shades(view))
    return [(names[colour], Shade(0, 1, colour)) for colour in used]


def level_line(x: Scale, y: float) -> Line:
    return Line(np.array([x.low, x.high]), np.full(2, y), MUTED, 0.7)


def upright_line(x: float, y: Scale) -> Line:
    return Line(np.full(2, float(x)), np.array([y.low, y.high]), MUTED, 0.7)


def bars(lower: np.ndarray, upper: np.ndarray, at: np.ndarray, colour: str, width: float) -> Line:
    """A stroke from each lower to each upper limit, in the rows `at` of a list."""
    return Line(gapped(lower, upper), gapped(at, at), colour, width)


def positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def ratio_axis(
    estimates: ArrayLike, limits: ArrayLike, label: str, most: int = 6, room: float = 1.6
) -> Scale:
    """A log axis that holds the estimates. Limits may widen it by the factor `room`, no more."""
    known = finite(estimates, 1)
    known = known[known > 0]
    low, high = known.min(), known.max()
    others = finite(limits, 1)
    ends = min(low, max(others.min(), low / room)), max(high, min(others.max(), high * room))
    return ratio_scale(ends, label, most)


def ratio_map(values: np.ndarray, x_edges: np.ndarray, y_edges: np.ndarray) -> list[Boxes]:
    """Boxes that colour ratios [x, y] by class. Neighbours of one class along y are joined."""
    classes = np.where(values > 0, np.searchsorted(list(RATIO_CLASSES), values), -1)
    padded = np.pad(classes, ((0, 0), (1, 1)), constant_values=-2)
    columns, rows = (each.tolist() for each in np.nonzero(padded[:, 1:] != padded[:, :-1]))
    xs, ys = x_edges.tolist(), y_edges.tolist()
    boxes: list[list[tuple[float, float, float, float]]] = [[] for _ in RATIO_CLASSES]
    for column, start, stop in zip(columns, rows, rows[1:], strict=False):
        if start < stop and (which := classes[column, start]) >= 0:
            boxes[which].append((xs[column], ys[start], xs[column + 1], ys[stop]))
    return [Boxes(own, x) for own, x in zip(boxes, RATIO_CLASSES.values(), strict=True) if own]


def ratio_map_keys() -> list[Key]:
    ends = [f"{end:g}" for end in RATIO_CLASSES][:-1]
    names = [f"KCOR under {ends[0]}", *(f"to {end}" for end in ends[1:]), f"over {ends[-1]}"]
    return [(name, Shade(0, 1, x)) for name, x in zip(names, RATIO_CLASSES.values(), strict=True)]


def ribbon_key(name: str, colour: str, opacity: float = 0.2) -> Key:
    return name, Ribbon(_ENDS, np.zeros(2), np.ones(2), colour, opacity)


def line_key(name: str, colour: str, width: float = 1.3, dashes: tuple[float, ...] = SOLID) -> Key:
    return name, Line(_ENDS, np.full(2, 0.5), colour, width, dashes)


def dot_key(name: str, colour: str, size: float = 4.5, hollow: bool = False) -> Key:
    return name, Dots(_MIDDLE, _MIDDLE, colour, size, hollow)


def cohort_keys(view: View) -> list[Key]:
    return [line_key(view.cohort_name(level), view.colours[level], 2.5) for level in view.levels]
