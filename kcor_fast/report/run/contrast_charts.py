"""Charts of contrasts in the reporting week: forest plots, steps, and fading selection."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...cohorts.table import ALL, IDENTIFIED, POOLED
from ..draw import marks
from ..draw.panel import (
    DASH_STYLES,
    INK,
    MUTED,
    OTHER_READING,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Scale,
    finite,
    gapped,
    named_scale,
    ratio_scale,
)
from ..view import Columns, Pair, Record, View, pair_of
from .tables import cause_rows, estimate_cells, explained_verdict, filled, subgroup_rows

SELECTION_AT_LENGTH = (
    "People who are near death seldom take a treatment (the healthy vaccinee effect). One cohort "
    "then starts with too few deaths and the other with too many, and the gap fades over months. "
    "In KCOR this looks like an effect. This bias analysis estimates KCOR if all smooth, fading "
    "divergence in the quiet weeks were such selection, in either direction. It always uses the "
    "method mle. It also erases a real effect that builds up and lasts, and part of one that "
    "reaches into the quiet weeks. The data cannot tell these from selection, so this estimate "
    "never replaces KCOR. A result “depends on selection” if the two confidence intervals differ "
    "in lying below, across or above 1."
)
_SUMMARIES = {ALL: 1, POOLED: 2}
_EDGE = "An interval or a range that reaches the edge continues beyond it."


def file_name(view: View, kind: str, pair: Pair) -> str:
    """A figure's file name. Levels appear in it only if they are small numbers, which are safe."""
    if all(level.isascii() and level.isdecimal() and len(level) < 9 for level in pair):
        return f"{kind}_{'_'.join(pair)}"
    return f"{kind}_pair{view.pairs.index(pair) + 1}"


def forest(view: View) -> Chart:
    # As in a meta-analysis, the summary comes last.
    rows = sorted(view.contrasts.values(), key=lambda x: _SUMMARIES.get(x["stratum"], 0))
    caption = f"“all” sums the strata before the fit, and so ignores their mix. {_EDGE}"
    title = f"KCOR by stratum at {view.reporting_week}"
    return marks.chart(view, "forest", title, caption, *_forest(view, rows, "stratum"))


def enrollments(views: Sequence[View]) -> Chart:
    rows = [row for view in views for row in view.leading]
    caption = f"The enrollments share people, so they are not independent, nor combined. {_EDGE}"
    title = "KCOR of each enrollment, in its reporting week"
    return Chart("enrollments", title, title, caption, *_forest(views[0], rows, "enrollment"))


def causes(view: View) -> Chart:
    """A forest plot of the causes of death, in the view's first stratum."""
    rows = cause_rows(view, view.strata[:1])
    without = ", without the wave correction" * view.has_wave_correction
    title = f"Causes of death at {view.reporting_week}, {view.strata[0]}{without}"
    return marks.chart(view, "causes", title, _EDGE, *_forest(view, rows, "cause"))


def subgroups(view: View) -> Chart:
    title, rows = f"Subgroups at {view.reporting_week}", subgroup_rows(view)
    return marks.chart(view, "subgroups", title, _EDGE, *_forest(view, rows, "subgroup"))


def _forest(view: View, rows: list[Record], label: str) -> tuple[list[Key], list[Panel]]:
    """A panel for each pair, which lists its rows by their column `label`."""
    cells = {**filled(estimate_cells(view.kcor_header), rows), "verdict": explained_verdict}
    parts: dict[Pair, list[marks.Entry]] = {}
    for row in rows:
        parts.setdefault(pair_of(row), []).append(marks.entry(row, label, cells))
    named = [(view.pair_name(pair), entries) for pair, entries in parts.items()]
    keys, panels = marks.forest(named, view.interval_name)
    return keys, [replace(x, subject=pair) for x, pair in zip(panels, parts, strict=True)]


def steps(view: View) -> Chart:
    names = [name.partition(" ")[0] for name in view.steps]
    x, places = named_scale(names), np.arange(len(names))
    denominators = list(dict.fromkeys(denominator for _, denominator in view.pairs))
    styles = {
        pair: (view.colours[pair[0]], DASH_STYLES[denominators.index(pair[1]) % len(DASH_STYLES)])
        for pair in view.pairs
    }
    panels = []
    for stratum in view.strata:
        rows = [view.contrasts[stratum, *pair] for pair in view.pairs]
        values = marks.positive(_values(rows, *view.steps.values())).T
        drawn: list[Mark] = [marks.level_line(x, 1)]
        for row, path, (colour, dashes) in zip(rows, values, styles.values(), strict=True):
            hollow = row["verdict"] != IDENTIFIED
            dots = Dots(places, path, MUTED if hollow else colour, 4.5, hollow)
            drawn += [Line(places, path, colour, 1.2, dashes), dots]
        if len(finite(values)):
            panels.append(Panel(stratum, x, ratio_scale(values, "ratio"), drawn))
    keys = [
        marks.line_key(view.pair_name(pair), c, 1.2, dashes) for pair, (c, dashes) in styles.items()
    ]
    if any(row["verdict"] != IDENTIFIED for row in view.contrasts.values()):
        keys.append(marks.dot_key("not identified or unchecked", MUTED, hollow=True))
    wave = "after the assumed wave correction, " if "wave" in names else ""
    caption = (
        f"The ratio of cumulative hazards in the reporting week: as observed, {wave}after the "
        "frailty correction, and after anchoring, which gives KCOR."
    )
    return marks.chart(view, "steps", "From the observed ratio to KCOR", caption, keys, panels)


def _values(rows: list[Record], *names: str) -> np.ndarray:
    return np.array([[row.get(name) for row in rows] for name in names], float)


# Charts of the estimate if selection fades: KCOR for each selection, and the best one's fit.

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
        "{} starts with 40% too few deaths; a negative depth means that {} does. The black lines "
        "mark the values that fit the quiet weeks about as well as the best fit. Colours are "
        "interpolated. White areas were not tried, or are impossible."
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
        title = f"KCOR by depth and half-life of selection, {view.pair_name(pair)}"
        name = file_name(view, "selection", pair)
        named = caption.format(*map(view.cohort_name, pair))
        charts.append(marks.chart(view, name, title, named, keys, panels))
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
        marks.line_key("every week", INK, 0.3),
        marks.line_key("fitted selection", OTHER_READING, 1.8),
        *marks.shade_keys(view),
    ]
    charts = []
    for pair in view.pairs:
        rows = (view.contrasts[stratum, *pair] for stratum in view.strata)
        panels = [_fading_panel(view, row) for row in rows if row["selection_depth"] is not None]
        title = f"Weekly hazard ratio and the fitted selection, {view.pair_name(pair)}"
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
        Line(t, observed, INK, 0.3),
        Dots(t[quiet], observed[quiet], INK, 2.4),
        Line(curve["t"], fitted, OTHER_READING, 1.8),
    ]
    y = marks.ratio_axis(fitted, finite(observed), "ratio of weekly hazards", room=2.5)
    return Panel(row["stratum"], x, y, drawn, subject=subject)
