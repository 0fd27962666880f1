"""A chart as a PNG or PDF file, drawn straight onto a matplotlib renderer."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, cast

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.font_manager import (
    FontEntry,
    FontProperties,
    findSystemFonts,
    fontManager,
    get_font,
)
from matplotlib.path import Path as Outline
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, Bbox

from ..document import printable
from .painter import Box, FileLayout, Font
from .panel import Chart, Line, gapped

OWN_FAMILY = "DejaVu Sans"


def families_for(text: str) -> list[str]:
    """The families to fall back through, for as much of the text as can be drawn."""
    found = (_family_with(letter) for letter in printable(text) if not letter.isascii())
    return list(dict.fromkeys([OWN_FAMILY, *filter(None, found)]))


def warn_of_missing_letters(text: str) -> None:
    missing = [x for x in sorted(set(printable(text))) if not x.isascii() and not _family_with(x)]
    if missing:
        logging.getLogger(__name__).warning(
            "Warning: no installed font has the letters %s of some labels. Install one, such as "
            "Noto Sans, or save the figures as svg.",
            " ".join(missing[:5]),
        )


@cache
def _family_with(letter: str) -> str | None:
    for entry in _installed():
        with suppress(OSError, RuntimeError):  # the font was removed, or cannot be read
            if get_font(entry.fname).get_char_index(ord(letter)):
                return entry.name
    return None


def _installed() -> Iterator[FontEntry]:
    yield from _by_preference(fontManager.ttflist)
    yield from _unlisted()


@cache
def _unlisted() -> list[FontEntry]:
    """The fonts that were installed after matplotlib made its list."""
    listed = len(fontManager.ttflist)
    for path in sorted(set(findSystemFonts()) - {entry.fname for entry in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    return _by_preference(fontManager.ttflist[listed:])


def _by_preference(entries: list[FontEntry]) -> list[FontEntry]:
    # A last-resort font has every letter, but only as a box.
    upright = (x for x in entries if x.style == "normal" and "LastResort" not in x.fname)
    return sorted(upright, key=lambda x: (x.name != OWN_FAMILY, "Sans" not in x.name, x.name))


_SETTINGS = {"savefig.dpi": 300, "pdf.fonttype": 42}
# Without a date in it, the same result gives the same file.
_OPTIONS: dict[str, dict[str, Any]] = {
    ".pdf": {"metadata": {"CreationDate": None}},
    ".png": {"pil_kwargs": {"compress_level": 2}},
}


def save_with_matplotlib(chart: Chart, path: Path) -> None:
    layout = FileLayout(chart)
    # Ignore the user's matplotlib settings. The warning about missing letters was already given.
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        if families_for(chart.words) != [OWN_FAMILY]:
            matplotlib.rcParams["pdf.fonttype"] = 3  # type 42 cannot embed every kind of font
        figure = Figure(figsize=(layout.width / 72, layout.height / 72))
        figure.add_artist(_LayoutArtist(layout))
        figure.savefig(path, **_OPTIONS[path.suffix])


class _LayoutArtist(Artist):
    def __init__(self, layout: FileLayout) -> None:
        super().__init__()
        self._layout = layout

    def draw(self, renderer: RendererBase) -> None:
        self._layout.paint(_Canvas(renderer))


class _Canvas:
    """A `painter.Surface`."""

    def __init__(self, renderer: RendererBase) -> None:
        self._renderer = renderer
        self._scale = cast(float, renderer.points_to_pixels(1.0))
        self._transform = Affine2D().scale(self._scale)
        self._clip: Bbox | None = None

    @contextmanager
    def clipped(self, box: Box) -> Iterator[None]:
        self._clip = Bbox(self._scale * np.reshape(box, (2, 2)))
        yield
        self._clip = None

    def stroke(self, x: np.ndarray, y: np.ndarray, style: Line) -> None:
        if np.isnan(x + y).all():
            return
        with self._pen(style.width) as pen:
            pen.set_foreground(to_rgba(style.colour, style.opacity), isRGBA=True)
            pen.set_capstyle("butt" if style.dashes else "round")
            if style.dashes:
                pen.set_dashes(0, list(style.dashes))
            path = Outline(np.column_stack([x, y]))
            path.should_simplify = False
            self._renderer.draw_path(pen, path, self._transform)

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, size: float) -> None:
        # Very short strokes with round ends make one path, where markers make an element each.
        strokes = Line(gapped(x - 0.1, x + 0.1), gapped(y, y), colour, size)
        self.stroke(strokes.x, strokes.y, strokes)

    def fill(self, x: np.ndarray, y: np.ndarray, colour: str, opacity: float) -> None:
        self._fill(Outline(np.column_stack([x, y])), self._transform, to_rgba(colour, opacity))

    def boxes(self, boxes: Sequence[Box], colour: str) -> None:
        corners = np.reshape(boxes, (-1, 4))[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]
        outline = Outline.make_compound_path_from_polys(corners)
        self._fill(outline, self._transform, to_rgba(colour))

    def text(
        self, x: float, y: float, text: str, font: Font, colour: str, align: float, upright: bool
    ) -> None:
        properties, outline, width = _typeset(printable(text), font)
        x, y = (x, y - align * width) if upright else (x - align * width, y)
        x, y, angle = x * self._scale, y * self._scale, 90 * upright
        if isinstance(self._renderer, RendererAgg):
            # For a PNG, filling a cached outline is ten times as fast as typesetting the text
            # again.
            place = Affine2D().scale(self._scale).rotate_deg(angle).translate(x, y)
            self._fill(outline, place, to_rgba(colour))
            return
        with self._pen(0) as pen:
            pen.set_foreground(colour)
            self._renderer.draw_text(pen, x, y, printable(text), properties, angle)

    def _fill(self, outline: Outline, place: Affine2D, colour: Any) -> None:
        with self._pen(0) as pen:
            self._renderer.draw_path(pen, outline, place, colour)

    @contextmanager
    def _pen(self, width: float) -> Iterator[Any]:
        pen = self._renderer.new_gc()
        pen.set_linewidth(width)
        pen.set_clip_rectangle(self._clip)
        pen.set_snap(False)
        yield pen
        pen.restore()


@lru_cache(4096)
def _typeset(text: str, font: Font) -> tuple[FontProperties, Outline, float]:
    """The text's fonts, its outline and its width."""
    properties = FontProperties(family=families_for(text), size=font.size, weight=font.weight)
    vertices, codes = text_to_path.get_text_path(properties, text)
    outline = Outline(np.reshape(vertices, (-1, 2)) * font.size / text_to_path.FONT_SCALE, codes)
    width = text_to_path.get_text_width_height_descent(text, properties, False)[0]
    return properties, outline, width
