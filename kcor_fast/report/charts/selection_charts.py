"""Charts of the estimate if selection fades: KCOR for each selection, and the best one's fit."""

from dataclasses import replace

import numpy as np

from ..figures import marks
from ..figures.palette import INK, OTHER_READING, RULE
from ..figures.panel import Chart, Dots, Line, Mark, Panel, gapped
from ..figures.scales import Scale, finite
from ..view import Columns, Record, View, pair_of
from .contrast_charts import file_name, pair_title

_HALF_LIFE = Scale(
    0.85, 122, tuple((x, str(x)) for x in (1, 2, 4, 8, 16, 32, 104)), "half-life, weeks", log=True
)
_DEPTH = Scale(-1, 1, tuple((x, f"{x:g}".replace("-", "−")) for x in (-0.8, -0.4, 0, 0.4, 0.8)))
_DEPTH_EDGES = np.linspace(-0.915, 0.915, 62)
_DEPTHS = (_DEPTH_EDGES[1:] + _DEPTH_EDGES[:-1]) / 2


def selection_maps(view: View) -> list[Chart]:
    """A chart for each pair."""
    caption = (
        "KCOR after removing selection of each depth and half-life. A depth of 0.4 means that "
        "the first cohort starts with 40% too few deaths; a negative depth means that the second "
        "does. The black lines mark the values that fit the quiet weeks about as well as the "
        "best fit. Colours are interpolated between the values that were tried. White areas were "
        "not tried, or are impossible."
    )
    keys = [
        *marks.ratio_map_keys(),
        ("compatible", Line(np.full(2, 0.5), np.array([0.1, 0.9]), INK, 2)),
        marks.dot_key("best fit", OTHER_READING, 6, hollow=True),
    ]
    tried, charts = view.by_contrast("selection"), []
    for pair in view.pairs:
        found = (key for stratum in view.strata if (key := (stratum, *pair)) in tried)
        panels = [_map_panel(view.contrasts[key], tried[key]) for key in found]
        title = f"KCOR by depth and half-life of selection, {pair_title(pair, view.level_names)}"
        name = file_name(view, "selection", pair)
        charts.append(marks.chart(view, name, title, caption, keys, panels))
    return charts


def _map_panel(row: Record, points: Columns) -> Panel:
    half_lives, column = np.unique(points["half_life"], return_inverse=True)
    logs = np.empty((len(half_lives), len(_DEPTHS)))
    lowest, highest = np.full((2, len(half_lives)), np.nan)
    for index in range(len(half_lives)):
        depth, kcor = points["depth"][column == index], points["kcor"][column == index]
        logs[index] = np.interp(_DEPTHS.round(2), depth, np.log(kcor), np.nan, np.nan)
    compatible = points["compatible"] > 0
    np.fmin.at(lowest, column[compatible], points["depth"][compatible])
    np.fmax.at(highest, column[compatible], points["depth"][compatible])
    between = np.sqrt(half_lives[1:] * half_lives[:-1])
    edges = np.concatenate([[_HALF_LIFE.low], between, [_HALF_LIFE.high]])
    best = np.array([[row["selection_half_life"] or 1], [row["selection_depth"]]], float)
    drawn: list[Mark] = [
        *marks.ratio_map(np.exp(logs), edges, _DEPTH_EDGES),
        marks.level_line(_HALF_LIFE, 0),
        Line(gapped(half_lives, half_lives), gapped(lowest - 0.005, highest + 0.005), INK, 2),
        Dots(best[0], best[1], OTHER_READING, 6, hollow=True),
    ]
    subject = row["stratum"], *pair_of(row)
    return Panel(row["stratum"], _HALF_LIFE, replace(_DEPTH, label="depth"), drawn, subject=subject)


def fading(view: View) -> list[Chart]:
    """A chart for each pair."""
    caption = (
        "The observed ratio of the cohorts' weekly hazards, and in the quiet weeks the ratio that "
        "the best-fitting selection expects, with frailty. An effect that builds up would look the "
        "same. The axes may cut off weeks with few deaths."
    )
    keys = [
        marks.dot_key("observed, quiet week", INK, 2.4),
        marks.line_key("other weeks", RULE, 0.8),
        marks.line_key("fitted selection", OTHER_READING, 1.8),
        *marks.shade_keys(view),
    ]
    charts = []
    for pair in view.pairs:
        rows = (view.contrasts[stratum, *pair] for stratum in view.strata)
        panels = [_fading_panel(view, row) for row in rows if row["selection_depth"] is not None]
        title = (
            f"Weekly hazard ratio and the fitted selection, {pair_title(pair, view.level_names)}"
        )
        charts.append(
            marks.chart(view, file_name(view, "fading", pair), title, caption, keys, panels)
        )
    return charts


@np.errstate(divide="ignore", invalid="ignore")
def _fading_panel(view: View, row: Record) -> Panel:
    subject = row["stratum"], *pair_of(row)
    first, second = (view.hazards[row["stratum"], level] for level in pair_of(row))
    curve, x = view.curves[subject], marks.weeks(view)
    t, quiet, fitted = first["t"], first["quiet"] > 0, curve["selection_hazard_ratio"]
    observed = first["hazard"] / second["hazard"]
    observed = marks.positive(np.where(np.isfinite(observed), observed, np.nan))
    drawn: list[Mark] = [
        *marks.shades(view),
        marks.level_line(x, 1),
        Line(t, observed, RULE, 0.8),
        Dots(t[quiet], observed[quiet], INK, 2.4),
        Line(curve["t"], fitted, OTHER_READING, 1.8),
    ]
    y = marks.ratio_axis(fitted, finite(observed), "ratio of weekly hazards", room=2.5)
    return Panel(row["stratum"], x, y, drawn, subject=subject)
