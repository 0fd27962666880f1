"""Laying out panels and legends, and drawing them on any surface.

A plotting library spends most of its time on axes, ticks and text layout. A panel's ticks are
already known, so a surface only has to draw paths and text.

Lengths are in points, and y runs upwards.
"""

import math
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from .panel import (
    CAUTION,
    INK,
    Boxes,
    Chart,
    Dots,
    Footer,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    Scale,
    Shade,
    Words,
)

# The size of text is estimated, so that a layout needs no drawing library. Widths are in ems of
# DejaVu Sans, which is wider than most fonts that a browser would take in its place.
_CLASSES = {
    0.32: " ',./:;IJ\\fijl|",
    0.41: "!()-[]rt",
    0.54: '"*?_`csz',
    0.78: "ABCDGHKNOQRUVXZ&",
    0.86: "#+<=>M^w~−×",
    1.0: "%@Wm…",
}
_WIDTHS = {letter: width for width, letters in _CLASSES.items() for letter in letters}
_USUAL_WIDTH, _BOLD_WIDTH = 0.64, 1.14


class Font(NamedTuple):
    size: float
    weight: str = "normal"


SMALL, BOLD, HEADING = Font(7.5), Font(8.5, "bold"), Font(11, "bold")


@lru_cache(4096)
def width_of(text: str, font: Font = SMALL) -> float:
    """The estimated width of the text, in points."""
    ems = sum(
        1.0 if unicodedata.east_asian_width(letter) in "WF" else _WIDTHS.get(letter, _USUAL_WIDTH)
        for letter in text
    )
    return ems * font.size * (_BOLD_WIDTH if font.weight == "bold" else 1)


def fitted(text: str, room: float, font: Font = SMALL) -> str:
    """Shorten the text in its middle until it fits. Strata's names may differ at either end."""
    kept, shown = len(text) // 2, text
    while kept > 1 and (width := width_of(shown, font)) > room:
        kept = max(min(int(kept * room / width), kept - 1), 1)
        shown = f"{text[:kept]}…{text[-kept:]}"
    return shown


def broken(text: str, room: float, font: Font = SMALL) -> list[str]:
    """The text on up to three lines. Only what does not fit then is shortened."""
    lines: list[str] = []
    for word in text.split():
        if lines and (len(lines) == 3 or width_of(f"{lines[-1]} {word}", font) <= room):
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return [fitted(line, room, font) for line in lines]


KEY_HEIGHT = 13
_ROW_HEIGHT, _LINE_HEIGHT = 14, 11
_TICK, _GAP, _COLUMN_GAP, _NARROWEST_PLOT = 2.5, 5, 12, 150
_SAMPLE_WIDTH, _RIBBON_CORNERS = 18, 150
# Only a name from the input can be longer than this, and is then shortened.
_LONGEST_LABEL = 260
_FILE_WIDTH, _FILE_MARGIN, _HEADING_HEIGHT, _ROW_GAP = 660, 8, 16, 4

Box = tuple[float, float, float, float]  # left, bottom, right, top


class Surface(Protocol):
    def clipped(self, box: Box) -> AbstractContextManager[None]: ...

    def stroke(self, x: np.ndarray, y: np.ndarray, style: Line) -> None:
        """A NaN leaves a gap."""

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, size: float) -> None: ...

    def fill(self, x: np.ndarray, y: np.ndarray, colour: str, opacity: float) -> None: ...

    def boxes(self, boxes: Sequence[Box], colour: str) -> None: ...

    def text(
        self, x: float, y: float, text: str, font: Font, colour: str, align: float, upright: bool
    ) -> None:
        """`y` is the baseline. `align` is 0 for the left end, 0.5 for the middle, 1 the right."""


class Frame(NamedTuple):
    """A panel's size, and the place of its plotting area."""

    width: int
    height: int
    left: float
    bottom: float
    right: float
    top: float


def frame_of(panel: Panel) -> Frame:
    if panel.is_diagram:
        return Frame(*panel.size, 0, 0, *panel.size)
    labels = min(max((width_of(name) for _, name in panel.y.ticks), default=0), _LONGEST_LABEL)
    left = round(max(labels, 22) + _GAP + (12 if panel.y.label else 2))
    right = round(sum(each.width + _COLUMN_GAP for each in panel.columns) + 2 * _GAP)
    bottom = 28 if panel.x.label else 16
    if panel.footer:
        names = min(max(width_of(name) for name, _ in panel.footer.rows), _LONGEST_LABEL)
        left, bottom = max(left, round(names + _GAP + 2)), bottom + _footer_height(panel)
    width, plot_height = max(panel.size[0], left + right + _NARROWEST_PLOT), panel.size[1]
    if panel.is_list:
        plot_height = _ROW_HEIGHT * max(len(panel.y.ticks), 2)
    top = bottom + plot_height
    above = _LINE_HEIGHT * max(len(_title_lines(panel, width, right)), 1) + _GAP + 2
    return Frame(width, top + above, left, bottom, width - right, top)


def _title_lines(panel: Panel, width: float, right: float) -> list[str]:
    """The last line leaves room for the note, and for the headings of columns."""
    room = width - (right if panel.columns else 2 * _GAP)
    lines = broken(panel.title, room, BOLD)
    is_full = lines and panel.note and width_of(lines[-1], BOLD) + width_of(panel.note) > room - 8
    return [*lines, ""] if is_full else lines


def _footer_height(panel: Panel) -> int:
    return _LINE_HEIGHT * len(panel.footer.rows) + 3 if panel.footer else 0


def key_width(key: Key) -> int:
    return round(_SAMPLE_WIDTH + 2 * _GAP + min(width_of(key[0]), 2 * _LONGEST_LABEL))


def key_rows(keys: Sequence[Key], width: float) -> list[list[Key]]:
    """A legend, broken into rows of at most that width."""
    rows: list[list[Key]] = []
    for key in keys:
        if not rows or sum(map(key_width, [*rows[-1], key])) > width:
            rows.append([])
        rows[-1].append(key)
    return rows


class FileLayout:
    """A chart as one picture, for a file: its heading, its legend and a grid of its panels."""

    def __init__(self, chart: Chart) -> None:
        # Each row of the grid, with the size of its cells. Lists and curves get rows of their own.
        self._rows: list[tuple[int, int, list[Panel]]] = []
        for _, run in groupby(chart.panels, lambda panel: panel.is_list):
            panels = list(run)
            width = max(frame_of(panel).width for panel in panels)
            columns = max(_FILE_WIDTH // width, 1)
            for row in (panels[x : x + columns] for x in range(0, len(panels), columns)):
                self._rows.append((width, max(frame_of(x).height for x in row) + _ROW_GAP, row))
        self._room = max(460, *(width * len(panels) for width, _, panels in self._rows))
        self._keys = key_rows(chart.keys, self._room)
        self._heading = broken(chart.heading, self._room, HEADING)
        above = _HEADING_HEIGHT * len(self._heading) + _GAP + KEY_HEIGHT * len(self._keys)
        self.width = self._room + 2 * _FILE_MARGIN
        self.height = above + sum(height for _, height, _ in self._rows) + 2 * _FILE_MARGIN

    def paint(self, surface: Surface) -> None:
        top = self.height - _FILE_MARGIN
        for line in self._heading:
            Painter(surface, _FILE_MARGIN, top).text(0, -HEADING.size, line, HEADING)
            top -= _HEADING_HEIGHT
        top -= _GAP
        for keys in self._keys:
            top -= KEY_HEIGHT
            Painter(surface, _FILE_MARGIN, top).keys(keys)
        for width, height, panels in self._rows:
            top -= height
            for column, panel in enumerate(panels):
                Painter(surface, _FILE_MARGIN + column * width, top).panel(panel, frame_of(panel))


class _Axis:
    """From a scale's values to places between `start` and `stop`."""

    def __init__(self, scale: Scale, start: float, stop: float) -> None:
        self.start, self.stop, self._log = start, stop, scale.log
        low, high = (math.log(x) if scale.log else x for x in (scale.low, scale.high))
        self._slope = (stop - start) / (high - low)
        self._shift = start - self._slope * low

    def position(self, value: float) -> float:
        return self._shift + self._slope * (math.log(value) if self._log else value)

    def positions(self, values: np.ndarray) -> np.ndarray:
        if self._log:
            values = np.log(np.maximum(values, 1e-300))
        # Points far outside the panel are clipped, since renderers fail on huge coordinates.
        return np.minimum(np.maximum(self._shift + self._slope * values, -2000), 20000)


class Painter:
    """Draws with the origin at (`left`, `bottom`) of the surface."""

    def __init__(self, surface: Surface, left: float = 0, bottom: float = 0) -> None:
        self._surface, self._left, self._bottom = surface, left, bottom

    def panel(self, panel: Panel, frame: Frame) -> None:
        x = _Axis(panel.x, self._left + frame.left, self._left + frame.right)
        y = _Axis(panel.y, self._bottom + frame.bottom, self._bottom + frame.top)
        with self._surface.clipped((x.start, y.start, x.stop, y.stop)):
            for mark in panel.marks:
                self._mark(mark, x, y)
        if panel.is_diagram:
            return
        self._axes(panel, x, y)
        lines = _title_lines(panel, frame.width, frame.width - frame.right)
        # A long title is first moved to the left, and only then broken.
        taken = max((width_of(line, BOLD) for line in lines), default=0) + width_of(panel.note)
        start = 2 if panel.is_list else max(min(frame.left, frame.right - taken - 2 * _GAP), 2)
        for number, line in enumerate(reversed(lines)):
            self.text(start, frame.top + _GAP + number * _LINE_HEIGHT, line, BOLD)
        self.text(frame.right, frame.top + _GAP, panel.note, colour=CAUTION, align=1)
        middle, baseline = (frame.left + frame.right) / 2, _footer_height(panel) + 4
        self.text(middle, baseline, panel.x.label, align=0.5)
        label, beside = fitted(panel.y.label, frame.top - frame.bottom + 4 * _GAP), 8
        if panel.footer:
            self._footer(panel.footer, x)
            beside += round(frame.left - frame_of(replace(panel, footer=None)).left)
        middle = (frame.bottom + frame.top) / 2
        self.text(beside, middle, label, align=0.5, upright=True)

    def keys(self, keys: Sequence[Key]) -> None:
        """One row of a legend. A sample's coordinates run from 0 to 1."""
        unit, left = Scale(0, 1, ()), 0
        y = _Axis(unit, self._bottom + 2, self._bottom + KEY_HEIGHT - 2)
        for key in keys:
            start = self._left + left
            self._mark(key[1], _Axis(unit, start + 1, start + _SAMPLE_WIDTH), y)
            self.text(left + _SAMPLE_WIDTH + 4, 4, fitted(key[0], 2 * _LONGEST_LABEL))
            left += key_width(key)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        font: Font = SMALL,
        colour: str = INK,
        align: float = 0,
        upright: bool = False,
    ) -> None:
        if text:
            self._surface.text(self._left + x, self._bottom + y, text, font, colour, align, upright)

    def _footer(self, footer: Footer, x: _Axis) -> None:
        """A column is centred on its place, or as near as it can be within the axis."""
        columns = zip(*(texts for _, texts in footer.rows), strict=True)
        halves = [max(map(width_of, column)) / 2 for column in columns]
        centres = [
            min(max(x.position(at), x.start + half), x.stop + _GAP - half)
            for at, half in zip(footer.at, halves, strict=True)
        ]
        write = self._surface.text
        for number, (name, texts) in enumerate(footer.rows):
            y = self._bottom + _LINE_HEIGHT * (len(footer.rows) - number - 1) + 4
            write(x.start - _GAP, y, fitted(name, _LONGEST_LABEL), SMALL, INK, 1, False)
            end = -math.inf
            for centre, half, text in zip(centres, halves, texts, strict=True):
                if centre - half > end + 2:  # otherwise it would run into the column before
                    write(centre, y, text, SMALL, INK, 0.5, False)
                    end = centre + half

    def _axes(self, panel: Panel, x: _Axis, y: _Axis) -> None:
        left, bottom, write = x.start, y.start, self._surface.text
        rules = [(left, bottom - 0.5, x.stop, bottom)]
        if not panel.is_list:
            rules.append((left - 0.25, bottom, left + 0.25, y.stop))
            rules += [
                (left - _TICK, y.position(at) - 0.25, left, y.position(at) + 0.25)
                for at, _ in panel.y.ticks
            ]
        for value, name in panel.x.ticks:
            at = x.position(value)
            rules.append((at - 0.25, bottom - _TICK, at + 0.25, bottom))
            write(at, bottom - 11, name, SMALL, INK, 0.5, False)
        rows = [y.position(value) - 2.7 for value, _ in panel.y.ticks]
        start, align = (self._left + 2, 0) if panel.is_list else (left - _GAP, 1)
        for at, (_, name) in zip(rows, panel.y.ticks, strict=True):
            write(start, at, fitted(name, _LONGEST_LABEL), SMALL, INK, align, False)
        start = x.stop + _COLUMN_GAP
        for heading, texts, width in panel.columns:
            for at, text in zip([y.stop + _GAP, *rows], [heading, *texts], strict=True):
                if text:
                    write(start, at, text, SMALL, INK, 0, False)
            start += width + _COLUMN_GAP
        if panel.columns:
            rules.append((self._left + 2, y.stop, start - _GAP, y.stop + 0.5))
        self._surface.boxes(rules, INK)

    def _mark(self, mark: Mark, x: _Axis, y: _Axis) -> None:
        surface = self._surface
        match mark:
            case Line():
                surface.stroke(x.positions(mark.x), y.positions(mark.y), mark)
            case Shade(start, stop, colour):
                surface.boxes([(x.position(start), y.start, x.position(stop), y.stop)], colour)
            case Ribbon():
                outlines = _outlines(
                    x.positions(mark.x), y.positions(mark.lower), y.positions(mark.upper)
                )
                for outline in outlines:
                    surface.fill(*outline, mark.colour, mark.opacity)
            case Dots():
                centres = x.positions(mark.x), y.positions(mark.y)
                surface.dots(*centres, mark.colour, mark.size)
                if mark.hollow:
                    surface.dots(*centres, "#ffffff", mark.size - 1.8)
            case Boxes(boxes, colour):
                placed = [
                    (x.position(a), y.position(b), x.position(c), y.position(d))
                    for a, b, c, d in boxes
                ]
                surface.boxes(placed, colour)
            case Words(at_x, at_y, text, colour, align):
                surface.text(
                    x.position(at_x), y.position(at_y) - 2.7, text, SMALL, colour, align, False
                )


def _outlines(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The outline of each stretch in which both limits are known."""
    known = np.concatenate([[False], ~np.isnan(lower + upper), [False]])
    for start, stop in np.flatnonzero(known[1:] != known[:-1]).reshape(-1, 2).tolist():
        kept = _thinned(start, stop)
        back = kept[::-1]
        yield np.concatenate([x[kept], x[back]]), np.concatenate([lower[kept], upper[back]])


@lru_cache
def _thinned(start: int, stop: int) -> np.ndarray:
    """A pale ribbon's edge needs a corner only every few points of the panel's width."""
    return np.linspace(start, stop - 1, min(stop - start, _RIBBON_CORNERS)).round().astype(int)
