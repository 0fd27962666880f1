"""Charts as pictures for the page, and as files. Much work is spread over processes."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_svg import RendererSVG

from .. import progress
from ..cores import worker_count
from .page import Gallery, Picture
from .painter import HEADING, KEY_HEIGHT, Painter, frame_of, key_width
from .panel import Chart
from .style import METADATA, save_figure, styled

_SHEET_WIDTH, _SHEET_MARGIN, _HEADING_HEIGHT = 940, 8, 20
# Seconds that a panel takes, roughly, and that a worker takes to start.
_PANEL_SECONDS = {"page": 0.002, "svg": 0.002, "pdf": 0.005, "png": 0.015}
_START_SECONDS = 0.8


def draw(
    charts: Sequence[Chart], *, page: bool, folder: Path, kind: str | None, jobs: int | None
) -> dict[Chart, Gallery]:
    """Each chart's gallery if `page`. With `kind`, each is also written into `folder`."""
    task = partial(_draw_chart, page=page, folder=folder, kind=kind)
    each_panel = page * _PANEL_SECONDS["page"] + (_PANEL_SECONDS[kind] if kind else 0)
    seconds = each_panel * sum(len(chart.panels) for chart in charts)
    # Each worker must have more to draw than it spends on starting.
    workers = min(worker_count(jobs), int(seconds / _START_SECONDS))
    galleries = {}
    with progress.track("Drawing", len(charts)) as advance:
        drawn = _spread(task, charts, workers) if workers > 1 else map(task, charts)
        for chart, gallery in zip(charts, drawn, strict=True):
            if gallery:
                galleries[chart] = gallery
            advance(1)
    return galleries


def _spread(task: Callable[[Chart], Any], charts: Sequence[Chart], workers: int) -> Iterator[Any]:
    from joblib import Parallel, delayed

    parallel = Parallel(workers, backend="loky", return_as="generator", max_nbytes=None)
    return parallel(delayed(task)(chart) for chart in charts)


def _draw_chart(chart: Chart, *, page: bool, folder: Path, kind: str | None) -> Gallery | None:
    with styled():
        if kind:
            _Sheet(chart).save(folder / f"{chart.name}.{kind}", kind)
        return _gallery(chart) if page else None


def _gallery(chart: Chart) -> Gallery:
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


class _Sheet(Artist):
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
