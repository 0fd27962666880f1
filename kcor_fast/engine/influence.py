"""How the estimates move with each week's hazard, to first order.

Weekly hazards are uncorrelated, so these derivatives give the variance of anything that is linear
in them: the delta-method interval, and the noise against which the diagnostics judge a departure.
docs/architecture.md derives them.
"""

from functools import cached_property

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.influence import SMALLEST_THETA, covary, differentiate_kcor, hazard_variances
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import aligned_empty

from .fit import SOLVERS, Estimate, LinearModel
from .plan import Plan


class Influence(LinearModel):
    """Derivatives [block, t, LANES] around one estimate, under its own plan or a perturbed one.

    `variance` is that of each week's hazard, under binomial deaths.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, lanes = estimate, estimate.lanes
        super().__init__(lanes, estimate.fit, estimate.plan.baseline[0])
        self.variance = aligned_empty(lanes.raw.shape)
        hazard_variances(lanes.at_risk, lanes.deaths, lanes.raw, lanes.hazard, self.variance)

    @cached_property
    def of_fit(self) -> Floats:
        """The derivatives of log k and of θ."""
        return self._of_fit_under(self.estimate.plan)

    def _of_fit_under(self, plan: Plan) -> Floats:
        derivatives = np.zeros((2, *self.variance.shape))
        SOLVERS[plan.method.solver].differentiate(self, plan, derivatives)
        return derivatives

    def of_kcor(self, perturbed: Estimate) -> tuple[Floats, Floats]:
        """The derivatives of a cohort's part in log kcor: by each week's hazard, and by θ."""
        plan, theta = perturbed.plan, self.estimate.fit.values[status.THETA]
        has_same_fit = perturbed.fit is self.estimate.fit
        _, by_theta = self.of_fit if has_same_fit else self._of_fit_under(plan)
        out = np.empty_like(theta), aligned_empty(by_theta.shape)
        signs = plan.kcor_signs
        differentiate_kcor(perturbed.lanes.cumulative, theta, plan.skip, signs, by_theta, *out)
        return out[1], self.estimate.flat(out[0])

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """[block, LANES], for the two statistics that have these derivatives."""
        out = np.empty_like(self.theta)
        covary(first, second, self.variance, out)
        return out

    def variance_of(self, derivative: Floats) -> Floats:
        """[cohort], for the statistic that has this derivative."""
        return self.estimate.flat(self.covariance(derivative, derivative))


def theta_error(estimate: Estimate) -> Floats:
    """The standard error of θ under binomial deaths."""
    influence = Influence(estimate)
    return np.sqrt(influence.variance_of(influence.of_fit[1]))


def kcor_variance(estimate: Estimate) -> Floats:
    """The variance of each cohort's part in log kcor at the reporting week."""
    influence = Influence(estimate)
    return influence.variance_of(influence.of_kcor(estimate)[0])


def reported_variance(estimate: Estimate) -> Floats:
    """The delta method's variance of each contrast's log kcor in the reporting week."""
    weeks = estimate.plan.key_weeks
    return log_variances(Influence(estimate), weeks)[KCOR, estimate.plan.report_row(weeks)]


def log_variances(influence: Influence, weeks: Ints) -> Floats:
    """The delta method's variance [RATIO|KCOR, week, contrast], in weeks that hold the anchor.

    It carries H, θ and the anchor, and their covariances.
    """
    estimate, sides = influence.estimate, influence.estimate.cohorts.sides
    _, by_theta = influence.of_fit
    is_fitted = estimate.fully_fitted[sides]

    def in_weeks(weekly: Floats) -> Floats:
        """[week, side, contrast]."""
        return estimate.flat(weekly.swapaxes(0, 1))[:, sides]

    def summed(weekly: Floats) -> Floats:
        starts = np.append(estimate.plan.skip, weeks[:-1] + 1)
        return in_weeks(np.add.reduceat(weekly[:, : weeks[-1] + 1], starts, axis=1)).cumsum(axis=0)

    # The variances of H and of θ, and their covariance.
    of_sum = summed(influence.variance)
    of_theta = np.where(is_fitted, influence.variance_of(by_theta)[sides], 0.0)
    of_both = np.where(is_fitted, summed(influence.variance * by_theta), 0.0)
    # log H0 moves by b with H, and by c with θ.
    theta = np.maximum(estimate.theta[sides], SMALLEST_THETA)
    cumulative = in_weeks(estimate.lanes.cumulative[:, weeks])
    b = theta / -np.expm1(-theta * cumulative)
    c = (cumulative * b - 1) / theta
    of_ratio = b**2 * of_sum + 2 * b * c * of_both + c**2 * of_theta

    # Each anchor week counts by its share of the mean ratio.
    anchor = slice(*estimate.plan.anchor_rows(weeks))
    share = np.exp(estimate.log_curves(weeks)[RATIO, anchor, None])
    share /= share.sum(axis=0)
    anchor_b, anchor_c = (np.where(share > 0, share * each[anchor], 0.0) for each in (b, c))
    with_anchor = np.zeros_like(b)
    for weight, until_then in zip(anchor_b, of_sum[anchor], strict=True):
        with_anchor += weight * np.minimum(of_sum, until_then)
    c -= anchor_c.sum(axis=0)
    of_kcor = b * (b * of_sum - 2 * with_anchor) + (anchor_b * with_anchor[anchor]).sum(axis=0)
    of_kcor += 2 * c * (b * of_both - (anchor_b * of_both[anchor]).sum(axis=0)) + c**2 * of_theta
    return np.maximum(np.sum([of_ratio, of_kcor], axis=2), 0)
