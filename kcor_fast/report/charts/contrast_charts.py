"""Charts of contrasts in the reporting week: forest plots, and the steps that lead to KCOR."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...core.verdict import IDENTIFIED
from ..figures import marks
from ..figures.palette import INK, MUTED, OTHER_READING, SET_APART
from ..figures.panel import (
    DASH_STYLES,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Shade,
    gapped,
)
from ..figures.scales import Scale, finite, named_scale, ratio_scale, row_scale
from ..text.answer import (
    DEPENDS_ON_SELECTION,
    IF_SELECTION_FADES,
    is_identified_but_depends_on_selection,
)
from ..text.blocks import is_undetermined
from ..text.causes import cause_rows, has_wave_correction
from ..text.subgroups import subgroup_name, subgroup_rows
from ..view import Pair, Record, View, pair_name, pair_of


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
