"""Charts as plain data, and the ways to draw them. Many files are drawn in several processes."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...runtime import progress
from ...runtime.threads import worker_count
from .panel import Chart
from .svg import save_svg

# Seconds that a panel takes, roughly, and that a worker takes to start.
_PANEL_SECONDS = {"svg": 0.0, "pdf": 0.05, "png": 0.05}
_START_SECONDS = 0.7


def save_charts(charts: Sequence[Chart], folder: Path, kind: str, jobs: int | None) -> None:
    """Write each chart into `folder` as a png, svg or pdf."""
    if kind != "svg":
        from .canvas import warn_of_missing_letters

        warn_of_missing_letters("".join(chart.words for chart in charts))
    folder.mkdir(exist_ok=True)
    task = partial(_save, folder=folder.absolute(), kind=kind)
    seconds = _PANEL_SECONDS[kind] * sum(len(chart.panels) for chart in charts)
    # Each worker must have more to draw than it spends on starting.
    workers = min(worker_count(jobs), int(seconds / _START_SECONDS))
    if workers > 1:
        from ...runtime.workers import running

        with running(task, charts, "Drawing", workers) as finished:
            list(finished)
        return
    with progress.track("Drawing", len(charts)) as advance:
        for chart in charts:
            task(chart)
            advance(1)


def _save(chart: Chart, *, folder: Path, kind: str) -> None:
    path = folder / f"{chart.name}.{kind}"
    if kind == "svg":
        save_svg(chart, path)
    else:
        from .canvas import save_with_matplotlib

        save_with_matplotlib(chart, path)
