"""The fit of each cohort: its table, and charts of hazards, residuals, θ and the iteration."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..document import Table
from ..draw import marks
from ..draw.painter import width_of
from ..draw.panel import (
    DASHED,
    INK,
    MUTED,
    Chart,
    Column,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Scale,
    finite,
    linear_scale,
    row_scale,
    whole_ticks,
)
from ..view import Columns, View
from .tables import Cells, column, record_table

_PER_PEOPLE = 100_000
# A cohort with a smaller share of a panel's deaths is mostly noise, and does not set the axis.
_LEAST_SHARE = 0.02

_Cohorts = dict[str, Columns]
_Marks = Callable[[Columns, str], list[Line | Dots]]


def fit_table(view: View) -> Table:
    labels: Cells = {"cohort": lambda x: view.cohort_name(x["cohort"]), "status": column("status")}
    numbers = {
        "quiet deaths": column("quiet_deaths", ",.0f"),
        "k": column("k", ".3g"),
        "θ applied": column("theta", ".3f"),
        "θ fitted": column("theta_raw", ".3f"),
    }
    fits, note = list(view.fits.values()), lambda fit: fit["reason"] or ""
    return record_table(fits, labels, numbers, heading=column("stratum"), note=note)


def hazards(view: View) -> Chart:
    corrected = view.has_wave_factor

    def lines(cohort: Columns, colour: str) -> list[Line | Dots]:
        t, hazard, lowered = cohort["t"], cohort["hazard"], cohort["corrected_hazard"]
        changed = np.where(np.isclose(lowered, hazard, atol=0), np.nan, lowered)
        return [
            Line(t, _PER_PEOPLE * hazard, colour, 0.6, opacity=0.75),
            Line(t, _PER_PEOPLE * changed, colour, 0.8, DASHED),
            Line(t, _PER_PEOPLE * cohort["fitted"], colour, 2.2),
        ]

    keys = [marks.line_key("observed", INK, 0.6), marks.line_key("fit", INK, 2.2)]
    if corrected:
        keys.append(marks.line_key("wave-corrected", INK, 0.8, DASHED))
    caption = (
        "In the quiet windows the fit should run through the middle of the observed hazards. "
        "The axes may cut off a cohort that has few deaths."
    )
    drawn = _over_weeks(view, view.hazards, lines, "per 100,000 a week", keys)
    return marks.chart(view, "hazards", "Weekly hazards and the fit", caption, *drawn)


def cumulative(view: View) -> Chart:
    def lines(cohort: Columns, colour: str) -> list[Line | Dots]:
        return [
            Line(cohort["t"], cohort["cumulative"], colour, 0.9, DASHED),
            Line(cohort["t"], cohort["neutralized"], colour),
        ]

    observed = "observed" + (", wave-corrected" if view.has_wave_factor else "")
    keys = [marks.line_key(observed, INK, 0.9, DASHED), marks.line_key("frailty-corrected", INK)]
    caption = (
        "The gap between a cohort's two lines is the frailty correction. At θ = 0 there is none."
    )
    drawn = _over_weeks(view, view.hazards, lines, "cumulative hazard", keys)
    title = "Cumulative hazards, observed and corrected for frailty (neutralized)"
    return marks.chart(view, "cumulative", title, caption, *drawn)


def residuals(view: View) -> Chart:
    counted = view.has("deaths")

    def dots(cohort: Columns, colour: str) -> list[Line | Dots]:
        fitted = np.where((cohort["quiet"] > 0) & (cohort["fitted"] > 0), cohort["fitted"], np.nan)
        noise = np.sqrt(np.expm1(fitted) / cohort["at_risk"]) if counted else fitted
        return [Dots(cohort["t"], (cohort["hazard"] - fitted) / noise, colour, 2.6)]

    label, unit = (
        ("standard errors", "in binomial standard errors")
        if counted
        else ("share of the fit", "as a share of the fit, since the input has no counts")
    )
    caption = f"Observed minus fitted hazard, {unit}. Look for trends, runs and outliers."
    drawn = _over_weeks(view, view.hazards, dots, label, signed=True)
    return marks.chart(view, "residuals", "Residuals in the quiet weeks", caption, *drawn)


def offsets(view: View) -> Chart:
    def steps(cohort: Columns, colour: str) -> list[Line | Dots]:
        t, offset = cohort["t"], cohort["offset"]
        return [Line(t, offset, colour, 0.9), Dots(t, offset, colour)]

    caption = (
        "The baseline hazard that has built up beyond the model's, at the start of each later "
        "quiet window. If one is negative in the first pass, θ is reset to 0."
    )
    drawn = _over_weeks(view, view.by_cohort("offsets"), steps, "offset Δ", signed=True)
    return marks.chart(view, "offsets", "The delta iteration's offsets", caption, *drawn)


def convergence(view: View) -> Chart:
    panels = []
    for stratum, cohorts in _by_stratum(view, view.by_cohort("convergence")):
        drawn: list[Mark] = []
        for level, cohort in cohorts.items():
            path = cohort["iteration"], cohort["theta"], view.colours[level]
            drawn += [Line(*path, 0.9), Dots(*path, 3.5)]
        last = max(max(cohort["iteration"].max() for cohort in cohorts.values()), 2) + 0.5
        x = Scale(0.5, last, whole_ticks(0.5, last), "pass")
        thetas = finite(*(cohort["theta"] for cohort in cohorts.values()))
        panels.append(Panel(stratum, x, linear_scale(thetas, "θ"), drawn, subject=(stratum,)))
    title, caption = "The delta iteration's convergence", "θ at the start of the first passes."
    return marks.chart(view, "convergence", title, caption, marks.cohort_keys(view), panels)


def theta(view: View) -> Chart:
    strata = [stratum for stratum in view.strata if (stratum, view.levels[0]) in view.fits]
    y, places = row_scale(strata), np.arange(len(strata), dtype=float)
    x = linear_scale([fit["theta"] for fit in view.fits.values()], "θ")
    panels, size = [], marks.shared_width(2, 0)
    for level in view.levels:
        fits = [view.fits[stratum, level] for stratum in strata]
        value, error = np.array([[fit["theta"], fit["theta_se"]] for fit in fits], float).T
        ok = np.array([fit["status"] == "OK" for fit in fits])
        lower, upper, at = np.maximum(value - error, 0)[ok], (value + error)[ok], places[ok]
        drawn: list[Mark] = [
            marks.bars(lower, upper, at, INK, 1.1),
            Dots(value[ok], at, INK, 5.5),
            Dots(value[~ok], places[~ok], MUTED, 5.5, hollow=True),
        ]
        remarks = [
            f"{fit['theta']:.2f}" if fitted else fit["status"].lower().replace("_", " ")
            for fit, fitted in zip(fits, ok, strict=True)
        ]
        values = Column("θ", remarks, max(map(width_of, remarks)))
        panels.append(Panel(view.cohort_name(level), x, y, drawn, size=size, columns=[values]))
    keys = [marks.dot_key("fitted", INK, 5.5)]
    if any(fit["status"] != "OK" for fit in view.fits.values()):
        keys.append(marks.dot_key("no usable fit", MUTED, 5.5, hollow=True))
    if any(fit["theta_se"] is not None for fit in view.fits.values()):
        keys.append(marks.line_key("± 1 standard error", INK, 1.1))
    caption = "The frailty variance that was applied. A cohort with θ = 0 is not corrected."
    return marks.chart(view, "theta", "θ by stratum and cohort", caption, keys, panels)


def _by_stratum(
    view: View, table: dict[tuple[str, ...], Columns]
) -> Iterator[tuple[str, _Cohorts]]:
    for stratum in view.strata:
        if cohorts := {x: table[stratum, x] for x in view.levels if (stratum, x) in table}:
            yield stratum, cohorts


@np.errstate(divide="ignore", invalid="ignore")
def _over_weeks(
    view: View,
    table: dict[tuple[str, ...], Columns],
    marks_of: _Marks,
    label: str,
    keys: Sequence[Key] = (),
    signed: bool = False,
) -> tuple[list[Key], list[Panel]]:
    """The legend, and a panel for each stratum that has anything to show."""
    x, panels = marks.weeks(view), []
    for stratum, cohorts in _by_stratum(view, table):
        drawn = {level: marks_of(cohort, view.colours[level]) for level, cohort in cohorts.items()}
        deaths = {level: view.fits[stratum, level]["deaths"] or 0 for level in cohorts}
        least = 0 if signed else _LEAST_SHARE * sum(deaths.values())
        values = finite(
            *(mark.y for each in drawn if deaths[each] >= least for mark in drawn[each])
        )
        if len(values):
            under: list[Mark] = [*marks.shades(view)]
            if signed:
                under.append(marks.level_line(x, 0))
            over = [mark for each in drawn.values() for mark in each]
            y = linear_scale(values, label)
            panels.append(Panel(stratum, x, y, under + over, subject=(stratum,)))
    return [*marks.cohort_keys(view), *keys, *marks.shade_keys(view)], panels
