"""Charts of contrasts in the reporting week: forest plots, steps, and fading selection."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...cohorts.table import IDENTIFIED
from ..document import is_undetermined
from ..draw import marks
from ..draw.panel import (
    DASH_STYLES,
    INK,
    MUTED,
    OTHER_READING,
    RULE,
    SET_APART,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Scale,
    Shade,
    finite,
    gapped,
    named_scale,
    ratio_scale,
    row_scale,
)
from ..view import Columns, Pair, Record, View, pair_name, pair_of
from .answer import DEPENDS_ON_SELECTION, IF_SELECTION_FADES, is_identified_but_depends_on_selection
from .splits import cause_rows, has_wave_correction, subgroup_name, subgroup_rows


def pair_title(pair: Pair, level_names: Mapping[str, str]) -> str:
    name = pair_name(pair, level_names)
    return name if level_names.keys() & set(pair) else f"cohort {name}"


def file_name(view: View, kind: str, pair: Pair) -> str:
    """A figure's file name. Levels appear in it only if they are small numbers, which are safe."""
    if all(level.isascii() and level.isdecimal() and len(level) < 9 for level in pair):
        return f"{kind}_{'_'.join(pair)}"
    return f"{kind}_pair{view.pairs.index(pair) + 1}"


def forest(view: View) -> Chart:
    rows = list(view.contrasts.values())
    caption = (
        "KCOR is 1 where the ratio of the cohorts' corrected cumulative hazards is the same as "
        "in the anchor weeks. An interval that reaches the edge continues beyond it."
    )
    keys, panels = _forest(view, rows, "stratum")
    return marks.chart(view, "forest", f"Contrasts at {view.reporting_week}", caption, keys, panels)


def enrollments(views: Sequence[View]) -> Chart:
    keys, panels = _forest(views[0], [row for view in views for row in view.leading], "enrollment")
    caption = (
        "Each enrollment in its own reporting week. They share people, so they are not "
        "independent, and are not combined."
    )
    return Chart(
        "enrollments", "Enrollments compared", "Enrollments compared", caption, keys, panels
    )


def causes(view: View) -> Chart:
    """A forest plot of the causes of death, in the view's first stratum."""
    keys, panels = _forest(view, cause_rows(view, view.strata[:1]), "cause")
    without = ", without the wave correction" if has_wave_correction(view) else ""
    title = f"Causes of death at {view.reporting_week}, {view.strata[0]}{without}"
    return marks.chart(view, "causes", title, "The verdict is that of all deaths.", keys, panels)


def subgroups(view: View) -> Chart:
    rows = [row | {"name": subgroup_name(row)} for row in subgroup_rows(view)]
    keys, panels = _forest(view, rows, "name")
    title = f"Subgroups at {view.reporting_week}"
    return marks.chart(view, "subgroups", title, "Each subgroup pools its strata.", keys, panels)


def _forest(view: View, rows: list[Record], label: str) -> tuple[list[Key], list[Panel]]:
    """A panel for each pair, which lists its rows by their column `label`."""
    if not rows:
        return [], []
    estimates = _values(rows, "kcor", "ratio")
    limits = finite(_values(rows, "wide_lower", "wide_upper"), selection_estimates(rows))
    x = marks.ratio_axis(estimates, limits, "KCOR", 5)
    keys = [
        marks.dot_key("KCOR, identified", INK, 5.5),
        marks.dot_key("not identified or unchecked", MUTED, 5.5, hollow=True),
    ]
    if view.has("wide_lower"):
        keys.append(marks.line_key(view.interval_name, INK, 1.1))
    if "ratio" in rows[0]:
        keys.append(("unanchored ratio", Line(np.full(2, 0.5), np.array([0.1, 0.9]), INK, 0.8)))
    if len(finite(selection_estimates(rows))):
        keys.append(marks.dot_key(IF_SELECTION_FADES, OTHER_READING, 3.6))
    pairs = dict.fromkeys(map(pair_of, rows))
    by_pair = ([row for row in rows if pair_of(row) == pair] for pair in pairs)
    return keys, [_forest_panel(view, own, label, x) for own in by_pair]


def _forest_panel(view: View, rows: list[Record], label: str, x: Scale) -> Panel:
    pair, own_colour = pair_of(rows[0]), view.colours[rows[0]["numerator"]]
    y, places = row_scale([row[label] for row in rows]), np.arange(len(rows), dtype=float)
    kcor, lower, upper, ratio = _values(rows, "kcor", "wide_lower", "wide_upper", "ratio")
    faded, faded_lower, faded_upper = selection_estimates(rows)
    passed = np.array([row["verdict"] == IDENTIFIED for row in rows])
    drawn: list[Mark] = [Shade(at - 0.46, at + 0.46, SET_APART, True) for at in places[~passed]]
    drawn += [
        marks.upright_line(1, y),
        marks.bars(faded_lower, faded_upper, places + 0.24, OTHER_READING, 0.8),
        Dots(faded, places + 0.24, OTHER_READING, 3.6),
    ]
    raised = places - np.where(np.isnan(faded), 0, 0.15)
    for chosen, colour, hollow in ((passed, own_colour, False), (~passed, MUTED, True)):
        drawn += [
            marks.bars(lower[chosen], upper[chosen], raised[chosen], colour, 1.1),
            Dots(kcor[chosen], raised[chosen], colour, 5.5, hollow),
        ]
    drawn.append(Line(gapped(ratio, ratio), gapped(places - 0.27, places + 0.27), INK, 0.8))
    remarks = ["no value" if row["kcor"] is None else verdict_remark(row) for row in rows]
    return Panel(pair_title(pair, view.level_names), x, y, drawn, remarks=remarks, subject=pair)


def selection_estimates(rows: list[Record]) -> np.ndarray:
    """The estimate if selection fades and its limits, as [3, row]. NaN where it is undetermined."""
    values = _values(rows, "selection_kcor", "selection_lower", "selection_upper")
    values[:, [is_undetermined(x["selection_lower"], x["selection_upper"]) for x in rows]] = np.nan
    return values


def verdict_remark(row: Record) -> str:
    return DEPENDS_ON_SELECTION if is_identified_but_depends_on_selection(row) else row["verdict"]


def steps(view: View) -> Chart:
    names = list(view.steps)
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
            drawn += [
                Line(places, path, colour, 1.2, dashes),
                Dots(places, path, colour, 4.5, hollow),
            ]
        if len(finite(values)):
            panels.append(Panel(stratum, x, ratio_scale(values, "ratio"), drawn))
    keys = [
        marks.line_key(pair_title(pair, view.level_names), c, 1.2, dashes)
        for pair, (c, dashes) in styles.items()
    ]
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
