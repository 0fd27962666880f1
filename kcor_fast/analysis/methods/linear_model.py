"""A fit's model to first order, and the row-wise linear algebra for its derivatives."""

import numpy as np

from kcor_kernels.jit import Floats

from ..plan import Plan

# Stands in for θ = 0 in formulas that divide by θ.
SMALLEST_THETA = 1e-4


class LinearModel:
    """Every method's fitted hazard is close to k·g·exp(−θ·H⁻). Arrays are [cohort, t].

    `shape` is that hazard without k, and `before` is H⁻, the cumulative hazard of the week before.
    `load` is the derivative of H by log k, H0/(1 + θ·H0), and `load_slope` its derivative by θ.
    """

    def __init__(
        self, k: Floats, theta: Floats, at_risk: Floats, cumulative: Floats, growth: Floats
    ) -> None:
        self.k, self.theta, self.at_risk = k[:, None], theta[:, None], at_risk
        self.alive = ~np.isnan(cumulative)
        self.cumulative = np.nan_to_num(cumulative)
        self.before = _week_before(self.cumulative)
        positive = np.maximum(np.nan_to_num(self.theta), SMALLEST_THETA)
        self.shape = growth * np.exp(-positive * self.before) * self.alive
        self.load = -np.expm1(-positive * self.cumulative) / positive
        self.load_before = _week_before(self.load)
        self.load_slope = (self.load - self.cumulative) / positive

    def with_past(self, direct: Floats, plan: Plan) -> Floats:
        """Add a week's indirect effect: it raises H⁻, which lowers the model in all later weeks."""
        later = sums_from(direct * self.shape)[:, plan.skip + 1 :]
        direct[:, plan.skip : -1] += later * (self.k * self.theta)
        return direct


def _week_before(values: Floats) -> Floats:
    shifted = np.zeros_like(values)
    shifted[:, 1:] = values[:, :-1]
    return shifted


def least_squares_weights(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The weights that give both coefficients of a regression on two columns, row by row."""
    lean = row_sums(first * second) / row_sums(first**2)
    rest = second - lean * first
    for_second = rest / row_sums(rest**2)
    return first / row_sums(first**2) - lean * for_second, for_second


def row_sums(values: Floats) -> Floats:
    return values.sum(axis=1, keepdims=True)


def sums_from(values: Floats) -> Floats:
    """Each week's sum with all later ones."""
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]
