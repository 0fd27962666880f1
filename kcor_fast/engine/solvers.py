"""The solvers that a record in `settings.methods` can name, and the arrays that they work on.

Each solver is a fit and its derivatives, and both are calls of kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kcor_kernels import status
from kcor_kernels.delta import NOT_FITTED, OffsetRules, fit_delta
from kcor_kernels.influence import (
    NO_ORIGIN,
    SMALLEST_THETA,
    add_later_weeks,
    linearize,
    regress,
    regress_at_fixed_k,
)
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, aligned_empty
from kcor_kernels.likelihood import fit_likelihood
from kcor_kernels.profile import fit_profile

from .plan import Plan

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


class LinearModel:
    """Every method's fitted hazard is close to `model`, k·g·exp(−θ·H⁻). Arrays are in lanes.

    `before` is H⁻, the cumulative hazard of the week before. `load` is ∂H/∂log k.
    """

    def __init__(self, lanes: Lanes, fit: Fit, growth: Floats) -> None:
        self.lanes, self.k, self.theta = lanes, fit.values[status.K], fit.values[status.THETA_RAW]
        self.before, self.model, self.load = weekly = aligned_empty((3, *lanes.raw.shape))
        linearize(lanes.cumulative, growth, self.k, self.theta, *weekly)

    @cached_property
    def load_depletion(self) -> Floats:
        """The derivative of H by θ is −load times this."""
        theta = np.fmax(self.theta, SMALLEST_THETA)[:, None]
        return np.where(self.load > 0, (self.lanes.cumulative / self.load - 1) / theta, 0.0)

    def add_past(self, derivative: Floats, plan: Plan) -> None:
        """Add a week's indirect effect: it raises H⁻, which lowers the model in all later weeks."""
        add_later_weeks(self.model, self.theta, plan.skip, derivative)


# k and θ by the binomial likelihood of the quiet weeks' deaths.


def _fit_by_likelihood(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.at_risk, lanes.deaths, lanes.cumulative, lanes.multiplier, plan.baseline[0])
    fit_likelihood(*given, plan.quiet, plan.solver, out.values, out.code, lanes.fitted)


def _differentiate_likelihood(linear: LinearModel, plan: Plan, out: Floats) -> None:
    regress(linear.lanes.at_risk, linear.model, linear.before, NO_ORIGIN, plan.quiet, 0.0, *out)
    for derivative in out:
        linear.add_past(derivative, plan)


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


def _differentiate_delta_iteration(linear: LinearModel, plan: Plan, out: Floats) -> None:
    (by_k, by_theta), model, before = out, linear.model, linear.before
    if plan.k_source == "anchor":
        level = linear.k[:, None] * plan.baseline[0, plan.k_weeks, None]
        by_k[:, plan.k_weeks] = 1 / (len(plan.k_weeks) * level)
    else:
        regress(model, model, before, plan.skip, plan.first_run, np.nan, by_k, by_theta)
    regress_at_fixed_k(model, before, linear.load, plan.skip, plan.fit_weeks, by_k, by_theta)
    linear.add_past(by_theta, plan)


# k and θ by least squares of the cumulative hazard in the quiet weeks.


def _fit_by_cumulative_squares(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.cumulative, True, plan.baseline, plan.quiet)
    fit_profile(*given, plan.solver, out.values, out.code, lanes.fitted)


def _differentiate_cumulative_squares(linear: LinearModel, plan: Plan, out: Floats) -> None:
    load = linear.load
    regress(load, load, linear.load_depletion, NO_ORIGIN, plan.quiet, np.nan, *out)
    # A week's hazard raises H by as much in all later weeks.
    ones = np.ones_like(load), np.ones_like(linear.k)
    for derivative in out:
        add_later_weeks(*ones, plan.skip, derivative)


class Solver(NamedTuple):
    """`fit` fills in k, the raw θ, `fitted` and NOT_CONVERGED, for the lanes whose code is OK.

    `differentiate` gets zeros [log k|θ, block, t, LANES], and fills in the derivatives by each
    week's hazard. Where θ `ignores_skip`, k takes up the hazard that is skipped before the windows.
    """

    fit: Callable[[Lanes, Plan, Fit], None]
    differentiate: Callable[[LinearModel, Plan, Floats], None]
    ignores_skip: bool = False


SOLVERS = {
    "likelihood": Solver(_fit_by_likelihood, _differentiate_likelihood, ignores_skip=True),
    "delta_iteration": Solver(_fit_by_delta_iteration, _differentiate_delta_iteration),
    "cumulative_squares": Solver(_fit_by_cumulative_squares, _differentiate_cumulative_squares),
}
