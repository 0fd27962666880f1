"""Whether a control's curves agree with their known true values."""

from statistics import NormalDist

import polars as pl

from ..results.columns import CONTRAST, WIDE
from .contrast_values import contrast_deaths
from .pseudo_cohorts import POSITIVE, Setup

PASSED, FAILED, INCONCLUSIVE = "passed", "failed", "inconclusive"

# A control fails if it departs from the truth by this factor and by this many standard errors. A
# confidence interval uses about two, but here every week of the curve is tested.
FAILING_FACTOR = 1.05
STANDARD_ERRORS = 3.0
# With fewer deaths by the anchor's end, the bootstrap understates the noise, so no control fails.
LEAST_DEATHS = 10
# To pass, the confidence interval in the reporting week must lie within this factor of the truth.
PASSING_FACTOR = 1.25

_COLUMNS = [
    *CONTRAST, "week", "t", "expected", "kcor", "lower",
    "upper", "outcome", "worst_week", "worst_t", "worst_expected", "worst_kcor", "verdict",
    "reasons", "uncorrected", "dispersion", "note", *WIDE,
]  # fmt: skip


def judge(setup: Setup, summary: pl.DataFrame, curves: pl.DataFrame) -> pl.DataFrame:
    """The summary with each contrast's outcome. `curves` has the column `expected`."""
    kcor, expected = pl.col("kcor"), pl.col("expected")
    lower, upper = map(pl.col, WIDE)
    # Intervals are asymmetric if θ is reset in some replicates, so use the longer side.
    longer_side = pl.max_horizontal((upper / kcor).log(), (kcor / lower).log())
    standard_error = longer_side / NormalDist().inv_cdf((1 + setup.plan.settings.confidence) / 2)
    departure = (kcor / expected).log().abs()
    size, z = departure / pl.lit(FAILING_FACTOR).log(), departure / standard_error / STANDARD_ERRORS

    nearest_failure = (
        curves.filter(pl.col("t") >= setup.plan.anchor.stop)
        .with_columns(severity=pl.min_horizontal(size, z.fill_nan(None)), has_error=z.is_not_null())
        .filter(pl.col("severity").is_finite())
        .group_by(CONTRAST)
        .agg(
            pl.col("week", "t", "expected", "kcor")
            .get(pl.col("severity").arg_max())
            .name.prefix("worst_"),
            departs=(pl.col("has_error") & (pl.col("severity") > 1)).any(),
        )
    )
    reported = curves.filter(pl.col("t") == setup.plan.report).select(*CONTRAST, "expected")
    agrees = (lower > expected / PASSING_FACTOR) & (upper < expected * PASSING_FACTOR)
    agrees &= expected.is_between(lower, upper) | (size <= 1)
    if setup.control == POSITIVE:
        agrees &= pl.when(expected > 1).then(lower > 1).otherwise(upper < 1)
    early_deaths = contrast_deaths(setup.cohorts, slice(setup.plan.skip, setup.plan.anchor.stop))
    outcome = (
        pl.when(pl.col("departs") & pl.Series(early_deaths.min(axis=0) >= LEAST_DEATHS))
        .then(pl.lit(FAILED))
        .when(agrees)
        .then(pl.lit(PASSED))
    ).otherwise(pl.lit(INCONCLUSIVE))
    for added in (reported, nearest_failure):
        summary = summary.join(added, CONTRAST, "left", nulls_equal=True, maintain_order="left")
    return summary.with_columns(
        outcome=pl.lit(None, pl.String) if setup.expected is None else outcome,
        note=pl.lit(setup.note),
    ).select(_COLUMNS)
