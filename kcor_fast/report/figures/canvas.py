"""A chart as separate pictures for the page, or as one sheet for a file."""

import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_svg import RendererSVG

from ..pages.page import Gallery, Picture
from .painter import HEADING, KEY_HEIGHT, Painter, frame_of, key_width
from .panel import Chart
from .style import METADATA, save_figure

_SHEET_WIDTH, _SHEET_MARGIN, _HEADING_HEIGHT = 940, 8, 20


def gallery_of(chart: Chart) -> Gallery:
    pictures = [
        Picture(
            _svg(*frame_of(panel)[:2], partial(Painter.panel, panel=panel)),
            ", ".join(filter(None, [chart.title, panel.title, panel.note])),
        )
        for panel in chart.panels
    ]
    legend = [
        Picture(_svg(key_width(key), KEY_HEIGHT, partial(Painter.key, key=key)), key[0])
        for key in chart.keys
    ]
    return Gallery(pictures, legend)


def _svg(width: int, height: int, paint: Callable[[Painter], None]) -> str:
    buffer = io.StringIO()
    renderer = RendererSVG(width, height, buffer, metadata=dict(METADATA["svg"]))
    paint(Painter(renderer))
    renderer.finalize()
    return buffer.getvalue()


class ChartArtist(Artist):
    """A chart on one canvas: its title, its legend and a grid of its panels."""

    def __init__(self, chart: Chart) -> None:
        super().__init__()
        self._chart = chart
        frames = [frame_of(panel) for panel in chart.panels]
        self._cell = max(each.width for each in frames), max(each.height for each in frames) + 4
        self._columns = max(min(_SHEET_WIDTH // self._cell[0], len(frames)), 1)
        self._width = max(self._columns * self._cell[0], 460)
        self._keys: list[tuple[int, int]] = []
        x, depth = 0, _HEADING_HEIGHT + KEY_HEIGHT
        for width in map(key_width, chart.keys):
            if x and x + width > self._width:
                x, depth = 0, depth + KEY_HEIGHT
            self._keys.append((x, depth))
            x += width
        self._grid_height = math.ceil(len(frames) / self._columns) * self._cell[1]
        self._height = depth + self._grid_height

    def save(self, path: Path, kind: str) -> None:
        from matplotlib.figure import Figure

        width, height = ((each + 2 * _SHEET_MARGIN) / 72 for each in (self._width, self._height))
        figure = Figure(figsize=(width, height))
        figure.add_artist(self)
        save_figure(figure, path, kind)

    def draw(self, renderer: RendererBase) -> None:
        def at(x: float, y: float) -> Painter:
            return Painter(renderer, _SHEET_MARGIN + x, _SHEET_MARGIN + y)

        at(0, self._height).text(0, -HEADING.size, self._chart.heading, HEADING)
        for key, (x, depth) in zip(self._chart.keys, self._keys, strict=True):
            at(x, self._height - depth).key(key)
        for index, panel in enumerate(self._chart.panels):
            row, column = divmod(index, self._columns)
            at(column * self._cell[0], self._grid_height - (row + 1) * self._cell[1]).panel(panel)
