"""Charts of contrasts: forest plots, the curves, and the steps from raw ratio to result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.verdict import IDENTIFIED, NOT_IDENTIFIED
from ..figures import marks
from ..figures.palette import INK, MUTED, OTHER_READING, SET_APART
from ..figures.panel import (
    DASH_STYLES,
    DASHED,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    Shade,
    gapped,
)
from ..figures.scales import Scale, finite, named_scale, ratio_scale, row_scale
from ..text.answer import (
    DEPENDS_ON_SELECTION,
    IF_SELECTION_FADES,
    is_identified_but_depends_on_selection,
)
from ..view import Pair, Record, View, pair_of

_SELECTION = ("selection_kcor", "selection_lower", "selection_upper")
_BAND_OPACITY, _INTERVAL_OPACITY = 0.13, 0.2


def pair_title(pair: Pair) -> str:
    return f"cohort {pair[0]} against {pair[1]}"


def file_name(view: View, kind: str, pair: Pair) -> str:
    """Other labels than small numbers may be unfit for a file name, or differ only in case."""
    if all(level.isascii() and level.isdecimal() and len(level) < 9 for level in pair):
        return f"{kind}_{'_'.join(pair)}"
    return f"{kind}_pair{view.pairs.index(pair) + 1}"


def forest(view: View) -> Chart:
    rows = list(view.contrasts.values())
    caption = (
        "KCOR is 1 where the ratio of the cohorts' neutralized cumulative hazards is the same as "
        "in the anchor weeks. An interval that reaches the edge goes on beyond it."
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


def _forest(view: View, rows: list[Record], label: str) -> tuple[list[Key], list[Panel]]:
    """A panel for each pair, which lists its rows by their column `label`."""
    estimates = _values(rows, "kcor", "ratio")
    x = marks.ratio_axis(
        estimates, _values(rows, "wide_lower", "wide_upper", *_SELECTION), "KCOR", 5
    )
    keys = [
        marks.dot_key("KCOR, identified", INK, 5.5),
        marks.dot_key("not identified or unchecked", MUTED, 5.5, hollow=True),
    ]
    if view.has("wide_lower"):
        keys.append(marks.line_key(view.interval_name, INK, 1.1))
    keys.append(("unanchored ratio", Line(np.full(2, 0.5), np.array([0.1, 0.9]), INK, 0.8)))
    if any(row["selection_kcor"] for row in rows):
        keys.append(marks.dot_key(IF_SELECTION_FADES, OTHER_READING, 3.6))
    pairs = dict.fromkeys(map(pair_of, rows))
    by_pair = ([row for row in rows if pair_of(row) == pair] for pair in pairs)
    return keys, [
        _forest_panel(own, label, x, view.colours[own[0]["numerator"]]) for own in by_pair
    ]


def _forest_panel(rows: list[Record], label: str, x: Scale, own_colour: str) -> Panel:
    y, places = row_scale([row[label] for row in rows]), np.arange(len(rows), dtype=float)
    kcor, lower, upper, ratio = _values(rows, "kcor", "wide_lower", "wide_upper", "ratio")
    faded, faded_lower, faded_upper = _values(rows, *_SELECTION)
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
    remarks = ["no value" if row["kcor"] is None else _verdict(row) for row in rows]
    pair = pair_of(rows[0])
    return Panel(pair_title(pair), x, y, drawn, remarks=remarks, subject=pair)


def leading_curves(view: View) -> Chart:
    """Each pair's main curve, without the unanchored ratio, which would flatten it."""
    rows = [row for row in view.leading if (_curve_of(view, row)["kcor"] > 0).any()]
    panels = [
        replace(_curve_panel(view, row, False), title=view.pair_name(pair_of(row))) for row in rows
    ]
    title = f"KCOR, {view.strata[0]}"
    return marks.chart(view, "main", title, "", _curve_keys(view, rows, False), panels)


def curves(view: View) -> list[Chart]:
    """A chart for each pair."""
    caption = (
        "An interval holds for one week chosen beforehand, and a band for all weeks at "
        "once. A grey curve is not identified: do not read it as corrected. The axes differ, and "
        "may cut off the first weeks and wide bands."
    )
    charts = []
    for pair in view.pairs:
        every = [view.contrasts[stratum, *pair] for stratum in view.strata]
        rows = [row for row in every if _has_curve(view, row)]
        panels, keys = [_curve_panel(view, row) for row in rows], _curve_keys(view, rows)
        name, title = file_name(view, "kcor", pair), f"KCOR, {pair_title(pair)}"
        empty = [row["stratum"] for row in every if row not in rows]
        note = f"No ratio above 0 to draw: {', '.join(empty)}." if empty else ""
        charts.append(replace(marks.chart(view, name, title, caption, keys, panels), note=note))
    return charts


def _curve_of(view: View, row: Record) -> dict[str, np.ndarray]:
    return view.curves[row["stratum"], *pair_of(row)]


def _has_curve(view: View, row: Record) -> bool:
    return bool((_curve_of(view, row)["ratio"] > 0).any())


def _curve_keys(view: View, rows: list[Record], unanchored: bool = True) -> list[Key]:
    failed = [row["verdict"] == NOT_IDENTIFIED for row in rows]
    colours = {view.colours[x["numerator"]] for x in rows if x["verdict"] != NOT_IDENTIFIED}
    colour = MUTED if not colours else min(colours) if len(colours) == 1 else INK
    keys = [] if all(failed) else [marks.line_key("KCOR", colour, 1.6)]
    if any(failed):
        keys.append(marks.line_key("KCOR, not identified", MUTED, 1.6))
    if view.has("wide_lower"):
        keys.append(marks.ribbon_key(view.interval_name, colour, _INTERVAL_OPACITY + _BAND_OPACITY))
    if any((_curve_of(view, row)["band_lower"] > 0).any() for row in rows):
        keys.append(marks.ribbon_key("band for the whole curve", colour, _BAND_OPACITY))
    keys.append(marks.dot_key("reporting week", colour, hollow=all(failed)))
    if view.has("selection_kcor"):
        keys.append(marks.dot_key(IF_SELECTION_FADES, OTHER_READING, 3.6))
    keys += [marks.line_key("unanchored ratio", INK, 0.8, DASHED)] * unanchored
    return [*keys, *marks.shade_keys(view)]


def _curve_panel(view: View, row: Record, unanchored: bool = True) -> Panel:
    curve, x = _curve_of(view, row), marks.weeks(view)
    t, kcor, ratio = (
        curve["t"],
        marks.positive(curve["kcor"]),
        marks.positive(curve["ratio"] * unanchored),
    )
    faded, faded_lower, faded_upper = _values([row], *_SELECTION)
    settled = t >= min((view.described["anchor"] or [0])[0], row["t"])
    limits = [
        curve[name][settled] for name in ("wide_lower", "wide_upper", "band_lower", "band_upper")
    ]
    y = marks.ratio_axis(
        np.concatenate([kcor[settled], ratio[settled]]),
        np.concatenate([*limits, faded_lower, faded_upper]),
        "ratio" if unanchored else "KCOR",
    )
    colour = MUTED if row["verdict"] == NOT_IDENTIFIED else view.colours[row["numerator"]]
    reported = t == row["t"]
    drawn: list[Mark] = [
        *marks.shades(view),
        Ribbon(t, curve["wide_lower"], curve["wide_upper"], colour, _INTERVAL_OPACITY),
        Ribbon(t, curve["band_lower"], curve["band_upper"], colour, _BAND_OPACITY),
        marks.level_line(x, 1),
        Line(t, ratio, INK, 0.8, DASHED),
        Line(t, kcor, colour, 1.6),
    ]
    if row["selection_kcor"]:
        at = np.full(2, float(row["t"]))
        drawn.append(Line(at, np.concatenate([faded_lower, faded_upper]), OTHER_READING, 0.8))
        drawn.append(Dots(at[:1], faded, OTHER_READING, 3.6))
    drawn.append(Dots(t[reported], kcor[reported], colour, hollow=row["verdict"] != IDENTIFIED))
    subject = row["stratum"], *pair_of(row)
    return Panel(row["stratum"], x, y, drawn, _verdict_note(row), subject=subject)


def _verdict_note(row: Record) -> str:
    if row["kcor"] is None:
        return f"{row['verdict']}, no value"
    return "" if _verdict(row) == IDENTIFIED else _verdict(row)


def _verdict(row: Record) -> str:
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
        marks.line_key(pair_title(pair), c, 1.2, dashes) for pair, (c, dashes) in styles.items()
    ]
    keys.append(marks.dot_key("not identified or unchecked", MUTED, hollow=True))
    wave = "after the assumed wave correction, " if "wave" in names else ""
    caption = (
        f"The ratio of cumulative hazards in the reporting week: as observed, {wave}after undoing "
        "frailty depletion, and after anchoring, which gives KCOR."
    )
    return marks.chart(view, "steps", "From the raw ratio to the result", caption, keys, panels)


def _values(rows: list[Record], *names: str) -> np.ndarray:
    return np.array([[row[name] for row in rows] for name in names], float)
