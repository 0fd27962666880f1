"""The derivatives and the checks' statistics in plain NumPy, on arrays [cohort, t]."""

from dataclasses import replace

import numpy as np

from kcor_fast.cohorts.formulas import poisson_deviance
from kcor_kernels.contrasts import RATIO
from kcor_kernels.influence import SMALLEST_THETA


class LinearModel:
    """Every method's fitted hazard is close to k·g·exp(−θ·H⁻). Arrays are [cohort, t].

    `shape` is that hazard without k, and `before` is H⁻, the cumulative hazard of the week before.
    `load` is the derivative of H by log k, H0/(1 + θ·H0), and `load_slope` its derivative by θ.
    """

    def __init__(self, k, theta, at_risk, cumulative, growth):
        self.k, self.theta, self.at_risk = k[:, None], theta[:, None], at_risk
        self.alive = ~np.isnan(cumulative)
        self.cumulative = np.nan_to_num(cumulative)
        self.before = _week_before(self.cumulative)
        positive = np.maximum(np.nan_to_num(self.theta), SMALLEST_THETA)
        self.shape = growth * np.exp(-positive * self.before) * self.alive
        self.load = -np.expm1(-positive * self.cumulative) / positive
        self.load_before = _week_before(self.load)
        self.load_slope = (self.load - self.cumulative) / positive

    def with_past(self, direct, plan):
        """Add a week's indirect effect: it raises H⁻, which lowers the model in all later weeks."""
        later = sums_from(direct * self.shape)[:, plan.skip + 1 :]
        direct[:, plan.skip : -1] += later * (self.k * self.theta)
        return direct


def _week_before(values):
    shifted = np.zeros_like(values)
    shifted[:, 1:] = values[:, :-1]
    return shifted


def least_squares_weights(first, second):
    """The weights that give both coefficients of a regression on two columns, row by row."""
    lean = row_sums(first * second) / row_sums(first**2)
    rest = second - lean * first
    for_second = rest / row_sums(rest**2)
    return first / row_sums(first**2) - lean * for_second, for_second


def row_sums(values):
    return values.sum(axis=1, keepdims=True)


def sums_from(values):
    """Each week's sum with all later ones."""
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]


def _derivatives_of_likelihood(linear, plan):
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    quiet = plan.quiet
    model = linear.k * linear.shape[:, quiet]
    root = np.sqrt(linear.at_risk[:, quiet] * model)
    both = least_squares_weights(root, -root * linear.before[:, quiet])
    by_k[:, quiet], by_theta[:, quiet] = (np.nan_to_num(x * root / model) for x in both)
    return linear.with_past(by_k, plan), linear.with_past(by_theta, plan)


def _derivatives_of_delta_iteration(linear, plan):
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    # Under a longer skip, k is the hazard in a later week, and depletion counts from there.
    k = linear.k
    before, load_before = (x - x[:, [plan.skip]] for x in (linear.before, linear.load_before))
    if plan.k_source == "anchor":
        by_k[:, plan.k_weeks] = 1 / (len(plan.k_weeks) * k * plan.baseline[0, plan.k_weeks])
    else:
        first = plan.first_run
        model = k * linear.shape[:, first]
        by_k[:, first] = least_squares_weights(model, -model * before[:, first])[0]
    weeks = plan.fit_weeks
    model = k * linear.shape[:, weeks]
    weight = model * load_before[:, weeks]
    by_theta[:, weeks] = by_k[:, weeks] * row_sums(weight * model) - weight
    by_theta[:, weeks] /= row_sums(weight * model * before[:, weeks])
    return by_k, linear.with_past(by_theta, plan)


def _derivatives_of_cumulative_squares(linear, plan):
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    quiet = plan.quiet
    alive = linear.alive[:, quiet]
    by_k[:, quiet], by_theta[:, quiet] = least_squares_weights(
        linear.load[:, quiet] * alive, linear.load_slope[:, quiet] * alive
    )
    counted = np.arange(plan.weeks) >= plan.skip
    return sums_from(by_k) * counted, sums_from(by_theta) * counted


DERIVATIVES = {
    "likelihood": _derivatives_of_likelihood,
    "delta_iteration": _derivatives_of_delta_iteration,
    "cumulative_squares": _derivatives_of_cumulative_squares,
}


class Influence(LinearModel):
    """Derivatives [cohort, t] around one estimate, under its own plan or a perturbed one.

    `variance` is that of each week's hazard, under binomial deaths.
    """

    def __init__(self, estimate):
        self.estimate, counts, growth = estimate, estimate.cohorts.counts, estimate.plan.baseline[0]
        super().__init__(
            estimate.k, estimate.theta_raw, counts.at_risk, estimate.cumulative, growth
        )
        scaled = estimate.hazard / estimate.raw / counts.at_risk
        self.variance = np.nan_to_num(
            scaled**2 * counts.deaths / (1 - counts.deaths / counts.at_risk)
        )

    def of_fit(self, plan):
        """The derivatives of log k and of θ."""
        return DERIVATIVES[plan.method.solver](self, plan)

    def kcor_variance_through_theta(self):
        """What θ's noise, under binomial deaths, adds to the variance of log kcor."""
        _, through_theta = self._at_report(self.estimate)
        by_week = self.of_fit(self.estimate.plan)[1]
        return (through_theta**2 * row_sums(by_week**2 * self.variance))[:, 0]

    def of_kcor(self, perturbed):
        """The derivative of a cohort's part in log kcor at the reporting week."""
        direct, through_theta = self._at_report(perturbed)
        return direct + through_theta * self.of_fit(perturbed.plan)[1]

    def _at_report(self, perturbed):
        """That part's derivatives by each week's hazard at a fixed θ, and by θ."""
        plan = perturbed.plan
        weeks = np.array([plan.report, *plan.anchor])
        signs = np.array([1.0, *(-1.0 / len(plan.anchor) for _ in plan.anchor)])
        t = np.arange(plan.weeks)
        sums = (plan.skip <= t) & (t <= weeks[:, None])
        cumulative = perturbed.by_cohort(perturbed.lanes.cumulative[:, weeks])
        by_sum, by_theta = _of_inversion(self.estimate.theta, cumulative)
        return (signs * by_sum) @ sums, row_sums(signs * by_theta)


def log_variances(estimate):
    """The delta method's variance [RATIO|KCOR, week, contrast] for every accumulated week.

    It carries H, θ and the anchor, and their covariances.
    """
    plan, influence = estimate.plan, Influence(estimate)
    weeks, log_ratio = slice(plan.skip, None), estimate.log_curves(plan.accumulated)[RATIO]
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


def _of_inversion(theta, cumulative):
    """The derivatives of log H0 by H and by θ."""
    theta = np.maximum(theta, SMALLEST_THETA)[:, None]
    by_sum = theta / -np.expm1(-theta * cumulative)
    return by_sum, (cumulative * by_sum - 1) / theta


def variance_of_change(estimate, plan):
    """Of each cohort's part in log kcor, when it is fitted again under that plan."""
    influence, refit = Influence(estimate), estimate.refit(replace(plan, test_sign=False))
    difference = influence.of_kcor(refit) - influence.of_kcor(estimate)
    return (difference**2 * influence.variance).sum(axis=1)


class Residuals:
    """Arrays are [cohort, quiet week]; weeks without a fit count as 0."""

    def __init__(self, estimate):
        self.influence, self.plan = Influence(estimate), estimate.plan
        quiet = self.plan.quiet
        self.known = np.isfinite(estimate.fitted[:, quiet])
        self.model = np.nan_to_num(estimate.fitted[:, quiet])
        self.observed = np.where(self.known, estimate.raw[:, quiet], 0.0)
        self.error = self.observed - self.model
        self.at_risk = estimate.cohorts.counts.at_risk[:, quiet]
        self.noise = np.where(self.known, np.expm1(self.model) / self.at_risk, 0.0)
        self.pearson = np.where(self.known, self.error / np.sqrt(self.noise), 0.0)
        self.follows = self.known[:, 1:] & (np.diff(quiet) == 1)

    def linear(self, weights):
        """Weighted sums of residuals, relative to the same sums of the model."""
        influence, quiet = self.influence, self.plan.quiet
        by_k, by_theta = influence.of_fit(self.plan)
        everywhere = influence.variance
        # The noise of the fit moves the model too: k changes its level, and θ its slope.
        lift, tilt = weights @ self.model.T, weights @ (self.model * influence.before[:, quiet]).T
        plain = weights**2 @ self.noise.T
        carried = (
            lift**2 * (by_k**2 * everywhere).sum(axis=1)
            + tilt**2 * (by_theta**2 * everywhere).sum(axis=1)
            - 2 * lift * tilt * (by_k * by_theta * everywhere).sum(axis=1)
            - 2 * lift * (weights @ (by_k[:, quiet] * self.noise).T)
            + 2 * tilt * (weights @ (by_theta[:, quiet] * self.noise).T)
        )
        # A fit at θ = 0 absorbs less noise than the linear theory says, so none is subtracted.
        variance = plain + np.fmax(carried, 0)
        unit = np.abs(weights) @ self.model.T
        return weights @ self.error.T / unit, variance / unit**2

    def excess(self, spans, dispersion):
        """The size and z [span, cohort] of the deaths in each range of the quiet weeks."""
        seen, expected = (
            np.array([(-self.at_risk * np.expm1(-hazard))[:, span].sum(axis=1) for span in spans])
            for hazard in (self.observed, self.model)
        )
        return seen / expected - 1, np.sqrt(np.abs(poisson_deviance(seen, expected)) / dispersion)

    def serial(self):
        """The size of the slow swings, and the z of the runs and of the autocorrelation."""
        linked = self.follows
        links, weeks = linked.sum(axis=1), self.known.sum(axis=1)

        def lagged(values):
            centred = (values - (values.sum(axis=1) / weeks)[:, None]) * self.known
            return (centred[:, 1:] * centred[:, :-1] * linked).sum(axis=1) / links

        def z(values):
            spread = (values**2).sum(axis=1) / weeks - (values.sum(axis=1) / weeks) ** 2
            return np.maximum(lagged(values) / spread * np.sqrt(links), 0)[None]

        relative = np.where(self.known, self.error / self.model, 0.0)
        size = np.sqrt(np.maximum(lagged(relative), 0))[None]
        return size, z(np.sign(self.pearson)), z(self.pearson)


def worst(sizes, z, limits):
    """The size and z of the departure [departure, row] that comes nearest to failing."""
    severity = np.minimum(np.abs(sizes) / limits[0], np.abs(z) / limits[1])
    at = np.nan_to_num(severity, nan=-1.0).argmax(axis=0), np.arange(sizes.shape[1])
    return np.where(np.isnan(severity[at]), np.nan, np.abs([sizes[at], z[at]]))
