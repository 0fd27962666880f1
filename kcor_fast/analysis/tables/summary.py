"""The summary table: each contrast in the reporting week, with its verdict."""

from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats, Ints

from ...cohorts.table import POOLED
from ...core.errors import listed
from ...core.verdict import IDENTIFIED, NOT_IDENTIFIED, UNCHECKED
from ..assumptions.correction_steps import STEPS, CorrectionSteps
from ..assumptions.selection import Selection
from ..cohorts import Cohorts
from ..diagnostics import Findings, failures
from ..diagnostics.check import Check
from ..diagnostics.strata_mix import mix_checks
from ..estimate import Estimate, pool_strata, pooling_shares
from ..intervals.limits import Intervals
from ..plan import Plan
from .columns import contrast_keys, frame, text, week_keys
from .selection import READING, depends_on_selection, pooled_reading

# The share of its weight that must be identified for a pooled contrast to be.
POOLED_SHARE = 0.95
_NAMED_STRATA = 20

_COLUMNS = [
    "enrollment",
    "stratum",
    "numerator",
    "denominator",
    "week",
    "t",
    "kcor",
    "lower",
    "upper",
    "ratio",
    "ratio_lower",
    "ratio_upper",
    "verdict",
    "reasons",
    "theta_numerator",
    "theta_denominator",
    "status_numerator",
    "status_denominator",
    "uncorrected",
    "raw_ratio",
    "wave_corrected_ratio",
    "kcor_without_wave",
    "depends_on_wave",
    "depends_on_anchor",
    "kcor_mle",
    "cross_check",
    "dispersion",
    "wide_lower",
    "wide_upper",
    "replicates_missing",
    "replicates_reset",
    "deaths",
    "pool_weight",
    "identified_weight",
    "dropped_strata",
    *READING,
    "depends_on_selection",
    "wave_factor_at_one",
]


def contrast_rows(
    estimate: Estimate, findings: Findings, steps: CorrectionSteps, selection: Selection | None
) -> pl.DataFrame:
    """The strata's rows, still without intervals."""
    cohorts, plan = estimate.cohorts, estimate.plan
    numerator, denominator = sides = cohorts.sides
    statuses = text(estimate.statuses)
    deaths = cohorts.counts.deaths[:, plan.skip : plan.report + 1].sum(axis=1)[sides]
    return frame(
        plan,
        **contrast_keys(cohorts.stratum_labels, cohorts.pair_labels),
        **dict(zip(STEPS, np.exp(steps.logs), strict=True)),
        verdict=text(findings.verdicts),
        reasons=text(findings.reasons()),
        theta_numerator=estimate.theta[numerator],
        theta_denominator=estimate.theta[denominator],
        status_numerator=statuses.gather(numerator),
        status_denominator=statuses.gather(denominator),
        uncorrected=~estimate.applied[sides].all(axis=0),
        cross_check=text([_cross_check(estimate, steps, pair) for pair in sides.T.tolist()]),
        dispersion=estimate.dispersion,
        deaths=deaths.sum(axis=0) * (1.0 if cohorts.has_counts else np.nan),
        **(selection.reading() if selection else dict.fromkeys(READING, numerator * np.nan)),
    )


def with_derived_rows(
    rows: pl.DataFrame, cohorts: Cohorts, plan: Plan
) -> tuple[pl.DataFrame, list[Check]]:
    """Add the pooled rows, and hold `all` to the checks of its mix, which are given too."""
    shares, weights = pooling_shares(cohorts, plan), np.full(len(rows), np.nan)
    weights[: shares.size] = shares.ravel()
    rows = rows.with_columns(pool_weight=pl.Series(weights, nan_to_null=True))
    strata, summed = rows[: shares.size], rows[shares.size :]
    pooled, checks = _pooled_rows(strata, shares, plan), []
    if shares.size and plan.settings.diagnostics:
        checks = mix_checks(cohorts, plan, pooled["identified_weight"].to_numpy())
        added = text(["; ".join(failures(checks, pair)) or None for pair in range(len(summed))])
        summed = summed.with_columns(
            verdict=pl.when(added.is_null()).then("verdict").otherwise(pl.lit(NOT_IDENTIFIED)),
            reasons=pl.concat_str("reasons", added, separator="; ", ignore_nulls=True).replace(
                "", None
            ),
        )
    return pl.concat([strata, summed, pooled], how="diagonal"), checks


def summary_table(
    rows: pl.DataFrame,
    intervals: Intervals,
    weeks: Ints,
    plan: Plan,
    wave_factor_at_one: Floats | float = np.nan,
) -> pl.DataFrame:
    """Add the reporting week's part of the `intervals` of these weeks."""
    missing, reset = (
        pl.lit(None, pl.Int64) if each is None else pl.Series(each)
        for each in (intervals.missing, intervals.reset)
    )
    ratio, value, dispersion = rows.select("ratio", "kcor", "dispersion").to_numpy().T
    reported = intervals.of(weeks=slice(plan.report_row(weeks), plan.report_row(weeks) + 1))
    added = frame(
        plan,
        **week_keys(plan, [plan.report], len(rows)),
        **reported.columns(ratio[:, None], value[:, None], dispersion),
        wave_factor_at_one=np.full(len(rows), wave_factor_at_one),
    )
    kcor = pl.col("kcor")
    return (
        rows.hstack(added.drop("enrollment"))
        .with_columns(
            replicates_missing=missing,
            replicates_reset=reset,
            depends_on_wave=_sides_differ(kcor, pl.col("kcor_without_wave")),
            depends_on_anchor=_sides_differ(kcor, pl.col("ratio")),
            depends_on_selection=depends_on_selection(),
        )
        .select(_COLUMNS)
    )


def _sides_differ(first: pl.Expr, second: pl.Expr) -> pl.Expr:
    return (first - 1) * (second - 1) < 0


def _cross_check(estimate: Estimate, steps: CorrectionSteps, sides: list[int]) -> str | None:
    levels = estimate.cohorts.levels
    found = [
        f"θ = {steps.mle_theta[cohort]:.3g} in cohort {levels[cohort % len(levels)]}"
        for cohort in sides
        if steps.overlooked[cohort]
    ]
    if not found:
        return None
    method = estimate.plan.settings.method
    return f"{method} reset θ, but the likelihood finds {' and '.join(found)}: try --method mle"


def _pooled_rows(strata: pl.DataFrame, shares: Floats, plan: Plan) -> pl.DataFrame:
    if strata.is_empty():
        return pl.DataFrame(schema={"identified_weight": pl.Float64, "dropped_strata": pl.String})
    pairs = strata.head(shares.shape[1]).select("numerator", "denominator").rows()

    def grid(name: str) -> Any:
        return strata[name].to_numpy().reshape(shares.shape)

    logs = np.log(strata.select(STEPS).to_numpy().T)[:, None]
    values = np.exp(pool_strata(logs, shares).mean()[:, 0])
    has_value = grid("kcor") > 0
    counted = np.where(has_value, shares, 0.0)
    counted /= counted.sum(axis=0)
    identified, unchecked = (
        (counted * (grid("verdict") == verdict)).sum(axis=0) for verdict in (IDENTIFIED, UNCHECKED)
    )
    verdicts = np.where(unchecked >= POOLED_SHARE, UNCHECKED, NOT_IDENTIFIED)
    verdicts = np.where(identified >= POOLED_SHARE, IDENTIFIED, verdicts)
    dispersion = grid("dispersion")
    dispersed = np.where(np.isnan(dispersion), 0.0, counted)
    return frame(
        plan,
        **contrast_keys([POOLED], pairs),
        **dict(zip(STEPS, values, strict=True)),
        verdict=text(verdicts.tolist()),
        reasons=text([_pooled_reason(*each) for each in zip(verdicts, identified, strict=True)]),
        uncorrected=(counted * grid("uncorrected")).sum(axis=0) > 1 - POOLED_SHARE,
        dispersion=(dispersed * np.nan_to_num(dispersion)).sum(axis=0) / dispersed.sum(axis=0),
        deaths=grid("deaths").sum(axis=0),
        identified_weight=identified,
        **pooled_reading(strata, shares),
        dropped_strata=text(
            [
                listed(list(names[~kept]), _NAMED_STRATA) or None
                for names, kept in zip(grid("stratum").T, has_value.T, strict=True)
            ]
        ),
    )


def _pooled_reason(verdict: str, identified: float) -> str:
    if np.isnan(identified):
        return "no stratum has both a value and deaths in the first four accumulated weeks"
    if verdict == UNCHECKED:
        return "its strata are unchecked"
    return f"{np.floor(identified * 100 + 1e-9):.0f}% of its weight is identified"
