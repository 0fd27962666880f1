"""Drawing panels straight onto a matplotlib renderer.

Nearly all the time of an ordinary small figure goes into building axes, ticks and text layout. A
panel's ticks are already known, so this asks the renderer for its paths and words and no more.
"""

from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgba
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, Bbox

from .palette import CAUTION, INK, MUTED
from .panel import RIBBON_OPACITY, Dots, Key, Line, Mark, Panel, Ribbon, Shade, gapped
from .scales import Scale
from .style import printable

# Lengths are in points.
KEY_HEIGHT = 13
_PANEL_WIDTH, _PLOT_HEIGHT, _ROW_HEIGHT = 232, 112, 13
_TOP, _TICK, _GAP = 17, 2.5, 5
_SAMPLE_WIDTH = 18
_LONGEST_LABEL = 150


class Font(NamedTuple):
    size: float
    weight: str = "normal"


SMALL, BOLD, HEADING = Font(7.5), Font(8.5, "bold"), Font(11, "bold")


class Frame(NamedTuple):
    """A panel's size, and the place of its plotting area."""

    width: int
    height: int
    left: float
    bottom: float
    right: float
    top: float


def frame_of(panel: Panel) -> Frame:
    labels = min(max((width_of(name) for _, name in panel.y.ticks), default=0), _LONGEST_LABEL)
    left = round(max(labels, 22) + _GAP + (12 if panel.y.label else 2))
    right = round(max(map(width_of, panel.remarks), default=0) + 2 * _GAP)
    bottom = 26 if panel.x.label else 16
    width, plot_height = _PANEL_WIDTH, _PLOT_HEIGHT
    if panel.y.high < panel.y.low:
        width, plot_height = max(300, left + right + 120), _ROW_HEIGHT * max(len(panel.y.ticks), 2)
    top = bottom + plot_height
    return Frame(width, top + _TOP, left, bottom, width - right, top)


def key_width(key: Key) -> int:
    return round(_SAMPLE_WIDTH + 2 * _GAP + width_of(_fitted(key[0], 300, SMALL)))


@lru_cache(4096)
def width_of(text: str, font: Font = SMALL) -> float:
    return text_to_path.get_text_width_height_descent(printable(text), _properties(font), False)[0]


def lacks_glyphs(text: str) -> bool:
    font = get_font(findfont(_properties(SMALL)))
    return not all(font.get_char_index(ord(letter)) for letter in printable(text))


@lru_cache(4096)
def _outline(text: str, font: Font) -> Path:
    vertices, codes = text_to_path.get_text_path(_properties(font), printable(text))
    return Path(np.reshape(vertices, (-1, 2)) * font.size / text_to_path.FONT_SCALE, codes)


@lru_cache
def _properties(font: Font) -> FontProperties:
    return FontProperties(family=["DejaVu Sans"], size=font.size, weight=font.weight)


def _fitted(text: str, room: float, font: Font) -> str:
    """The text, less as much of its middle as it takes: both ends tell strata apart."""
    if (width := width_of(text, font)) <= room:
        return text
    kept = max(int(len(text) * room / width) // 2 - 1, 1)
    return f"{text[:kept]}…{text[-kept:]}"


class Painter:
    """Draws with the origin at (`left`, `bottom`), in points from the canvas's lower left."""

    def __init__(self, renderer: RendererBase, left: float = 0, bottom: float = 0) -> None:
        self._renderer, self._left, self._bottom = renderer, left, bottom
        self._scale = cast(float, renderer.points_to_pixels(1.0))
        self._transform = Affine2D().translate(left, bottom).scale(self._scale)
        self._clip: Bbox | None = None

    def panel(self, panel: Panel) -> None:
        frame = frame_of(panel)
        _, _, left, bottom, right, top = frame
        self._clip = Bbox(self._transform.transform([[left, bottom], [right, top]]))
        for mark in panel.marks:
            self._mark(mark, panel.x, panel.y, frame)
        self._clip = None
        self._axes(panel, frame)
        room = frame.width - left - (width_of(panel.note) + 3 * _GAP if panel.note else _GAP)
        self.text(left, top + _GAP, _fitted(panel.title, room, BOLD), BOLD)
        self.text(frame.width - 2 * _GAP, top + _GAP, panel.note, colour=CAUTION, align=1)

    def key(self, key: Key) -> None:
        """The sample's coordinates run from 0 to 1."""
        unit = Scale(0, 1, ())
        self._mark(key[1], unit, unit, Frame(0, 0, 1, 2, _SAMPLE_WIDTH, KEY_HEIGHT - 2))
        self.text(_SAMPLE_WIDTH + 4, 4, _fitted(key[0], 300, SMALL))

    def text(
        self,
        x: float,
        y: float,
        text: str,
        font: Font = SMALL,
        colour: str = INK,
        align: float = 0,
        angle: float = 0,
    ) -> None:
        """`y` is the baseline. `align` is 0 for the left end, 0.5 for the middle, 1 the right."""
        if not text:
            return
        shift = align and align * width_of(text, font)
        x, y = (x, y - shift) if angle else (x - shift, y)
        x, y = round(x + self._left, 1) * self._scale, round(y + self._bottom, 1) * self._scale
        pen = self._pen(0)
        pen.set_foreground(colour)
        if isinstance(self._renderer, RendererAgg):
            # In pixels, filling a kept outline is ten times as fast as setting the text again.
            place = Affine2D().scale(self._scale).rotate_deg(angle).translate(x, y)
            self._renderer.draw_path(pen, _outline(text, font), place, to_rgba(colour))
        else:
            y = self._renderer.get_canvas_width_height()[1] - y if self._renderer.flipy() else y
            self._renderer.draw_text(pen, x, y, printable(text), _properties(font), angle)
        pen.restore()

    def _axes(self, panel: Panel, frame: Frame) -> None:
        _, _, left, bottom, right, top = frame
        xs = _placed(np.array([at for at, _ in panel.x.ticks]), panel.x, left, right)
        ys = _placed(np.array([at for at, _ in panel.y.ticks]), panel.y, bottom, top)
        strokes = [(left, bottom, left, top), (left, bottom, right, bottom)]
        strokes += [(x, bottom, x, bottom - _TICK) for x in xs]
        strokes += [(left, y, left - _TICK, y) for y in ys]
        x1, y1, x2, y2 = np.array(strokes).T
        self._stroke(gapped(x1, x2), gapped(y1, y2), MUTED, 0.6)
        for x, (_, name) in zip(xs.tolist(), panel.x.ticks, strict=True):
            self.text(x, bottom - 11, name, align=0.5)
        for y, (_, name) in zip(ys.tolist(), panel.y.ticks, strict=True):
            self.text(left - _GAP, y - 2.7, _fitted(name, _LONGEST_LABEL, SMALL), align=1)
        for y, remark in zip(ys.tolist(), panel.remarks, strict=False):
            self.text(right + _GAP, y - 2.7, remark)
        self.text((left + right) / 2, 4, panel.x.label, colour=MUTED, align=0.5)
        self.text(8, (bottom + top) / 2, panel.y.label, colour=MUTED, align=0.5, angle=90)

    def _mark(self, mark: Mark, x_scale: Scale, y_scale: Scale, frame: Frame) -> None:
        across, up = (x_scale, frame.left, frame.right), (y_scale, frame.bottom, frame.top)
        if isinstance(mark, Shade):
            ends = _placed(np.array([mark.start, mark.stop]), *(up if mark.across else across))
            xs, ys = (across[1:], ends) if mark.across else (ends, up[1:])
            self._fill(np.array(xs), np.full(2, ys[0]), np.full(2, ys[1]), mark.colour, 1)
            return
        x = _placed(mark.x, *across)
        if isinstance(mark, Ribbon):
            lower, upper = _placed(mark.lower, *up), _placed(mark.upper, *up)
            self._fill(x, lower, upper, mark.colour, RIBBON_OPACITY)
        elif isinstance(mark, Line):
            y = _placed(mark.y, *up)
            self._stroke(x, y, mark.colour, mark.width, mark.dashes, mark.opacity)
        else:
            self._dots(x, _placed(mark.y, *up), mark)

    def _dots(self, x: np.ndarray, y: np.ndarray, dots: Dots) -> None:
        # Very short strokes with round ends make one path, where markers make an element each.
        xs, ys = gapped(x - 0.1, x + 0.1), gapped(y, y)
        self._stroke(xs, ys, dots.colour, dots.size)
        if dots.hollow:
            self._stroke(xs, ys, "#ffffff", dots.size - 1.8)

    def _stroke(
        self,
        x: np.ndarray,
        y: np.ndarray,
        colour: str,
        width: float,
        dashes: tuple[float, ...] = (),
        opacity: float = 1,
    ) -> None:
        if np.isnan(x + y).all():
            return
        pen = self._pen(width)
        pen.set_foreground(to_rgba(colour, opacity), isRGBA=True)
        pen.set_capstyle("butt" if dashes else "round")
        if dashes:
            pen.set_dashes(0, list(dashes))
        path = Path(np.column_stack([x, y]))
        path.should_simplify = False
        self._renderer.draw_path(pen, path, self._transform)
        pen.restore()

    def _fill(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str, opacity: float
    ) -> None:
        edges = np.flatnonzero(np.diff(~np.isnan(lower + upper), prepend=False, append=False))
        pen = self._pen(0)
        for start, stop in edges.reshape(-1, 2):
            xs, low, high = x[start:stop], lower[start:stop], upper[start:stop]
            outline = np.column_stack([np.hstack([xs, xs[::-1]]), np.hstack([low, high[::-1]])])
            self._renderer.draw_path(pen, Path(outline), self._transform, to_rgba(colour, opacity))
        pen.restore()

    def _pen(self, width: float) -> Any:
        pen = self._renderer.new_gc()
        pen.set_linewidth(width)
        pen.set_clip_rectangle(self._clip)
        pen.set_snap(False)
        return pen


def _placed(values: np.ndarray, scale: Scale, start: float, stop: float) -> np.ndarray:
    """Positions to a tenth of a point, which halves the size of an SVG."""
    low, high = scale.low, scale.high
    if scale.log:
        values, low, high = np.log(np.maximum(values, 1e-300)), np.log(low), np.log(high)
    # What lies far outside is drawn nearer, since renderers choke on huge coordinates.
    share = np.minimum(np.maximum((values - low) / (high - low), -9), 10)
    return (start + (stop - start) * share).round(1)
