"""Every chart of an enrollment, in the page's order."""

from collections.abc import Callable

from ..figures.panel import Chart
from ..view import View
from . import cohort_charts, contrast_charts

KINDS: dict[str, Callable[[View], Chart | list[Chart]]] = {
    "forest": contrast_charts.forest,
    "kcor": contrast_charts.curves,
    "hazards": cohort_charts.hazards,
    "cumulative": cohort_charts.cumulative,
    "residuals": cohort_charts.residuals,
    "theta": cohort_charts.theta,
    "steps": contrast_charts.steps,
    "offsets": cohort_charts.offsets,
    "convergence": cohort_charts.convergence,
}


def charts_of(view: View, *kinds: str) -> list[Chart]:
    """The charts of the given kinds, or of all, that have anything to show."""
    made = (KINDS[kind](view) for kind in kinds or KINDS)
    charts = (chart for each in made for chart in (each if isinstance(each, list) else [each]))
    return [chart for chart in charts if chart.panels]
