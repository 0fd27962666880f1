"""Charts as compact SVG, for pages and files. Text stays text, in any script that a browser has."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..document import printable
from .painter import KEY_HEIGHT, SMALL, Box, FileLayout, Font, Painter, frame_of, key_width
from .panel import INK, Chart, Line, Panel

# Coordinates are relative, in quarters of a point, so most steps of a curve need one digit.
_UNITS = 4
_ANCHORS = {0: "", 0.5: ' text-anchor="middle"', 1: ' text-anchor="end"'}


class Picture(NamedTuple):
    """Screen readers get `description`."""

    svg: str
    description: str


def picture_of(chart: Chart, panel: Panel) -> Picture:
    frame = frame_of(panel)
    surface = _Svg(frame.width, frame.height)
    Painter(surface).panel(panel, frame)
    about = ", ".join(filter(None, [chart.title, panel.title, panel.note]))
    return Picture(surface.markup(), about)


def legend_of(chart: Chart) -> Iterator[Picture]:
    """A picture for each key, so that a page can wrap them."""
    for key in chart.keys:
        surface = _Svg(key_width(key), KEY_HEIGHT)
        Painter(surface).keys([key])
        yield Picture(surface.markup(), f"Legend: {key[0]}")


def save_svg(chart: Chart, path: Path) -> None:
    layout = FileLayout(chart)
    surface = _Svg(layout.width, layout.height)
    surface.boxes([(0, 0, layout.width, layout.height)], "#ffffff")
    layout.paint(surface)
    own = ' xmlns="http://www.w3.org/2000/svg" font-family="DejaVu Sans,Verdana,sans-serif"'
    path.write_text(surface.markup(own), "utf-8")


class _Svg:
    """A `painter.Surface`. Words are grouped by their style, and lie over everything else."""

    def __init__(self, width: int, height: int) -> None:
        self._width, self._height = width, height
        self._shapes: list[str] = []
        self._words: dict[str, list[str]] = defaultdict(list)

    def markup(self, attributes: str = "") -> str:
        width, height = self._width, self._height
        words = "".join(f"<g{style}>{''.join(texts)}</g>" for style, texts in self._words.items())
        return (
            f'<svg width="{width}pt" height="{height}pt" '
            f'viewBox="0 0 {_UNITS * width} {_UNITS * height}"{attributes}>'
            f'<g fill="none" stroke-linejoin="round" stroke-linecap="round">{"".join(self._shapes)}'
            f'</g><g fill="{INK}" font-size="{_UNITS * SMALL.size:g}">{words}</g></svg>'
        )

    @contextmanager
    def clipped(self, box: Box) -> Iterator[None]:
        # An inner svg cuts off what lies outside it, and unlike a clip path needs no id.
        x, y, width, height = _rectangle(box, self._height)
        self._shapes.append(
            f'<svg x="{x}" y="{y}" width="{width}" height="{height}" '
            f'viewBox="{x} {y} {width} {height}">'
        )
        yield
        self._shapes.append("</svg>")

    def stroke(self, x: np.ndarray, y: np.ndarray, style: Line) -> None:
        moves, known = self._moves(x, y)
        if not moves:
            return
        if 2 * len(known) == len(moves):
            template = "m" + "%d %d " * len(known)
        else:
            follows = np.concatenate([[False], known[:-1]])[known].tolist()
            template = "".join(["%d %d " if joined else "m%d %d " for joined in follows])
        self._path(template, moves, _pen(style.colour, style.width, style.dashes, style.opacity))

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, size: float) -> None:
        # Strokes without length but with round ends make one path of all the dots.
        moves, _ = self._moves(x, y)
        self._path("m%d %dh0" * (len(moves) // 2), moves, _pen(colour, size, (), 1))

    def fill(self, x: np.ndarray, y: np.ndarray, colour: str, opacity: float) -> None:
        moves, _ = self._moves(x, y)
        self._path("m" + "%d %d " * len(x), moves, f'fill="{colour}" opacity="{opacity:g}"')

    def boxes(self, boxes: Sequence[Box], colour: str) -> None:
        outlines = [_outline(box, self._height) for box in boxes]
        self._shapes.append(f'<path d="{"".join(outlines)}" fill="{colour}"/>')

    def text(
        self, x: float, y: float, text: str, font: Font, colour: str, align: float, upright: bool
    ) -> None:
        across, down = round(_UNITS * x), round(_UNITS * (self._height - y))
        if upright:
            across, down = -down, across
        element = f'<text x="{across}" y="{down}">{_escaped(text)}</text>'
        self._words[_lettering(font, colour, align, upright)].append(element)

    def _moves(self, x: np.ndarray, y: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
        """From each known point to the next, as x, y, x, y and so on; and which are known."""
        known = ~np.isnan(x + y)
        if not known.all():
            x, y = x[known], y[known]
        points = np.zeros(2 * len(x) + 2)
        points[2::2], points[3::2] = x, self._height - y
        whole = np.rint(_UNITS * points).astype(int)
        return tuple((whole[2:] - whole[:-2]).tolist()), known

    def _path(self, template: str, moves: tuple[int, ...], style: str) -> None:
        if moves:
            self._shapes.append(f'<path d="{(template % moves).replace(" -", "-")}" {style}/>')


def _rectangle(box: Box, height: int) -> tuple[int, int, int, int]:
    x1, x2 = round(_UNITS * box[0]), round(_UNITS * box[2])
    y1, y2 = round(_UNITS * (height - box[1])), round(_UNITS * (height - box[3]))
    return min(x1, x2), min(y1, y2), abs(x2 - x1), abs(y2 - y1)


# Shades and ticks recur from panel to panel.
@lru_cache(1024)
def _outline(box: Box, height: int) -> str:
    return "M{0} {1}h{2}v{3}h-{2}z".format(*_rectangle(box, height))


@lru_cache(4096)
def _escaped(text: str) -> str:
    return escape(printable(text), quote=False)


@lru_cache(256)
def _pen(colour: str, width: float, dashes: tuple[float, ...], opacity: float) -> str:
    style = f'stroke="{colour}" stroke-width="{_UNITS * width:g}"'
    if dashes:
        lengths = " ".join(f"{_UNITS * length:g}" for length in dashes)
        style += f' stroke-dasharray="{lengths}" stroke-linecap="butt"'
    return style + (f' opacity="{opacity:g}"' if opacity < 1 else "")


@lru_cache(256)
def _lettering(font: Font, colour: str, align: float, upright: bool) -> str:
    style = _ANCHORS[align]
    if font != SMALL:
        style += f' font-size="{_UNITS * font.size:g}" font-weight="{font.weight}"'
    if colour != INK:
        style += f' fill="{colour}"'
    return f'{style} transform="rotate(-90)"' if upright else style
