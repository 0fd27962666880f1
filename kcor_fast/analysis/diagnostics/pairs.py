"""Checks that compare the two cohorts of a contrast."""

import numpy as np

from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats

from ...core.weeks import WEEKS_A_YEAR
from ..estimate import Estimate
from ..influence import Influence
from .check import Check, guide, worst_departure
from .residuals import Residuals

# A cohort shows waves when its hazard swings by this much, and by twice its noise, between windows.
_WAVE_SIZE = 0.1
_MIN_WAVE_WEEKS = 8
# At this standard error, θ alone gives kcor a confidence interval from about 1/e to e.
_MOST_THETA_NOISE = 0.5
_NO_DEATHS = "deaths are missing in the anchor weeks, or follow-up ends early"
_TOO_COARSE = "the input's intervals are too long to tell the anchor from the reporting week"


def has_value(estimate: Estimate) -> Check:
    missing = ~np.isfinite(estimate.log_reported()[KCOR])
    plan, notes = estimate.plan, np.array([None, _NO_DEATHS])[missing.astype(int)]
    if (too_coarse := estimate.cohorts.too_coarse(plan, np.array([plan.report]))) is not None:
        notes[too_coarse[0]] = _TOO_COARSE
    wording = "kcor has no value: {note}"
    return Check("kcor_defined", 1.0 * missing, 0, missing, True, wording, notes=notes.tolist())


def theta_precision(influence: Influence) -> Check:
    """Where the windows hardly fix θ, every other check passes for lack of power."""
    estimate = influence.estimate
    variance = np.where(estimate.fully_fitted, influence.kcor_variance_through_theta(), np.nan)
    error = np.sqrt(estimate.pair_variance(variance))
    wording = (
        "the quiet weeks hardly fix θ, which alone gives log kcor a standard error of {value:.2g}"
    )
    return Check(
        "theta_precision", error, _MOST_THETA_NOISE, error > _MOST_THETA_NOISE, True, wording
    )


def pair_guides(estimate: Estimate) -> list[Check]:
    plan, (numerator, denominator) = estimate.plan, estimate.cohorts.sides
    weeks = np.union1d(plan.quiet, plan.key_weeks)
    after_anchor = np.isin(weeks, plan.quiet) & (weeks >= plan.anchor.start)
    logs = estimate.log_curves(weeks)[KCOR, after_anchor]
    years = weeks[after_anchor] / WEEKS_A_YEAR
    years -= years.sum() / max(len(years), 1)
    slope = np.abs(years @ logs) / (years @ years)
    gap = estimate.theta[numerator] - estimate.theta[denominator]
    return [
        guide("kcor_slope", slope, 0.005, "papers: kcor is flat, within 0.5% a year"),
        Check("theta_gap", gap, notes="the numerator's θ less the denominator's"),
    ]


def drift(residuals: Residuals) -> Check:
    """Whether the ratio of weekly neutralized hazards changes in the quiet weeks.

    kcor itself is no test of that: it is cumulative, so it keeps moving after an earlier wave.
    """
    estimate = residuals.influence.estimate
    numerator, denominator = estimate.cohorts.sides
    trends, levels = residuals.trends, residuals.levels
    size = np.vstack([trends.size, levels.size])
    variance = np.vstack([trends.variance, levels.variance])
    gap = size[:, numerator] - size[:, denominator]
    z = gap / np.sqrt(estimate.pair_variance(variance))
    notes = [f"over {note}" for note in trends.notes] + [f"in {note}" for note in levels.notes]
    return worst_departure(
        "drift", gap, z, notes, "the cohorts' hazards drift apart by {value:.0%} {note}"
    )


def shared_shocks(residuals: Residuals) -> Check:
    """Where both cohorts show waves: 1 less their correlation, with the noise taken out.

    An excess in one cohort alone is what the contrast is there to show, so it does not fail.
    """
    influence, plan = residuals.influence, residuals.plan
    estimate = influence.estimate
    a, b = sides = estimate.cohorts.sides
    weeks = np.setdiff1d(np.arange(plan.skip, plan.weeks), plan.quiet)
    wording = "the cohorts' waves do not line up in {note}"
    if len(weeks) < _MIN_WAVE_WEEKS:
        none: Floats = np.empty((0, len(a)))
        return worst_departure(
            "shared_shocks", none, none, ["too few weeks between the windows"], wording
        )
    model = estimate.k[:, None] * influence.shape[:, weeks]
    excess = estimate.raw[:, weeks] / model
    lengths = residuals.interval_lengths[:, weeks]
    noise = (excess / model / estimate.cohorts.counts.at_risk[:, weeks] / lengths).mean(axis=1)
    noise = noise[sides] * np.fmax(estimate.dispersion, 1)
    excess -= excess.mean(axis=1, keepdims=True)
    total = (excess**2).mean(axis=1)[sides]
    signal = np.where(total - noise > np.maximum(noise, _WAVE_SIZE**2), total - noise, np.nan)
    aligned = np.sqrt(signal.prod(axis=0))
    lacking = np.maximum(aligned - (excess[a] * excess[b]).mean(axis=1), 0)
    z = lacking / np.sqrt(total.prod(axis=0) / (1 / lengths).sum(axis=1)[sides].min(axis=0))
    notes = ["the weeks between the windows"]
    return worst_departure("shared_shocks", (lacking / aligned)[None], z[None], notes, wording)
