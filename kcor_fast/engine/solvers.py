"""The solvers that a record in `settings.methods` can name: their fits and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kcor_kernels import status
from kcor_kernels.delta import NOT_FITTED, OffsetRules, fit_delta
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, aligned_empty
from kcor_kernels.likelihood import fit_likelihood
from kcor_kernels.profile import fit_profile

from .plan import Plan

# The arrays that the kernels work on.

TRACED_PASSES = 12


@dataclass(frozen=True, eq=False)
class Lanes:
    """Weekly arrays [block, t, LANES]: the counts, and the outputs of the kernels.

    `multiplier` holds known factors of the hazard, or has no blocks.
    """

    at_risk: Floats
    deaths: Floats
    raw: Floats
    hazard: Floats
    cumulative: Floats
    fitted: Floats
    multiplier: Floats = field(default_factory=lambda: np.empty((0, 0, LANES)))

    @classmethod
    def empty(cls, blocks: int, weeks: int) -> "Lanes":
        return cls(*aligned_empty((6, blocks, weeks, LANES)))

    def first(self, blocks: int) -> "Lanes":
        return Lanes(*(array[:blocks] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Fit:
    """`values` has the rows that kcor_kernels.status names. The rest is [block, ..., LANES]."""

    values: Floats
    code: Ints
    offsets: Floats
    trace: Floats

    @classmethod
    def empty(cls, blocks: int, offsets: int) -> "Fit":
        return cls(
            values=np.empty((status.FIT_ROWS, blocks, LANES)),
            code=np.empty((blocks, LANES), np.int64),
            offsets=np.empty((blocks, offsets, LANES)),
            trace=np.empty((blocks, TRACED_PASSES, LANES)),
        )


# A fit's model to first order, and the row-wise linear algebra for its derivatives.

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


# k and θ by the binomial likelihood of the quiet weeks' deaths.


def _fit_by_likelihood(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.at_risk, lanes.deaths, lanes.cumulative, lanes.multiplier, plan.baseline[0])
    fit_likelihood(*given, plan.quiet, plan.solver, out.values, out.code, lanes.fitted)


def _derivatives_of_likelihood(linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    quiet = plan.quiet
    model = linear.k * linear.shape[:, quiet]
    root = np.sqrt(linear.at_risk[:, quiet] * model)
    both = least_squares_weights(root, -root * linear.before[:, quiet])
    by_k[:, quiet], by_theta[:, quiet] = (np.nan_to_num(x * root / model) for x in both)
    return linear.with_past(by_k, plan), linear.with_past(by_theta, plan)


# k from the first weeks, then θ with an offset for each later run of quiet weeks.

# The limit on passes is for the iteration proper; its starting point gets what it needs.
_STARTING_PASSES = 200


def _fit_by_delta_iteration(lanes: Lanes, plan: Plan, out: Fit) -> None:
    hazard = lanes.raw if plan.method.fits_before_wave_correction else lanes.hazard
    given, state = (hazard, plan.baseline, plan.skip), (out.values, out.code, lanes.fitted)
    traced = (out.offsets, out.trace)
    starter = plan.solver._replace(max_iterations=_STARTING_PASSES)
    if plan.k_source == "joint":
        fit_profile(hazard, False, plan.baseline, plan.first_run, starter, *state)
    else:
        first_only = np.full(plan.first_run.max(initial=-1) + 1, NOT_FITTED)
        first_only[plan.first_run] = 0
        rules = OffsetRules(test_sign=False, clip_steps=False)
        fit_delta(*given, first_only, plan.offset_weeks[:0], rules, starter, *state, *traced)
    out.code[out.code == status.NOT_CONVERGED] = status.OK  # only the final θ must settle
    rules = OffsetRules(test_sign=plan.test_sign, clip_steps=plan.method.clips_offset_steps)
    fit_delta(*given, plan.run_of, plan.offset_weeks, rules, plan.solver, *state, *traced)


def _derivatives_of_delta_iteration(linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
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


# k and θ by least squares of the cumulative hazard in the quiet weeks.


def _fit_by_cumulative_squares(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.cumulative, True, plan.baseline, plan.quiet)
    fit_profile(*given, plan.solver, out.values, out.code, lanes.fitted)


def _derivatives_of_cumulative_squares(linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    quiet = plan.quiet
    alive = linear.alive[:, quiet]
    by_k[:, quiet], by_theta[:, quiet] = least_squares_weights(
        linear.load[:, quiet] * alive, linear.load_slope[:, quiet] * alive
    )
    counted = np.arange(plan.weeks) >= plan.skip
    return sums_from(by_k) * counted, sums_from(by_theta) * counted


class Solver(NamedTuple):
    """`fit` fills in k, the raw θ, `fitted` and NOT_CONVERGED, for the lanes whose code is OK.

    `derivatives` gives those of log k and of θ by each week's hazard, as [cohort, t].
    """

    fit: Callable[[Lanes, Plan, Fit], None]
    derivatives: Callable[[LinearModel, Plan], tuple[Floats, Floats]]


SOLVERS = {
    "likelihood": Solver(_fit_by_likelihood, _derivatives_of_likelihood),
    "delta_iteration": Solver(_fit_by_delta_iteration, _derivatives_of_delta_iteration),
    "cumulative_squares": Solver(_fit_by_cumulative_squares, _derivatives_of_cumulative_squares),
}
