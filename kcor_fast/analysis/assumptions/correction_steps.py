"""The steps from the raw ratio to kcor, and the cross-check by `mle`."""

from dataclasses import dataclass

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ..engine import corrected_cumulative
from ..estimate import Estimate
from ..influence import theta_error
from ..plan import likelihood_plan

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
        _uncorrected(unwaved),
        _uncorrected(estimate),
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


def _uncorrected(estimate: Estimate) -> Floats:
    corrected = corrected_cumulative(estimate.lanes, estimate.fit, estimate.plan)
    cumulative = estimate.by_cohort(corrected[:, estimate.plan.report])
    numerator, denominator = cumulative[estimate.cohorts.sides]
    return np.log(numerator / np.where(denominator > 0, denominator, np.nan))
