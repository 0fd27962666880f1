"""Charts of contrasts: the forest plot, the curves, and the steps from raw ratio to result."""

from dataclasses import replace

import numpy as np

from ..figures import marks
from ..figures.palette import INK, MUTED, SET_APART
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
from ..view import IDENTIFIED, NOT_IDENTIFIED, Pair, Record, View

# An interval may widen an axis by this factor beyond the estimates; the rest is cut off.
_INTERVAL_ROOM = 1.6
_STEPS = {"raw": "raw_ratio", "wave": "wave_corrected_ratio", "frailty": "ratio", "anchor": "kcor"}


def pair_name(pair: Pair) -> str:
    return f"cohort {pair[0]} against {pair[1]}"


def forest(view: View) -> Chart:
    rows = list(view.contrasts.values())
    x = _ratio_axis(_values(rows, "kcor", "ratio"), _values(rows, "lower", "upper"), "KCOR", 5)
    keys = [
        marks.dot_key("KCOR, identified", INK, 5.5),
        marks.dot_key("not identified or unchecked", MUTED, 5.5, hollow=True),
        ("unanchored ratio", Line(np.full(2, 0.5), np.array([0.1, 0.9]), INK, 0.8)),
    ]
    if len(finite(_values(rows, "lower"))):
        keys.append(marks.line_key(view.interval_name, INK, 1.1))
    title = f"Contrasts at {view.name_week(view.described['report_t'])}"
    caption = (
        "KCOR is 1 where the ratio of the cohorts' neutralized cumulative hazards is the same as "
        "in the anchor weeks. An interval that reaches the edge goes on beyond it."
    )
    panels = [_forest_panel(view, pair, x) for pair in view.pairs]
    return marks.chart(view, "forest", title, caption, keys, panels)


def _forest_panel(view: View, pair: Pair, x: Scale) -> Panel:
    rows = [view.contrasts[stratum, *pair] for stratum in view.strata]
    y, places = row_scale(view.strata), np.arange(len(rows), dtype=float)
    kcor, lower, upper, ratio = _values(rows, "kcor", "lower", "upper", "ratio")
    passed = np.array([row["verdict"] == IDENTIFIED for row in rows])
    drawn: list[Mark] = [Shade(at - 0.5, at + 0.5, SET_APART, True) for at in places[~passed]]
    drawn.append(Line(np.ones(2), np.array([y.low, y.high]), MUTED, 0.7))
    for chosen, colour, hollow in ((passed, view.colours[pair[0]], False), (~passed, MUTED, True)):
        at = places[chosen]
        drawn += [
            Line(gapped(lower[chosen], upper[chosen]), gapped(at, at), colour, 1.1),
            Dots(kcor[chosen], at, colour, 5.5, hollow),
        ]
    drawn.append(Line(gapped(ratio, ratio), gapped(places - 0.27, places + 0.27), INK, 0.8))
    remarks = ["no value" if row["kcor"] is None else row["verdict"] for row in rows]
    return Panel(pair_name(pair), x, y, drawn, remarks=remarks)


def curves(view: View) -> list[Chart]:
    """A chart for each pair."""
    anchor = view.described["anchor"]
    caption = (
        "The unanchored ratio compares the cohorts' neutralized cumulative hazards. KCOR is that "
        f"ratio divided by its value in {view.name_span(anchor) if anchor else 'the anchor weeks'}"
        ". A grey curve is not identified: do not read it as corrected. The axes differ, and may "
        "cut off the first weeks and wide bands."
    )
    charts = []
    for number, pair in enumerate(view.pairs, 1):
        digits = all(level.isascii() and level.isdecimal() and len(level) < 9 for level in pair)
        name = f"kcor_{'_'.join(pair)}" if digits else f"kcor_pair{number}"
        empty = [x for x in view.strata if not (view.curves[x, *pair]["ratio"] > 0).any()]
        panels = [_curve_panel(view, x, pair) for x in view.strata if x not in empty]
        keys = _curve_keys(view, pair, [x for x in view.strata if x not in empty])
        chart = marks.chart(view, name, f"KCOR, {pair_name(pair)}", caption, keys, panels)
        note = f"No ratio above 0 to draw: {', '.join(empty)}." if empty else ""
        charts.append(replace(chart, note=note))
    return charts


def _curve_keys(view: View, pair: Pair, strata: list[str]) -> list[Key]:
    failed = [view.contrasts[stratum, *pair]["verdict"] == NOT_IDENTIFIED for stratum in strata]
    colour = MUTED if all(failed) else view.colours[pair[0]]
    keys = [] if all(failed) else [marks.line_key("KCOR", colour, 1.6)]
    if any(failed):
        keys.append(marks.line_key("KCOR, not identified", MUTED, 1.6))
    if view.summary["lower"].count():
        keys.append((view.interval_name, Ribbon(np.arange(2), np.zeros(2), np.ones(2), colour)))
    return [
        *keys,
        marks.line_key("unanchored ratio", INK, 0.8, DASHED),
        marks.dot_key("reporting week", colour, hollow=all(failed)),
        *marks.shade_keys(view),
    ]


def _curve_panel(view: View, stratum: str, pair: Pair) -> Panel:
    row, curve = view.contrasts[stratum, *pair], view.curves[stratum, *pair]
    t, x = curve["t"], marks.weeks(view)
    settled = t >= min((view.described["anchor"] or [0])[0], row["t"])
    estimates = [curve[name][settled] for name in ("kcor", "ratio")]
    y = _ratio_axis(estimates, [curve[name][settled] for name in ("lower", "upper")], "ratio", 6)
    colour = MUTED if row["verdict"] == NOT_IDENTIFIED else view.colours[pair[0]]
    reported = t == row["t"]
    drawn: list[Mark] = [
        *marks.shades(view),
        Ribbon(t, curve["lower"], curve["upper"], colour),
        marks.level_line(x, 1),
        Line(t, _positive(curve["ratio"]), INK, 0.8, DASHED),
        Line(t, _positive(curve["kcor"]), colour, 1.6),
        Dots(t[reported], curve["kcor"][reported], colour, hollow=row["verdict"] != IDENTIFIED),
    ]
    return Panel(stratum, x, y, drawn, _verdict_note(row))


def _verdict_note(row: Record) -> str:
    if row["kcor"] is None:
        return f"{row['verdict']}, no value"
    return "" if row["verdict"] == IDENTIFIED else row["verdict"]


def steps(view: View) -> Chart:
    names = [name for name in _STEPS if name != "wave" or view.described["wave_factor"] != 1]
    x, places = named_scale(names), np.arange(len(names))
    denominators = list(dict.fromkeys(denominator for _, denominator in view.pairs))
    styles = {
        pair: (view.colours[pair[0]], DASH_STYLES[denominators.index(pair[1]) % len(DASH_STYLES)])
        for pair in view.pairs
    }
    panels = []
    for stratum in view.strata:
        rows = [view.contrasts[stratum, *pair] for pair in view.pairs]
        values = _positive(_values(rows, *(_STEPS[name] for name in names))).T
        drawn: list[Mark] = [marks.level_line(x, 1)]
        for row, path, (colour, dashes) in zip(rows, values, styles.values(), strict=True):
            hollow = row["verdict"] != IDENTIFIED
            drawn += [
                Line(places, path, colour, 1.2, dashes),
                Dots(places, path, colour, 4.5, hollow),
            ]
        if len(finite(values)):
            panels.append(Panel(stratum, x, ratio_scale(values, "ratio"), drawn))
    keys = [marks.line_key(pair_name(pair), c, 1.2, dashes) for pair, (c, dashes) in styles.items()]
    keys.append(marks.dot_key("not identified or unchecked", MUTED, hollow=True))
    wave = "after the assumed wave correction, " if "wave" in names else ""
    caption = (
        f"The ratio of cumulative hazards in the reporting week: as observed, {wave}after undoing "
        "frailty depletion, and after anchoring, which gives KCOR."
    )
    return marks.chart(view, "steps", "From the raw ratio to the result", caption, keys, panels)


def _values(rows: list[Record], *names: str) -> np.ndarray:
    return np.array([[row[name] for row in rows] for name in names], float)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _ratio_axis(
    estimates: np.ndarray | list[np.ndarray],
    limits: np.ndarray | list[np.ndarray],
    label: str,
    most: int,
) -> Scale:
    known = finite(_positive(np.asarray(estimates)), 1)
    shown = finite(limits).clip(known.min() / _INTERVAL_ROOM, known.max() * _INTERVAL_ROOM)
    return ratio_scale(finite(known, shown), label, most)
