"""Charts of contrasts over time: KCOR with its numbers at risk, and the weekly hazard ratio."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ...cohorts.table import ALL, IDENTIFIED, NOT_IDENTIFIED, POOLED
from ...core.weeks import WEEKS_A_YEAR
from ...results.result import Result
from ..draw import marks
from ..draw.files import save_charts
from ..draw.panel import (
    DASHED,
    DOTTED,
    INK,
    MUTED,
    OTHER_READING,
    SOLID,
    Chart,
    Dots,
    Footer,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    finite,
)
from ..view import Columns, Record, View, pair_of, views
from .answer import IF_SELECTION_FADES
from .contrast_charts import file_name, pair_title, selection_estimates, verdict_remark

_BAND_OPACITY, _INTERVAL_OPACITY = 0.13, 0.2
_MAIN_SIZE = 280, 112
_SMOOTHED_WEEKS = 5
# The numbers at risk are shown at multiples of one of these steps, in about `_MOST_COLUMNS`
# columns.
_STEPS = (1, 2, 4, 13, 26, *(years * WEEKS_A_YEAR for years in (1, 2, 5, 10, 20, 50)))
_MOST_COLUMNS = 4


def leading_curves(view: View) -> Chart:
    """Each pair's main curve. A lone pair gets its weekly hazard ratio beside it.

    The unanchored ratio is left out, since it would flatten the curve.
    """
    rows = [row for row in view.leading if (_curve_of(view, row)["kcor"] > 0).any()]
    panels = [
        replace(
            _curve_panel(view, row, unanchored=False),
            title=pair_title(pair_of(row), view.level_names),
            footer=numbers_at_risk(view, row),
            size=_MAIN_SIZE,
        )
        for row in rows
    ]
    keys = _curve_keys(view, rows, unanchored=False)
    if len(panels) == len(view.pairs) == 1:
        weekly = weekly_ratios(view)
        panels += [replace(each, title=weekly.title) for each in weekly.panels]
        keys = list(dict([*keys, *weekly.keys]).items())
    return marks.chart(view, "main", f"KCOR, {view.strata[0]}", "", keys, panels)


def curves(view: View) -> list[Chart]:
    """A chart for each pair."""
    caption = (
        "The confidence interval applies to one week that was chosen beforehand. The confidence "
        "band applies to all weeks at once. A grey curve is not identified: do not read it as "
        "corrected. The axes differ, and may cut off the first weeks and wide limits."
    )
    charts = []
    for pair in view.pairs:
        every = [view.contrasts[stratum, *pair] for stratum in view.strata]
        rows = [row for row in every if (_curve_of(view, row)["ratio"] > 0).any()]
        panels, keys = [_curve_panel(view, row) for row in rows], _curve_keys(view, rows)
        name, title = file_name(view, "kcor", pair), f"KCOR, {pair_title(pair, view.level_names)}"
        empty = [row["stratum"] for row in every if row not in rows]
        note = f"No ratio above 0 to draw: {', '.join(empty)}." if empty else ""
        charts.append(replace(marks.chart(view, name, title, caption, keys, panels), note=note))
    return charts


def curve_in_colour(view: View, colour: str, label: str) -> tuple[Panel, list[Key]]:
    """The first pair's main curve in a given colour. It is dashed unless it is identified."""
    row = view.leading[0]
    curve, is_identified = _curve_of(view, row), row["verdict"] == IDENTIFIED
    line = Line(
        curve["t"], marks.positive(curve["kcor"]), colour, 1.6, SOLID if is_identified else DASHED
    )
    ribbon = Ribbon(curve["t"], curve["wide_lower"], curve["wide_upper"], colour, _INTERVAL_OPACITY)
    selection = _selection_marks(row, colour)
    drawn = [*marks.shades(view), ribbon, marks.level_line(marks.weeks(view), 1), line, *selection]
    keys: list[Key] = [(label, line)]
    if not is_identified:
        keys.append(marks.line_key(row["verdict"], MUTED, 1.6, DASHED))
    if view.has("wide_lower"):
        keys.append(marks.ribbon_key(view.interval_name, MUTED, _INTERVAL_OPACITY))
    if selection:
        keys.append(marks.dot_key(IF_SELECTION_FADES, MUTED, 3.6))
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


def weekly_ratios(view: View, colour: str | None = None) -> Chart:
    """Each pair's ratio of weekly hazards in the view's first stratum, as observed."""
    caption = (
        "No correction or anchor is applied, so it includes any difference in health between the "
        "cohorts, and is not an effect. Strata are pooled by the Mantel-Haenszel method. The axes "
        "may cut off weeks with few deaths."
    )
    x, panels, window = marks.weeks(view), [], np.ones(_SMOOTHED_WEEKS)
    table = view.table("hazards", every_stratum=True).lazy()
    for row in view.leading:
        hazards = _pooled_hazards(table, row, view.described["weeks"])
        sums = [np.convolve(each, window)[_SMOOTHED_WEEKS // 2 :][: len(each)] for each in hazards]
        weekly, smoothed = _ratio(*hazards), _ratio(*sums)
        if not len(finite(smoothed)):
            continue
        t, own = np.arange(len(weekly), dtype=float), colour or view.colours[row["numerator"]]
        drawn: list[Mark] = [
            *marks.shades(view),
            marks.level_line(x, 1),
            Dots(t, weekly, colour or MUTED, 1.8),
            Line(t, smoothed, own, 1.4),
        ]
        y = marks.ratio_axis(smoothed, weekly, "hazard ratio")
        title = pair_title(pair_of(row), view.level_names)
        panels.append(Panel(title, x, y, drawn, size=_MAIN_SIZE))
    colours = {colour or view.colours[numerator] for numerator, _ in view.pairs}
    keys = [
        marks.line_key(f"hazard ratio over {_SMOOTHED_WEEKS} weeks", _legend_colour(colours), 1.4),
        marks.dot_key("in one week", MUTED, 1.8),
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


def _legend_colour(colours: set[str]) -> str:
    """The colour for a legend's sample."""
    return min(colours) if len(colours) == 1 else INK


def _curve_of(view: View, row: Record) -> Columns:
    return view.curves[row["stratum"], *pair_of(row)]


def _curve_keys(view: View, rows: list[Record], unanchored: bool = True) -> list[Key]:
    failed = [row["verdict"] == NOT_IDENTIFIED for row in rows]
    colours = {view.colours[x["numerator"]] for x in rows if x["verdict"] != NOT_IDENTIFIED}
    colour = _legend_colour(colours or {MUTED})
    keys = [] if all(failed) else [marks.line_key("KCOR", colour, 1.6)]
    if any(failed):
        keys.append(marks.line_key("KCOR, not identified", MUTED, 1.6))
    if view.has("wide_lower"):
        keys.append(marks.ribbon_key(view.interval_name, colour, _INTERVAL_OPACITY + _BAND_OPACITY))
    if any((_curve_of(view, row)["band_lower"] > 0).any() for row in rows):
        keys.append(marks.ribbon_key("band for the whole curve", colour, _BAND_OPACITY))
    keys.append(marks.dot_key("reporting week", colour, hollow=all(failed)))
    if len(finite(selection_estimates(rows))):
        keys.append(marks.dot_key(IF_SELECTION_FADES, OTHER_READING, 3.6))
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
    y = marks.ratio_axis(
        finite(kcor[from_anchor_on], ratio[from_anchor_on]),
        finite(*limits, selection_estimates([row])),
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
        *_selection_marks(row, OTHER_READING),
        Dots(t[reported], kcor[reported], colour, hollow=row["verdict"] != IDENTIFIED),
    ]
    subject = row["stratum"], *pair_of(row)
    return Panel(row["stratum"], x, y, drawn, _verdict_note(row), subject=subject)


def _selection_marks(row: Record, colour: str) -> list[Mark]:
    estimate, *limits = selection_estimates([row])
    if np.isnan(estimate[0]):
        return []
    at = np.full(2, float(row["t"]))
    return [Line(at, np.concatenate(limits), colour, 0.8), Dots(at[:1], estimate, colour, 3.6)]


def _verdict_note(row: Record) -> str:
    if row["kcor"] is None:
        return f"{row['verdict']}, no value"
    return "" if verdict_remark(row) == IDENTIFIED else verdict_remark(row)


# The demonstration's pooled curves, with the truth drawn over them.


def draw_demo(result: Result, truth: pl.DataFrame, folder: Path) -> None:
    """Write demo.png."""
    chart, panels = leading_curves(views(result)[0]), []
    for panel in chart.panels:
        true = truth.filter(numerator=panel.subject[1], denominator=panel.subject[2])
        line = Line(true["t"].to_numpy(), true["truth"].to_numpy(), INK, 1.3, DOTTED)
        panels.append(replace(panel, marks=[*panel.marks, line]))
    keys = [marks.line_key("true KCOR", INK, 1.3, DOTTED), *chart.keys]
    save_charts([replace(chart, name="demo", keys=keys, panels=panels)], folder, "png", jobs=1)
