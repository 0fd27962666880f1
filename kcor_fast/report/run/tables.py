"""A run's tables: contrasts, steps, fits, checks, horizons and absolute risks."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from ...cohorts.table import IDENTIFIED, POOLED
from ...core.weeks import WEEKS_A_YEAR
from ...settings.methods import LIKELIHOOD
from ..document import (
    UNDETERMINED,
    Row,
    Table,
    Tone,
    is_undetermined,
    number_text,
    ratio_text,
    sentence,
)
from ..view import Record, View, contrast_cells, pair_label, pair_of, unabridged
from .answer import (
    IF_SELECTION_FADES,
    dependence,
    dependencies,
    kcor_text,
    qualified_verdict,
    selection_text,
    wave_assumption,
)
from .checks import problems_by_contrast
from .people import counted_weeks

THETA_RESET = "θ reset"
NO_WAVE, WHAT_IS_NO_WAVE = "no wave", "“No wave” is KCOR without the wave correction."
STEPS = (
    "The ratio of cumulative hazards as observed, and after each step up to KCOR. Then KCOR by the "
    "method mle, the depth and half-life of the selection that fits best, and the dispersion that "
    "widens the confidence interval."
)
COMPARATORS = "These methods answer other questions than KCOR does, and are not checked."

_Estimates = dict[str, Callable[[Record], str]]


def contrast_table(view: View, *, unanchored: bool = True) -> Table:
    """Each contrast's estimates and verdict. Its first problem is named."""
    estimates, problems = _estimates([view]), problems_by_contrast(view)
    if unanchored:
        estimates["unanchored ratio"] = lambda x: ratio_text(
            x["ratio"], x["ratio_wide_lower"], x["ratio_wide_upper"]
        )
    rows = []
    for key, row in view.contrasts.items():
        verdict = row["verdict"]
        if key in problems:
            verdict += f": {problems[key][0].name}"
        else:
            verdict = qualified_verdict(row)
        cells = [*contrast_cells(row), *(text(row) for text in estimates.values()), verdict]
        rows.append(Row(cells, _tone(row)))
    return Table(["stratum", "pair", *estimates, "verdict"], rows, range(2, 2 + len(estimates)))


def enrollment_table(views: Sequence[View]) -> Table:
    kcor, *others = _estimates(views).items()
    is_corrected = wave_assumption(views) is not None
    without = [(NO_WAVE, lambda row: ratio_text(row["kcor_without_wave"]))] if is_corrected else []
    estimates: _Estimates = dict([kcor, *without, *others])
    rows = [
        Row(
            [
                str(view.enrollment),
                pair_label(row),
                *(text(row) for text in estimates.values()),
                row["verdict"],
                ", ".join(dependencies(row)),
            ],
            _tone(row),
        )
        for view in views
        for row in view.leading
    ]
    header = ["enrolled", "pair", *estimates, "verdict", "direction depends on"]
    return Table(header, rows, range(2, 2 + len(estimates)))


def step_table(view: View) -> Table:
    """From the observed ratio to KCOR, and what else the summary has on each contrast."""
    numbers = {
        **{name: (column, ".3f") for name, column in view.steps.items()},
        f"by {LIKELIHOOD}": ("kcor_mle", ".3f"),
        "depth": ("selection_depth", ".2f"),
        "half-life": ("selection_half_life", ".0f"),
        "dispersion": ("dispersion", ".2f"),
        "deaths": ("deaths", ",.0f"),
    }
    known = {title: how for title, how in numbers.items() if view.has(how[0])}
    rows = [
        Row(
            [
                *contrast_cells(row),
                *(number_text(row[column], style) for column, style in known.values()),
            ],
            note=_note(row),
        )
        for row in view.contrasts.values()
    ]
    return Table(["stratum", "pair", *known], rows, range(2, 2 + len(known)))


def _estimates(views: Sequence[View]) -> _Estimates:
    """Each column's heading, and the function that writes its cells."""
    has_limits = any(view.has("wide_lower") for view in views)
    estimates: _Estimates = {
        f"KCOR [{views[0].interval_header}]" if has_limits else "KCOR": kcor_text
    }
    if any(view.has("selection_kcor") for view in views):
        estimates[IF_SELECTION_FADES] = selection_text
    return estimates


def _tone(row: Record) -> Tone:
    return "plain" if row["verdict"] == IDENTIFIED else "warning"


def _note(row: Record) -> str:
    return " ".join(sentence(text) for text in _notes(row) if text)


def _notes(row: Record) -> Iterator[str | None]:
    yield row["reasons"]
    if row["uncorrected"] and row["stratum"] == POOLED:
        yield f"partly uncorrected: {THETA_RESET} in some strata"
    yield row["cross_check"] and f"cross-check: {row['cross_check']}"
    yield row["dropped_strata"] and f"left out, as they have no KCOR: {row['dropped_strata']}"
    yield dependence(row)
    if row["replicates_missing"] and row["kcor"] is not None:
        yield f"replicates without a value: {row['replicates_missing']:,}"
    if row["replicates_reset"] and not row["uncorrected"]:
        yield f"replicates with a {THETA_RESET}: {row['replicates_reset']:,}"


def fit_table(view: View) -> Table:
    numbers = {
        "enrolled": ("enrolled", ",.0f"),
        "deaths": ("deaths", ",.0f"),
        "quiet deaths": ("quiet_deaths", ",.0f"),
        "took a later dose": ("later_dose_share", ".0%"),
        "k": ("k", ".3g"),
        "θ applied": ("theta", ".3f"),
        "θ fitted": ("theta_raw", ".3f"),
    }
    fits = view.fits.values()
    known = {x: how for x, how in numbers.items() if any(fit[how[0]] is not None for fit in fits)}
    rows = [
        Row(
            [
                fit["stratum"],
                fit["cohort"],
                *(number_text(fit[column], style) for column, style in known.values()),
                fit["status"],
            ],
            "plain" if fit["status"] == "OK" else "warning",
            fit["reason"],
        )
        for fit in fits
    ]
    return Table(["stratum", "cohort", *known, "status"], rows, range(2, 2 + len(known)))


def check_counts(views: Sequence[View]) -> dict[str, Record]:
    """For each check, how often it passed, failed and was not run in the compared cohorts."""
    diagnostics = pl.concat(unabridged(view).diagnostics for view in views)
    passed = pl.col("passed")
    counts = diagnostics.group_by("check", maintain_order=True).agg(
        pl.col("enforced").first(),
        passed=passed.sum(),
        failed=passed.not_().sum(),
        skipped=passed.null_count(),
    )
    return {row["check"]: row for row in counts.to_dicts()}


def check_table(counts: dict[str, Record]) -> Table:
    judged = [row for row in counts.values() if row["enforced"] or row["passed"] + row["failed"]]
    rows = [
        Row(
            [
                row["check"],
                *(f"{row[name]:,}" for name in ("failed", "passed", "skipped")),
                "enforced" if row["enforced"] else "only reported",
            ],
            "plain" if row["enforced"] else "muted",
        )
        for row in sorted(judged, key=lambda row: not row["enforced"])
    ]
    return Table(["check", "failed", "passed", "not run", "role"], rows, (1, 2, 3))


def comparator_table(view: View) -> Table:
    def value(row: Record) -> str:
        if row["measure"] == "hazard ratio":
            return ratio_text(row["estimate"], row["lower"], row["upper"])
        estimate, lower, upper = (
            number_text(row[x], "+.3g") for x in ("estimate", "lower", "upper")
        )
        return estimate if row["lower"] is None else f"{estimate} [{lower}, {upper}]"

    rows = [
        Row(
            [
                *contrast_cells(row),
                row["comparator"],
                view.name_span([row["first_t"], row["last_t"]]),
                row["measure"],
                value(row),
            ]
        )
        for row in view.records("comparators")
    ]
    header = ["stratum", "pair", "comparator", "weeks", "measure"]
    return Table([*header, f"estimate [{view.interval_header}]"], rows, [5])


# Each pair's main result after half a year, one year, two years, and at the end of follow-up.

ABOUT = (
    "The checks and the verdict are those of the reporting week. Choose that week before you look "
    "at the results: among several intervals, one can exclude 1 by chance."
)
_WEEKS = (WEEKS_A_YEAR // 2, WEEKS_A_YEAR, 2 * WEEKS_A_YEAR)


def horizons(view: View) -> list[int]:
    """The values of t that lie in follow-up and after the anchor."""
    last, anchor = view.described["weeks"] - 1, view.described["anchor"]
    return sorted({t for t in (*_WEEKS, last) if anchor and anchor[-1] < t <= last})


def horizon_table(view: View) -> Table:
    weeks = horizons(view)
    header = [f"{t} weeks" + (f" ({view.name_week(t)})" if view.enrollment else "") for t in weeks]
    rows = [
        Row([view.pair_name(pair_of(row)), *_kcor_at(view, row, weeks), row["verdict"]])
        for row in view.leading
    ]
    return Table(["KCOR after", *header, "verdict"], rows, range(1, len(weeks) + 1))


def _kcor_at(view: View, row: Record, weeks: Iterable[int]) -> list[str]:
    curve = view.curves[row["stratum"], *pair_of(row)]
    values = np.column_stack([curve["kcor"], curve["wide_lower"], curve["wide_upper"]])
    by_week = dict(zip(curve["t"].tolist(), values.tolist(), strict=True))
    return [ratio_text(kcor, low, high) for kcor, low, high in (by_week[t] for t in weeks)]


# Absolute risks. A difference is shown only with its verdict and both of its estimates.

_PEOPLE = 100_000


def about_risks(view: View) -> str:
    return (
        f"Per {_PEOPLE:,} people, {counted_weeks(view)}. The risks are as observed; in “pooled” "
        "both are standardised to the first cohort's people. The difference is the first cohort's "
        "risk, minus its risk if KCOR were 1, and not the gap between the two risks. It is KCOR on "
        "another scale, not a count of lives saved or lost. It is shown only together with its "
        f"estimate {IF_SELECTION_FADES}."
    )


def risk_table(view: View, contrasts: Iterable[Record]) -> Table:
    rows = [
        Row(
            [
                *contrast_cells(row),
                *(_per_people(row[f"risk_{side}"]) for side in ("numerator", "denominator")),
                *_differences(row),
                qualified_verdict(row),
            ],
            "plain" if row["verdict"] == IDENTIFIED else "warning",
        )
        for row in contrasts
    ]
    difference = "difference" + (f" [{view.interval_header}]" if view.has("wide_lower") else "")
    header = ["stratum", "pair", "first risk", "second risk", difference, IF_SELECTION_FADES]
    return Table([*header, "verdict"], rows, range(2, 6))


def _differences(row: Record) -> tuple[str, str]:
    if row["risk_difference"] is None or row["selection_risk_difference"] is None:
        return "–", "–"
    if any(is_undetermined(row[f"{x}_lower"], row[f"{x}_upper"]) for x in ("wide", "selection")):
        return UNDETERMINED, UNDETERMINED
    value, lower, upper = (
        _per_people(row[f"risk_difference{end}"], "+") for end in ("", "_lower", "_upper")
    )
    limits = "" if "–" in (lower, upper) else f" [{lower}, {upper}]"
    return value + limits, _per_people(row["selection_risk_difference"], "+")


def _per_people(risk: float | None, sign: str = "") -> str:
    if risk is None:
        return "–"
    decimals = 1 if abs(risk) * _PEOPLE < 10 else 0
    return number_text(risk * _PEOPLE, f"{sign},.{decimals}f").replace("-", "−")
