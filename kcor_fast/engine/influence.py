"""How the estimates move with each week's hazard, to first order.

Weekly hazards are uncorrelated, so these derivatives give the variance of anything that is linear
in them: the delta-method interval, and the noise against which the diagnostics judge a departure.
docs/architecture.md derives them.
"""

import numpy as np

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from .fit import Estimate
from .plan import Plan
from .solvers import SMALLEST_THETA, SOLVERS, LinearModel, row_sums, sums_from


class Influence(LinearModel):
    """Derivatives [cohort, t] around one estimate, under its own plan or a perturbed one.

    `variance` is that of each week's hazard, under binomial deaths.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, counts, growth = estimate, estimate.cohorts.counts, estimate.plan.baseline[0]
        super().__init__(
            estimate.k, estimate.theta_raw, counts.at_risk, estimate.cumulative, growth
        )
        scaled = estimate.hazard / estimate.raw / counts.at_risk
        self.variance = np.nan_to_num(
            scaled**2 * counts.deaths / (1 - counts.deaths / counts.at_risk)
        )

    def of_fit(self, plan: Plan) -> tuple[Floats, Floats]:
        """The derivatives of log k and of θ."""
        return SOLVERS[plan.method.solver].derivatives(self, plan)

    def kcor_variance_through_theta(self) -> Floats:
        """What θ's noise, under binomial deaths, adds to the variance of log kcor."""
        _, through_theta = self._at_report(self.estimate)
        by_week = self.of_fit(self.estimate.plan)[1]
        return (through_theta**2 * row_sums(by_week**2 * self.variance))[:, 0]

    def of_kcor(self, perturbed: Estimate) -> Floats:
        """The derivative of a cohort's part in log kcor at the reporting week."""
        direct, through_theta = self._at_report(perturbed)
        return direct + through_theta * self.of_fit(perturbed.plan)[1]

    def _at_report(self, perturbed: Estimate) -> tuple[Floats, Floats]:
        """That part's derivatives by each week's hazard at a fixed θ, and by θ."""
        plan = perturbed.plan
        weeks = np.array([plan.report, *plan.anchor])
        signs = np.array([1.0, *(-1.0 / len(plan.anchor) for _ in plan.anchor)])
        t = np.arange(plan.weeks)
        sums = (plan.skip <= t) & (t <= weeks[:, None])
        cumulative = perturbed.by_cohort(perturbed.lanes.cumulative[:, weeks])
        by_sum, by_theta = _of_inversion(self.estimate.theta, cumulative)
        return (signs * by_sum) @ sums, row_sums(signs * by_theta)


def theta_error(estimate: Estimate) -> Floats:
    """The standard error of θ under binomial deaths."""
    influence = Influence(estimate)
    return np.sqrt(row_sums(influence.of_fit(estimate.plan)[1] ** 2 * influence.variance))[:, 0]


def kcor_variance(estimate: Estimate) -> Floats:
    """The variance of each cohort's part in log kcor at the reporting week."""
    influence = Influence(estimate)
    return (influence.of_kcor(estimate) ** 2 * influence.variance).sum(axis=1)


def reported_variance(estimate: Estimate) -> Floats:
    """The delta method's variance of each contrast's log kcor in the reporting week."""
    plan = estimate.plan
    log_ratio = estimate.log_curves(plan.accumulated)[RATIO]
    return log_variances(estimate, log_ratio)[KCOR, plan.report - plan.skip]


def log_variances(estimate: Estimate, log_ratio: Floats) -> Floats:
    """The delta method's variance [RATIO|KCOR, week, contrast] for every accumulated week.

    It carries H, θ and the anchor, and their covariances. `log_ratio` is [week, contrast].
    """
    plan, influence = estimate.plan, Influence(estimate)
    weeks = slice(plan.skip, None)
    anchor = slice(*plan.anchor_rows(np.arange(plan.skip, plan.weeks)))
    share = np.zeros(log_ratio.T.shape)
    share[:, anchor] = np.exp(log_ratio.T[:, anchor])
    share /= row_sums(share)
    applied = estimate.fully_fitted[:, None]
    by_sum, by_theta = _of_inversion(estimate.theta, influence.cumulative[:, weeks])
    theta_by_week = np.where(applied, influence.of_fit(plan)[1][:, weeks], 0.0)

    variances = np.zeros((2, *share.shape))
    for side in estimate.cohorts.sides:
        noise, moved = influence.variance[side, weeks], theta_by_week[side]
        own, through = by_sum[side], by_theta[side]
        anchor_by_week = sums_from(np.where(share > 0, share * own, 0.0))
        anchor_by_week += row_sums(np.where(share > 0, share * through, 0.0)) * moved
        for variance, held in zip(variances, (np.zeros_like(moved), anchor_by_week), strict=True):
            # The derivative is own·[week ≤ t] + through·moved − held; this is its square, summed.
            variance += own**2 * noise.cumsum(axis=1)
            variance += through**2 * row_sums(moved**2 * noise) + row_sums(held**2 * noise)
            variance += 2 * own * (through * (moved * noise).cumsum(1) - (held * noise).cumsum(1))
            variance -= 2 * through * row_sums(moved * held * noise)
    return np.maximum(variances, 0).transpose(0, 2, 1)


def normal_limits(logs: Floats, variances: Floats, quantile: float) -> Floats:
    """[LOWER|UPPER, curve, contrast, week] from [curve, week, contrast]."""
    reach = quantile * np.sqrt(variances)
    return np.exp(np.stack([logs - reach, logs + reach])).transpose(0, 1, 3, 2)


def _of_inversion(theta: Floats, cumulative: Floats) -> tuple[Floats, Floats]:
    """The derivatives of log H0 by H and by θ."""
    theta = np.maximum(theta, SMALLEST_THETA)[:, None]
    by_sum = theta / -np.expm1(-theta * cumulative)
    return by_sum, (cumulative * by_sum - 1) / theta
