"""kcor under other assumptions: without a correction, at other wave factors, if selection fades."""

from dataclasses import dataclass, replace

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats
from kcor_kernels.lanes import LANES

from .fit import Estimate, corrected_cumulative, fit_lanes, log_contrasts, log_neutralized
from .influence import theta_error
from .plan import likelihood_plan
from .selection import Selection, fading_selection

# The steps from the raw ratio to kcor, and the cross-check by `mle`.

STEPS = ("raw_ratio", "wave_corrected_ratio", "ratio", "kcor", "kcor_without_wave", "kcor_mle")

# `mle` finds depletion where its θ is this many standard errors above 0.
_CLEAR_DEPLETION = 2.0


@dataclass(frozen=True, eq=False)
class CorrectionSteps:
    """`logs` is [step, contrast] in the reporting week.

    A contrast has a `cross_checks` text where its method reset a θ that `mle` finds.
    """

    logs: Floats
    cross_checks: list[str | None]


def correction_steps(estimate: Estimate, cross_check: bool) -> CorrectionSteps:
    plan = estimate.plan
    unwaved = estimate.refit(plan.without_wave_correction())
    reported = estimate.log_reported()
    mle = estimate.refit(likelihood_plan(plan)) if cross_check else None
    logs = [
        uncorrected_ratio(unwaved),
        uncorrected_ratio(estimate),
        reported[RATIO],
        reported[KCOR],
        unwaved.log_reported()[KCOR],
        mle.log_reported()[KCOR] if mle else np.full_like(reported[KCOR], np.nan),
    ]
    texts: list[str | None] = _cross_checks(estimate, mle) if mle else [None] * len(logs[0])
    return CorrectionSteps(np.array(logs), texts)


def _cross_checks(estimate: Estimate, mle: Estimate) -> list[str | None]:
    levels, method = estimate.cohorts.levels, estimate.plan.settings.method
    is_clear = (mle.code == status.OK) & (mle.theta > _CLEAR_DEPLETION * theta_error(mle))
    overlooked = is_clear & ~estimate.applied

    def of_contrast(sides: list[int]) -> str | None:
        found = " and ".join(
            f"θ = {mle.theta_raw[cohort]:.3g} in cohort {levels[cohort % len(levels)]}"
            for cohort in sides
            if overlooked[cohort]
        )
        text = f"{method} reset θ, but the likelihood finds {found}: try --method mle"
        return text if found else None

    return list(map(of_contrast, estimate.cohorts.sides.T.tolist()))


def uncorrected_ratio(estimate: Estimate) -> Floats:
    """The log ratio of the cumulative hazards in the reporting week, before frailty is removed."""
    corrected = corrected_cumulative(estimate.lanes, estimate.fit, estimate.plan)
    cumulative = estimate.by_cohort(corrected[:, estimate.plan.report])
    numerator, denominator = cumulative[estimate.cohorts.sides]
    return np.log(numerator / np.where(denominator > 0, denominator, np.nan))


# The wave factor at which kcor would be 1, with the candidate factors as lanes.

FACTORS = np.geomspace(1, 3, 2 * LANES)
# If a step of log kcor is this many times its neighbours, a θ was reset there.
_JUMP = 1.5


def log_kcor_by_factor(estimate: Estimate, is_wanted: bool = True) -> Floats:
    """[factor, contrast] in the reporting week. No factor is tried under α, or without a wave."""
    cohorts, plan = estimate.cohorts, replace(estimate.plan, wave_factor=FACTORS[-1])
    if not is_wanted or plan.wave_alpha is not None or not plan.corrected_weeks:
        return np.empty((0, cohorts.sides.shape[1]))
    corrected, weeks = np.flatnonzero(cohorts.wave_factors(0) == 0), plan.key_weeks
    logs = np.repeat(estimate.log_neutralized(weeks)[..., None], len(FACTORS), axis=2)
    if corrected.size:
        factors = np.tile(FACTORS, len(corrected)).reshape(-1, LANES)
        lanes = estimate.repeated(corrected.repeat(len(FACTORS) // LANES))
        refitted = log_neutralized(lanes, fit_lanes(lanes, factors, plan), plan, weeks)
        logs[:, corrected] = refitted.reshape(len(weeks), len(corrected), -1)
    sides = (logs[:, side].reshape(len(weeks), -1) for side in cohorts.sides)
    reported = log_contrasts(*sides, plan=plan, weeks=weeks)[KCOR, plan.report_row(weeks)]
    has_value = ~np.isnan(estimate.log_reported()[KCOR])
    return np.where(has_value, reported.reshape(-1, len(FACTORS)).T, np.nan)


def factor_at_one(logs: Floats) -> Floats:
    """For each column of log kcor [factor, contrast], the first factor at which it passes 0."""
    if not len(logs):
        return np.full(logs.shape[1], np.nan)
    steps = np.diff(logs, axis=0)
    beside = np.pad(np.abs(steps), ((1, 1), (0, 0)))
    is_smooth = np.abs(steps) <= _JUMP * np.fmax(beside[:-2], beside[2:])
    crosses = (logs[:-1] * logs[1:] <= 0) & (steps != 0) & is_smooth
    at = crosses.argmax(axis=0), np.arange(logs.shape[1])
    found = FACTORS[at[0]] - logs[at] / steps[at] * np.diff(FACTORS)[at[0]]
    return np.where(crosses.any(axis=0), found, np.nan)


@dataclass(frozen=True, eq=False)
class OtherReadings:
    """kcor under other assumptions. `by_wave_factor` is its log [factor, contrast]."""

    steps: CorrectionSteps
    selection: Selection | None
    by_wave_factor: Floats


def other_readings(estimate: Estimate, *, summary_only: bool = False) -> OtherReadings:
    """`summary_only` leaves out the cross-check by `mle`, and the other wave factors."""
    cross_check = estimate.cohorts.has_counts and estimate.plan.settings.diagnostics
    return OtherReadings(
        correction_steps(estimate, cross_check and not summary_only),
        fading_selection(estimate),
        log_kcor_by_factor(estimate, is_wanted=not summary_only),
    )
