"""Charts of contrasts over time: KCOR with its numbers at risk, and the weekly hazard ratio."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ...cohorts.table import ALL, IDENTIFIED, POOLED
from ...core.weeks import WEEKS_A_YEAR
from ...results.result import Result
from ..document import is_undetermined
from ..draw import marks, save_charts
from ..draw.panel import (
    COLOURS,
    DASHED,
    DOTTED,
    INK,
    MUTED,
    RANGE_COLOUR,
    SOLID,
    Boxes,
    Chart,
    Dots,
    Footer,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    Words,
    finite,
)
from ..view import Columns, Record, View, pair_of, views
from .contrast_charts import file_name
from .tables import qualified_verdict, robust_text

_BAND_OPACITY, _INTERVAL_OPACITY = 0.13, 0.2
_CURVE = COLOURS[2]
_SMOOTHED_WEEKS = 5
# The numbers at risk are shown at multiples of one of these steps, in about `_MOST_COLUMNS`
# columns.
_STEPS = (1, 2, 4, 13, 26, *(years * WEEKS_A_YEAR for years in (1, 2, 5, 10, 20, 50)))
_MOST_COLUMNS = 4
_CAPTION = (
    "The confidence interval applies to one week that was chosen beforehand, and the band to all "
    "weeks at once. The axis is logarithmic, and may cut off the first weeks and wide limits."
)


def leading_curves(view: View) -> Chart:
    """Each pair's main curve, without the unanchored ratio, which would flatten it."""
    rows = [row for row in view.leading if (_curve_of(view, row)["kcor"] > 0).any()]
    size = marks.shared_width(len(rows), 200)
    panels = [
        replace(
            _curve_panel(view, row, unanchored=False),
            title=view.pair_name(pair_of(row)),
            x=marks.weeks(view, size[0]),
            footer=numbers_at_risk(view, row),
            size=size,
        )
        for row in rows
    ]
    keys = _curve_keys(view, rows, unanchored=False)
    return marks.chart(view, "main", f"KCOR over time, {view.strata[0]}", _CAPTION, keys, panels)


def curves(view: View) -> list[Chart]:
    """A chart for each pair."""
    charts = []
    for pair in view.pairs:
        every = [view.contrasts[stratum, *pair] for stratum in view.strata]
        rows = [row for row in every if (_curve_of(view, row)["ratio"] > 0).any()]
        panels, keys = [_curve_panel(view, row) for row in rows], _curve_keys(view, rows)
        name, title = file_name(view, "kcor", pair), f"KCOR, {view.pair_name(pair)}"
        empty = [row["stratum"] for row in every if row not in rows]
        note = f" No ratio above 0 to draw: {', '.join(empty)}." if empty else ""
        charts.append(marks.chart(view, name, title, _CAPTION + note, keys, panels))
    return charts


def curve_in_colour(view: View, colour: str, label: str) -> tuple[Panel, list[Key]]:
    """The first pair's main curve in a given colour. It is dashed unless it is identified."""
    row = view.leading[0]
    curve, is_identified = _curve_of(view, row), row["verdict"] == IDENTIFIED
    line = Line(
        curve["t"], marks.positive(curve["kcor"]), colour, 1.6, SOLID if is_identified else DASHED
    )
    ribbon = Ribbon(curve["t"], curve["wide_lower"], curve["wide_upper"], colour, _INTERVAL_OPACITY)
    limits = np.array([row["robust_lower"], row["robust_upper"]], float)
    robust = Line(np.full(2, float(row["t"])), limits, colour, 3, opacity=0.5)
    level = marks.level_line(marks.weeks(view), 1)
    drawn: list[Mark] = [*marks.shades(view), ribbon, level, robust, line]
    keys: list[Key] = [(label, line)]
    if not is_identified:
        keys.append(marks.line_key(row["verdict"], INK, 1.6, DASHED))
    if view.has("wide_lower"):
        keys.append(marks.ribbon_key(view.interval_name, INK, _INTERVAL_OPACITY))
    if row["robust_lower"] is not None:
        keys.append(("robust range", replace(robust, colour=INK)))
    panel = replace(_curve_panel(view, row, unanchored=False), marks=drawn)
    return panel, [*keys, *marks.shade_keys(view)]


def numbers_at_risk(view: View, row: Record) -> Footer | None:
    """Both cohorts' risk sets at the start of a few weeks. For `pooled` they are those of `all`."""
    if not view.has("deaths"):
        return None
    stratum, weeks = ALL if row["stratum"] == POOLED else row["stratum"], view.described["weeks"]
    step = next(step for step in _STEPS if weeks <= _MOST_COLUMNS * step)
    at = list(range(0, weeks, step))
    if weeks - 1 - at[-1] > 0.8 * step:  # there is room for the last week too
        at.append(weeks - 1)
    rows = [("at risk, week", tuple(map(str, at)))]
    for level in pair_of(row):
        at_risk = view.hazards[stratum, level]["at_risk"]
        rows.append((view.cohort_name(level), tuple(f"{at_risk[t]:,.0f}" for t in at)))
    return Footer(tuple(at), tuple(rows))


def weekly_ratios(view: View, colour: str = _CURVE) -> Chart:
    """Each pair's ratio of weekly hazards in the view's first stratum, as observed."""
    caption = (
        "No correction or anchor is applied, so it includes any difference in health between the "
        "cohorts, and is not an effect. Strata are pooled by the Mantel-Haenszel method. The axes "
        "may cut off weeks with few deaths."
    )
    size = marks.shared_width(len(view.pairs), 140)
    x, panels, window = marks.weeks(view, size[0]), [], np.ones(_SMOOTHED_WEEKS)
    table = view.table("hazards", every_stratum=True).lazy()
    for row in view.leading:
        hazards = _pooled_hazards(table, row, view.described["weeks"])
        sums = [np.convolve(each, window)[_SMOOTHED_WEEKS // 2 :][: len(each)] for each in hazards]
        weekly, smoothed = _ratio(*hazards), _ratio(*sums)
        if not len(finite(smoothed)):
            continue
        t = np.arange(len(weekly), dtype=float)
        drawn: list[Mark] = [
            *marks.shades(view),
            marks.level_line(x, 1),
            Dots(t, weekly, colour, 1.8),
            Line(t, smoothed, colour, 1.4),
        ]
        y = marks.ratio_axis(smoothed, weekly, "hazard ratio")
        panels.append(Panel(view.pair_name(pair_of(row)), x, y, drawn, size=size))
    keys = [
        marks.line_key(f"hazard ratio over {_SMOOTHED_WEEKS} weeks", colour, 1.4),
        marks.dot_key("in one week", colour, 1.8),
        *marks.shade_keys(view),
    ]
    title = f"Observed weekly hazard ratio, {view.strata[0]}"
    return marks.chart(view, "weekly", title, caption, keys, panels)


def _pooled_hazards(hazards: pl.LazyFrame, row: Record, weeks: int) -> np.ndarray:
    """Both cohorts' weekly hazards, summed over the row's strata with Mantel-Haenszel weights."""
    stratum = pl.col("stratum")
    hazards = hazards.filter(
        stratum != ALL if row["stratum"] == POOLED else stratum == row["stratum"]
    )
    first, second = (
        hazards.filter(cohort=level).select(
            "stratum", "t", "hazard", pl.col("at_risk").fill_null(1)
        )
        for level in pair_of(row)
    )
    weight = 1 / (1 / pl.col("at_risk") + 1 / pl.col("at_risk_right"))
    both = first.join(second, ["stratum", "t"], maintain_order="left").drop_nulls()
    t, *weighted = both.select("t", pl.col("hazard", "hazard_right") * weight).collect()
    return np.array([np.bincount(t, each, weeks) for each in weighted])


@np.errstate(divide="ignore", invalid="ignore")
def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return marks.positive(numerator / marks.positive(denominator))


def _curve_of(view: View, row: Record) -> Columns:
    return view.curves[row["stratum"], *pair_of(row)]


def _colour(row: Record) -> str:
    return _CURVE if row["verdict"] == IDENTIFIED else MUTED


def _curve_keys(view: View, rows: list[Record], unanchored: bool = True) -> list[Key]:
    verdicts = {row["verdict"]: _colour(row) for row in rows}
    colour = _CURVE if IDENTIFIED in verdicts else MUTED
    keys = [marks.line_key(f"KCOR, {x}", verdicts[x], 1.6) for x in sorted(verdicts)]
    has_band = any((_curve_of(view, row)["band_lower"] > 0).any() for row in rows)
    if view.has("wide_lower"):
        opacity = 1 - (1 - _INTERVAL_OPACITY) * (1 - _BAND_OPACITY * has_band)
        keys.append(marks.ribbon_key(view.interval_name, colour, opacity))
    if has_band:
        keys.append(marks.ribbon_key("band for all weeks", colour, _BAND_OPACITY))
    keys.append(marks.dot_key("reporting week", colour, 5.5, hollow=colour == MUTED))
    if any(row["robust_lower"] is not None for row in rows):
        keys.append(marks.range_key())
    if unanchored:
        keys.append(marks.line_key("unanchored ratio", INK, 0.8, DASHED))
    return [*keys, *marks.shade_keys(view)]


def _curve_panel(view: View, row: Record, unanchored: bool = True) -> Panel:
    curve, x = _curve_of(view, row), marks.weeks(view)
    t, kcor = curve["t"], marks.positive(curve["kcor"])
    ratio = marks.positive(curve["ratio"]) if unanchored else np.full(len(t), np.nan)
    # The weeks before the anchor are noisy, so they do not set the axis.
    from_anchor_on = t >= min((view.described["anchor"] or [0])[0], row["t"])
    limits = [
        curve[name][from_anchor_on]
        for name in ("wide_lower", "wide_upper", "band_lower", "band_upper")
    ]
    robust = finite([row["robust_lower"], row["robust_upper"]])
    values = [kcor[from_anchor_on], ratio[from_anchor_on]]
    if not (unanchored or is_undetermined(row["robust_lower"], row["robust_upper"])):
        values.append(robust)
    label, ticks = ("ratio", 6) if unanchored else ("KCOR", 9)
    y = marks.ratio_axis(finite(*values), finite(*limits, robust), label, ticks)
    colour, reported = _colour(row), t == row["t"]
    half, robust = (x.high - x.low) / 130, robust.clip(y.low, y.high)
    box = [(row["t"] - half, robust[0], row["t"] + half, robust[1])] if len(robust) else []
    drawn: list[Mark] = [
        *marks.shades(view),
        Ribbon(t, curve["wide_lower"], curve["wide_upper"], colour, _INTERVAL_OPACITY),
        Ribbon(t, curve["band_lower"], curve["band_upper"], colour, _BAND_OPACITY),
        *([Boxes(box, RANGE_COLOUR)] if box else []),
        marks.level_line(x, 1),
        Line(t, ratio, INK, 0.8, DASHED),
        Line(t, kcor, colour, 1.6),
        Dots(t[reported], kcor[reported], colour, 5.5, hollow=colour == MUTED),
    ]
    if box and not unanchored:
        # The numbers stand at the end that is further from the curve, on the side with more room.
        inset, side = (y.high / y.low) ** 0.03, 1 if 2 * row["t"] < x.high else -1
        at = robust[0] * inset if robust.prod() < row["kcor"] ** 2 else robust[1] / inset
        drawn.append(Words(row["t"] + 2 * side * half, at, robust_text(row), INK, side < 0))
    note = qualified_verdict(row).removeprefix(IDENTIFIED).removeprefix(", but ")
    subject = row["stratum"], *pair_of(row)
    return Panel(row["stratum"], x, y, drawn, note, subject=subject)


def draw_demo(result: Result, truth: pl.DataFrame, folder: Path) -> None:
    """Write demo.png: the main curves, with the truth drawn over them."""
    chart, panels = leading_curves(views(result)[0]), []
    for panel in chart.panels:
        true = truth.filter(numerator=panel.subject[1], denominator=panel.subject[2])
        line = Line(true["t"].to_numpy(), true["truth"].to_numpy(), INK, 1.3, DOTTED)
        panels.append(replace(panel, marks=[*panel.marks, line]))
    keys = [marks.line_key("true KCOR", INK, 1.3, DOTTED), *chart.keys]
    save_charts([replace(chart, name="demo", keys=keys, panels=panels)], folder, "png", jobs=1)
