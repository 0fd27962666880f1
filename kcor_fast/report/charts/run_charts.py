"""Every chart of a run, by its kind."""

from collections.abc import Callable, Sequence

from ..figures.panel import Chart
from ..view import View
from . import cohort_charts, contrast_charts, curve_charts, flow_chart, selection_charts

KINDS: dict[str, Callable[[View], Chart | list[Chart]]] = {
    "forest": contrast_charts.forest,
    "kcor": curve_charts.curves,
    "weekly": curve_charts.weekly_ratios,
    "selection": selection_charts.selection_maps,
    "fading": selection_charts.fading,
    "hazards": cohort_charts.hazards,
    "residuals": cohort_charts.residuals,
    "theta": cohort_charts.theta,
    "cumulative": cohort_charts.cumulative,
    "steps": contrast_charts.steps,
    "offsets": cohort_charts.offsets,
    "convergence": cohort_charts.convergence,
    "causes": contrast_charts.causes,
    "subgroups": contrast_charts.subgroups,
    "flow": flow_chart.flow,
}


def charts_of(view: View, *kinds: str) -> list[Chart]:
    """The charts of the given kinds, or of all, that have anything to show."""
    made = (KINDS[kind](view) for kind in kinds or KINDS)
    charts = (chart for each in made for chart in (each if isinstance(each, list) else [each]))
    return [chart for chart in charts if chart.panels]


def every_chart(views: Sequence[View]) -> list[Chart]:
    """For the folder of figures."""
    charts = [contrast_charts.enrollments(views)] if len(views) > 1 else []
    for view in views:
        charts += [curve_charts.leading_curves(view), *charts_of(view)]
    return [chart for chart in charts if chart.panels]
