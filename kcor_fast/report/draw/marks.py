"""Pieces that several charts share, and the forest plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ...cohorts.table import IDENTIFIED, POOLED
from ...results.columns import RANGE, WIDE
from ..view import Record, View, contrast_heading
from .painter import width_of
from .panel import (
    DASHED,
    FULL_WIDTH,
    INK,
    MUTED,
    PANEL_WIDTH,
    QUIET_SHADE,
    RANGE_COLOUR,
    RATIO_CLASSES,
    SOLID,
    WAVE_SHADE,
    Boxes,
    Chart,
    Column,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    Scale,
    Shade,
    finite,
    gapped,
    ratio_scale,
    row_scale,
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


def step_chart(
    rows: pl.DataFrame, name: str, title: str, caption: str, keys: list[Key], panels: list[Panel]
) -> Chart:
    """A chart of a step's rows of one enrollment, whose file is named like those of a run."""
    if len(rows) and (enrollment := rows["enrollment"][0]):
        name = f"{enrollment}_{name}"
    heading = f"{title}. {contrast_heading(rows)}" if len(rows) else title
    return Chart(name, title, heading, caption, keys, panels)


def weeks(view: View, width: int = PANEL_WIDTH) -> Scale:
    return week_scale(view.origin, view.described["weeks"], 12 if width == FULL_WIDTH else 6)


def shared_width(panels: int, height: int) -> tuple[int, int]:
    """The size of a lone panel, which fills the page, or of several, which go two to a row."""
    return (FULL_WIDTH, height) if panels == 1 else (FULL_WIDTH // 2 - 4, min(height, 150))


def filling(panels: list[Panel]) -> list[Panel]:
    """Too few panels for a row are widened."""
    size = shared_width(len(panels), 140)
    return panels if panels[2:] else [replace(panel, size=size) for panel in panels]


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
    return Line(np.array([x.low, x.high]), np.full(2, y), INK, 0.5)


def upright_line(x: float, y: Scale) -> Line:
    return Line(np.full(2, float(x)), np.array([y.low, y.high]), INK, 0.5)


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


def range_key() -> Key:
    return "robust range", Boxes([(0, 0.15, 1, 0.85)], RANGE_COLOUR)


def _diamonds(estimate: np.ndarray, at: np.ndarray, colour: str, half: float = 0.36) -> Ribbon:
    """`estimate` is [value|lower|upper, row]."""
    x = gapped(estimate[1], estimate[0], estimate[2])
    return Ribbon(x, gapped(at, at - half, at), gapped(at, at + half, at), colour, 1)


class Entry(NamedTuple):
    """A row of a forest plot. `cells` has its text under each column's heading.

    `estimate` is the value and its limits, and `outer` has limits for a dashed stroke.
    A summary of other rows is drawn as a diamond.
    """

    label: str
    cells: Mapping[str, str]
    estimate: Sequence[float | None]
    is_identified: bool
    is_summary: bool = False
    robust_range: Sequence[float | None] = (None, None)
    outer: Sequence[float | None] = (None, None)


def entry(
    row: Record,
    label: str,
    cells: Mapping[str, Callable[[Record], str]],
    limits: Sequence[str] = WIDE,
    outer: Sequence[str] = ("", ""),
) -> Entry:
    """A contrast's row. `label`, `limits` and `outer` name its columns."""
    return Entry(
        row[label],
        {heading: text(row) for heading, text in cells.items()},
        [row[name] for name in ("kcor", *limits)],
        row["verdict"] == IDENTIFIED,
        label == "stratum" and row[label] == POOLED,
        [row.get(name) for name in RANGE],
        [row.get(name) for name in outer],
    )


def forest(
    parts: Sequence[tuple[str, Sequence[Entry]]], interval_name: str, outer_name: str = ""
) -> tuple[list[Key], list[Panel]]:
    """A panel for each title, on one scale, and a legend of the marks that they have."""
    if not (every := [entry for _, entries in parts for entry in entries]):
        return [], []
    values = _numbers(every)
    x = ratio_axis(values[0], values[1:], "KCOR", 5, room=2)
    widths = {
        heading: max(map(width_of, [heading, *(each.cells.get(heading, "") for each in every)]))
        for heading in dict.fromkeys(heading for each in every for heading in each.cells)
    }
    is_drawn = ~np.isnan(values).all(axis=1)
    is_wider = is_drawn[5] and not np.array_equal(values[5:], values[1:3], equal_nan=True)
    passed = {each.is_identified for each in every if each.estimate[0]}
    summaries = [each.is_identified for each in every if each.is_summary and each.estimate[1]]
    diamond = _diamonds(np.c_[[0.5, 0.1, 0.9]], _MIDDLE, INK if any(summaries) else MUTED, 0.5)
    keys = [
        (True in passed, dot_key("identified", INK, 5.5)),
        (False in passed, dot_key("not identified or unchecked", MUTED, 5.5, hollow=True)),
        (is_drawn[1], line_key(interval_name, INK if True in passed else MUTED, 1.1)),
        (bool(summaries), ("summary, with its interval", diamond)),
        (is_drawn[3], range_key()),
        (is_wider, line_key(outer_name, INK, 0.8, DASHED)),
    ]
    panels = [_forest_panel(title, entries, x, widths) for title, entries in parts]
    return [key for is_used, key in keys if is_used], panels


def _numbers(entries: Sequence[Entry]) -> np.ndarray:
    """[number, row]. A limit of 0 stays, so that its stroke reaches the edge."""
    values = np.array([[*x.estimate, *x.robust_range, *x.outer] for x in entries], float).T
    values[0] = positive(values[0])
    return values


def _forest_panel(
    title: str, entries: Sequence[Entry], x: Scale, widths: Mapping[str, float]
) -> Panel:
    y, at = row_scale([each.label for each in entries]), np.arange(len(entries), dtype=float)
    values = _numbers(entries).clip(x.low, x.high)
    passed = np.array([each.is_identified for each in entries])
    is_diamond = np.array([each.is_summary for each in entries]) & ~np.isnan(values[1])
    ranges = zip(values[3], at - 0.25, values[4], at + 0.25, strict=True)
    boxes = [box for box in ranges if box[0] > 0]
    drawn: list[Mark] = [Boxes(boxes, RANGE_COLOUR)] if boxes else []
    drawn += [upright_line(1, y), Line(gapped(*values[5:]), gapped(at, at), INK, 0.8, DASHED)]
    for chosen, colour in ((passed, INK), (~passed, MUTED)):
        dots, diamonds = chosen & ~is_diamond, chosen & is_diamond
        drawn += [
            bars(values[1, dots], values[2, dots], at[dots], colour, 1.1),
            Dots(values[0, dots], at[dots], colour, 5.5, hollow=colour == MUTED),
            _diamonds(values[:3, diamonds], at[diamonds], colour),
        ]
    columns = [
        Column(heading, [each.cells.get(heading, "") for each in entries], width)
        for heading, width in widths.items()
    ]
    return Panel(title, x, y, drawn, size=(FULL_WIDTH, 0), columns=columns)
