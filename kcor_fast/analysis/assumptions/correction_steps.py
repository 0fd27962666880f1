"""Beside each result: the steps that lead to it from the raw ratio, and what `mle` finds."""

from dataclasses import dataclass

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ..engine import corrected_cumulative
from ..estimate import Estimate
from ..influence import theta_error
from ..plan import Plan

STEPS = ("raw_ratio", "wave_corrected_ratio", "ratio", "kcor", "kcor_without_wave", "kcor_mle")

# `mle` finds depletion where its θ is this many standard errors above 0.
_CLEAR_DEPLETION = 2.0


@dataclass(frozen=True, eq=False)
class CorrectionSteps:
    """`logs` is [step, contrast] in the reporting week; the rest is by cohort."""

    logs: Floats
    mle_theta: Floats
    overlooked: np.ndarray


def correction_steps(estimate: Estimate, mle_plan: Plan | None) -> CorrectionSteps:
    plan = estimate.plan
    unwaved = estimate.refit(plan.without_wave_correction())
    reported = estimate.log_reported()
    mle_kcor = np.full_like(reported[KCOR], np.nan)
    mle_theta = np.full(len(estimate.cohorts), np.nan)
    overlooked = np.zeros(len(mle_theta), bool)
    if mle_plan:
        mle = estimate.refit(mle_plan)
        mle_kcor, mle_theta = mle.log_reported()[KCOR], mle.theta_raw
        found = (mle.code == status.OK) & (mle.theta > _CLEAR_DEPLETION * theta_error(mle))
        overlooked = found & ~estimate.applied
    logs = [
        _uncorrected(unwaved),
        _uncorrected(estimate),
        reported[RATIO],
        reported[KCOR],
        unwaved.log_reported()[KCOR],
        mle_kcor,
    ]
    return CorrectionSteps(np.array(logs), mle_theta, overlooked)


def _uncorrected(estimate: Estimate) -> Floats:
    corrected = corrected_cumulative(estimate.lanes, estimate.fit, estimate.plan)
    cumulative = estimate.by_cohort(corrected[:, estimate.plan.report])
    numerator, denominator = cumulative[estimate.cohorts.sides]
    return np.log(numerator / np.where(denominator > 0, denominator, np.nan))
