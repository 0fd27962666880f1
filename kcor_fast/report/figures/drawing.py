"""Drawing many charts, in several processes if there is enough to do.

Only a process that draws imports matplotlib.
"""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...runtime import progress
from ...runtime.threads import worker_count
from ..pages.page import Gallery
from .panel import Chart

# Seconds that a panel takes, roughly, and that a worker takes to start.
_PANEL_SECONDS = {"page": 0.003, "svg": 0.003, "pdf": 0.05, "png": 0.015}
_START_SECONDS = 0.7


def draw(
    charts: Sequence[Chart], *, page: bool, folder: Path, kind: str | None, jobs: int | None
) -> dict[Chart, Gallery]:
    """Each chart's gallery if `page`. With `kind`, each is also written into `folder`."""
    if kind in ("png", "pdf"):
        _warn_of_missing_glyphs(charts)
    task = partial(_draw_chart, page=page, folder=folder.absolute(), kind=kind)
    each_panel = page * _PANEL_SECONDS["page"] + (_PANEL_SECONDS[kind] if kind else 0)
    seconds = each_panel * sum(len(chart.panels) for chart in charts)
    # Each worker must have more to draw than it spends on starting.
    workers = min(worker_count(jobs), int(seconds / _START_SECONDS))
    if workers > 1:
        from ...runtime.workers import running

        with running(task, charts, "Drawing", workers) as finished:
            drawn = dict(finished)
    else:
        drawn = {}
        with progress.track("Drawing", len(charts)) as advance:
            for index, chart in enumerate(charts):
                drawn[index] = task(chart)
                advance(1)
    return {charts[index]: gallery for index, gallery in drawn.items() if gallery}


def _warn_of_missing_glyphs(charts: Sequence[Chart]) -> None:
    panels = (panel for chart in charts for panel in chart.panels)
    labels = {text for panel in panels for _, text in [(0, panel.title), *panel.y.ticks]}
    letters = "".join(labels).replace("−", "")
    if letters.isascii():
        return
    from .painter import lacks_glyphs

    if lacks_glyphs(letters):
        logging.getLogger(__name__).warning(
            "Some labels have letters that the figures' font lacks. Save them as svg to keep those."
        )


def _draw_chart(chart: Chart, *, page: bool, folder: Path, kind: str | None) -> Gallery | None:
    from .canvas import ChartArtist, gallery_of
    from .style import styled

    with styled():
        if kind:
            ChartArtist(chart).save(folder / f"{chart.name}.{kind}", kind)
        return gallery_of(chart) if page else None
