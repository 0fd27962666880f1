"""A study's figure: its measures by case and method above, and curves or heat maps below.

Panels are placed by hand, in inches, since automatic layout would take longer than the drawing.
"""

import math
from itertools import cycle
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...settings.methods import DEFAULT_METHOD, LIKELIHOOD, METHODS
from ...simulation.studies.runner import StudyResult
from ...simulation.studies.study import ANY_METHOD, OF_KCOR, RATIOS, SHARES, TITLES
from ..figures.palette import COLOURS, INK, MUTED, QUIET_SHADE, RULE
from ..figures.scales import Scale, finite, linear_scale, named_scale, ratio_ticks
from ..figures.style import FONT_SIZE, apply_scale, ratio_axis, week_axis

_WIDTH = 11.0
_HEAD, _ROW, _PANEL, _GAP = 1.0, 0.3, 1.55, 0.72
_METHOD_COLOURS = [COLOURS[index] for index in (2, 6, 1, 3, 5, 7, 8, 9)]
_MARKS = {
    **dict(zip(METHODS, zip(cycle(_METHOD_COLOURS), cycle("os^DvP*")), strict=False)),
    ANY_METHOD: (COLOURS[4], "o"),
}
_BANDED = (DEFAULT_METHOD, LIKELIHOOD)
_PUBLISHED: dict[str, Any] = {"color": INK, "marker": "x", "linestyle": "", "markersize": 6}
_TRUTH: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1}
_ERROR_RANGE = (1e-4, 1.0)


def study_figure(result: StudyResult) -> Figure:
    """Call this, and save the figure, inside `style.styled()`."""
    study = result.study
    drawn = [case.name for case in study.cases if case.drawn]
    columns = len(study.methods) if study.recovers_theta else _columns(len(drawn))
    rows = len(drawn) if study.recovers_theta else math.ceil(len(drawn) / columns)
    top = max(_ROW * len(study.cases), 0.7)
    figure = Figure(figsize=(_WIDTH, _HEAD + top + rows * (_PANEL + _GAP) + 0.55))
    title = f"{study.name}: {study.title}"
    figure.text(0.01, 1 - 0.25 / figure.get_figheight(), title, size=FONT_SIZE + 3)

    left = 0.2 + 0.068 * max(len(case.name) for case in study.cases)
    panels = _row(figure, len(study.shown), _HEAD, top, left=left, gap=0.22)
    for axes, measure in zip(panels, study.shown, strict=True):
        _measure_panel(axes, result, measure, named=axes is panels[0])
    right = 1.0 if study.recovers_theta else 0.15
    below = [
        axes
        for row in range(rows)
        for axes in _row(
            figure, columns, _HEAD + top + _GAP + row * (_PANEL + _GAP), _PANEL, right=right
        )
    ]
    if study.recovers_theta:
        _heat_maps(figure, below, result, drawn)
    else:
        for axes, case in zip(below, drawn, strict=False):
            _curve_panel(axes, result.detail.filter(case=case), case)
        for axes in below[len(drawn) :]:
            axes.remove()
    _legend(figure, result)
    return figure


def _columns(panels: int) -> int:
    return panels if panels <= 4 else 3 if panels in (5, 6, 9) else 4


def _row(
    figure: Figure,
    count: int,
    top: float,
    height: float,
    *,
    left: float = 0.65,
    gap: float = 0.72,
    right: float = 0.15,
) -> list[Axes]:
    step, whole = (_WIDTH - left - right + gap) / count, figure.get_figheight()
    bottom, size = 1 - (top + height) / whole, ((step - gap) / _WIDTH, height / whole)
    return [figure.add_axes(((left + i * step) / _WIDTH, bottom, *size)) for i in range(count)]


def _measure_panel(axes: Axes, result: StudyResult, measure: str, *, named: bool) -> None:
    """Each case is a row, with a mark for each method and two Monte Carlo errors on each side."""
    names = [case.name for case in result.study.cases]
    scale = 100 if measure in SHARES else 1
    methods = result.measured(measure).drop_nulls("value").partition_by("method")
    shown = []
    for index, rows in enumerate(methods):
        colour, marker = _MARKS[rows["method"][0]]
        y = _case_rows(names, rows) + 0.2 * (index - (len(methods) - 1) / 2)
        x, reach = scale * rows["value"].to_numpy(), 2 * scale * rows["error"].to_numpy()
        axes.hlines(y, x - reach, x + reach, color=colour, linewidth=0.8)
        axes.plot(x, y, marker, color=colour, markersize=3.5, clip_on=False)
        shown += [x] if measure in RATIOS or measure in SHARES else [x, x - reach, x + reach]
    published = result.published.filter(measure=measure).unique("case", maintain_order=True)
    shown.append(scale * published["published"].to_numpy())
    axes.plot(shown[-1], _case_rows(names, published), **_PUBLISHED)
    if measure in OF_KCOR:
        truth = result.table.filter(method=LIKELIHOOD)
        shown.append(truth["true_kcor"].to_numpy())
        axes.vlines(
            shown[-1], _case_rows(names, truth) - 0.45, _case_rows(names, truth) + 0.45, **_TRUTH
        )
    _measure_axis(axes, measure, finite(*shown))
    apply_scale(axes, named_scale(names) if named else Scale(-0.5, len(names) - 0.5, ()), "y")
    axes.hlines(np.arange(len(names) - 1) + 0.5, *axes.get_xlim(), color=RULE, linewidth=0.4)
    axes.invert_yaxis()
    axes.set_title(TITLES[measure] + (", %" if measure in SHARES else ""), y=1, size=FONT_SIZE)


def _case_rows(names: list[str], rows: pl.DataFrame) -> np.ndarray:
    return np.array([names.index(case) for case in rows["case"]])


def _measure_axis(axes: Axes, measure: str, values: np.ndarray) -> None:
    if measure in RATIOS:
        ratio_axis(axes, values, which="x")
        axes.set_xticks(*zip(*ratio_ticks(*axes.get_xlim(), most=4), strict=True))
    elif measure.endswith("_error"):
        axes.set_xscale("symlog", linthresh=0.1)
        ticks = [0, 0.1, 1, 10, 100]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xlim(-0.02, 2 * values.max(initial=100))
    else:
        is_share = measure in SHARES and measure != "drift"
        apply_scale(axes, linear_scale([0, 100] if is_share else values), "x")
        nominal = 95 if measure == "coverage" else 0
        axes.axvline(nominal, color=MUTED, linewidth=0.7, zorder=1)


def _curve_panel(axes: Axes, curves: pl.DataFrame, case: str) -> None:
    methods = curves.partition_by("method")
    t, quiet = methods[-1]["t"].to_numpy(), methods[-1]["quiet"].to_numpy()
    edges = t[0] + np.flatnonzero(np.diff(quiet, prepend=False, append=False)) - 0.5
    for first, last in edges.reshape(-1, 2):
        axes.axvspan(first, last, color=QUIET_SHADE, linewidth=0, zorder=0)
    # The first weeks are so noisy that they would flatten the rest, so they set no limit.
    shown = [curves.filter(pl.col("t") >= t[0] + 4).select("median", "true_kcor").to_numpy()]
    for rows in methods:
        method = rows["method"][0]
        axes.plot(t, rows["median"].to_numpy(), color=_MARKS[method][0])
        if method in _BANDED:
            band = rows.select("low", "high").to_numpy().T
            axes.fill_between(t, *band, color=_MARKS[method][0], alpha=0.13, linewidth=0)
            shown.append(band[:, 8:].clip(0.1, 10))
    axes.plot(t, methods[-1]["true_kcor"].to_numpy(), **_TRUTH)
    ratio_axis(axes, finite(*shown).clip(0.02, 50), "KCOR")
    week_axis(axes, None, t[-1] + 1)
    axes.set_title(case, y=1)


def _heat_maps(figure: Figure, panels: list[Axes], result: StudyResult, cases: list[str]) -> None:
    fits = result.detail.filter(pl.col("case").is_in(cases)).partition_by("case", "method")
    for axes, rows in zip(panels, fits, strict=True):
        thetas, mortality = (
            rows[x].unique().sort().to_numpy() for x in ("true_theta", "mortality")
        )
        errors = rows["error"].abs().clip(*_ERROR_RANGE).to_numpy().reshape(len(thetas), -1)
        image = axes.imshow(
            errors,
            norm=LogNorm(*_ERROR_RANGE),
            extent=(
                100 * mortality[0] - 0.5,
                100 * mortality[-1] + 0.5,
                thetas[0] - 0.5,
                thetas[-1] + 0.5,
            ),
            origin="lower",
            aspect="auto",
            interpolation="none",
        )
        axes.set(
            xlabel="yearly mortality, %", ylabel="true θ", xticks=[1, 10, 20], yticks=[1, 10, 20]
        )
        axes.set_title(f"{rows['method'][0]}: {rows['case'][0]}", y=1)
    box = panels[len(result.study.methods) - 1].get_position()
    bar = figure.add_axes((box.x1 + 0.012, box.y0, 0.012, box.height))
    figure.colorbar(image, cax=bar)
    bar.set_yticks([1e-4, 1e-3, 1e-2, 0.1, 1], ["≤ 0.01%", "0.1%", "1%", "10%", "≥ 100%"])
    bar.minorticks_off()
    bar.set_title("error of θ", y=1)


def _legend(figure: Figure, result: StudyResult) -> None:
    study = result.study
    used = {method for measure in study.shown for method in result.measured(measure)["method"]}
    entries: list[Any] = [
        Line2D(
            [],
            [],
            color=colour,
            marker=marker,
            markersize=4,
            label=name.replace(ANY_METHOD, "any method"),
        )
        for name, (colour, marker) in _MARKS.items()
        if name in used
    ]
    if any(each.measure in study.shown for each in study.published):
        entries.append(Line2D([], [], label="published", **_PUBLISHED))
    if not study.recovers_theta:
        entries += [
            Line2D([], [], label="truth", **_TRUTH),
            Patch(color=QUIET_SHADE, label="quiet weeks"),
            Patch(color=MUTED, alpha=0.3, linewidth=0, label="middle 95% of data sets"),
        ]
    corner = (0.005, 1 - 0.33 / figure.get_figheight())
    figure.legend(
        handles=entries,
        loc="upper left",
        bbox_to_anchor=corner,
        ncols=len(entries),
        columnspacing=1.2,
    )
