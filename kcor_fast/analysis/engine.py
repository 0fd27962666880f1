"""The kernels in their order. Point estimates, refits and replicates all come through here."""

from dataclasses import dataclass

import numpy as np

from kcor_kernels import status
from kcor_kernels.delta import NOT_FITTED, fit_delta
from kcor_kernels.hazards import TRANSFORMS, accumulate, weekly_hazards
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES
from kcor_kernels.likelihood import fit_likelihood
from kcor_kernels.profile import fit_profile

from ..core.weeks import WEEKS_A_YEAR
from .plan import Plan

TRACED_PASSES = 12


@dataclass(frozen=True, eq=False)
class Lanes:
    """Weekly arrays [block, t, LANES]: the counts, and room for what the kernels make of them."""

    at_risk: Floats
    deaths: Floats
    raw: Floats
    hazard: Floats
    cumulative: Floats
    fitted: Floats

    @classmethod
    def empty(cls, blocks: int, weeks: int) -> "Lanes":
        return cls(*np.empty((6, blocks, weeks, LANES)))

    def first(self, blocks: int) -> "Lanes":
        return Lanes(*(array[:blocks] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Fit:
    """`values` has the rows that kcor_kernels.status names. The rest is [block, ..., LANES]."""

    values: Floats
    code: Ints
    offsets: Floats
    trace: Floats


def transform(lanes: Lanes, plan: Plan) -> None:
    weekly_hazards(lanes.at_risk, lanes.deaths, TRANSFORMS[plan.settings.hazard], lanes.raw)


def fit_lanes(lanes: Lanes, wave_factors: Floats, plan: Plan) -> Fit:
    """From `lanes.raw`: the wave correction, the cumulative hazard, and k and θ."""
    settings, blocks = plan.settings, len(lanes.raw)
    wave = (plan.corrected_weeks.start, plan.corrected_weeks.stop)
    excess = plan.wave_style == "excess"
    accumulate(lanes.raw, plan.skip, wave, excess, wave_factors, lanes.hazard, lanes.cumulative)
    hazard = lanes.raw if plan.is_reference else lanes.hazard
    fit = Fit(
        values=np.empty((status.FIT_ROWS, blocks, LANES)),
        code=np.empty((blocks, LANES), np.int64),
        offsets=np.empty((blocks, len(plan.offset_weeks), LANES)),
        trace=np.empty((blocks, TRACED_PASSES, LANES)),
    )
    state = (fit.values, fit.code)
    at_risk, deaths, growth = lanes.at_risk, lanes.deaths, plan.baseline[0]
    weeks = (plan.quiet, len(plan.first_run), plan.k_weeks)
    status.screen(at_risk, deaths, hazard, growth, *weeks, plan.min_deaths, *state)

    out = (plan.solver, *state, lanes.fitted)
    if plan.method == "mle":
        fit_likelihood(at_risk, deaths, lanes.cumulative, growth, plan.quiet, *out)
    elif plan.method == "v6":
        fit_profile(lanes.cumulative, True, plan.baseline, plan.quiet, *out)
    else:
        _delta_iteration(hazard, plan, fit, lanes.fitted)

    limits = (settings.theta_max, settings.bad_fit_threshold, settings.gamma / WEEKS_A_YEAR)
    rules = (plan.is_reference, plan.method == "mle", settings.negative_offset == "first-window")
    status.judge(hazard, lanes.fitted, plan.fit_weeks, limits, rules, *state)
    return fit


def _delta_iteration(hazard: Floats, plan: Plan, fit: Fit, fitted: Floats) -> None:
    out = (fit.values, fit.code, fitted)
    given, traced = (hazard, plan.baseline, plan.skip), (fit.offsets, fit.trace)
    # The limit on passes is for the iteration proper; its starting point gets what it needs.
    starter = (*plan.solver[:2], 200)
    if plan.k_source == "joint":
        fit_profile(hazard, False, plan.baseline, plan.first_run, starter, *out)
    else:
        first_only = np.full(plan.first_run.max(initial=-1) + 1, NOT_FITTED)
        first_only[plan.first_run] = 0
        fit_delta(*given, first_only, plan.offset_weeks[:0], (False, False), starter, *out, *traced)
    fit.code[fit.code == status.NOT_CONVERGED] = status.OK  # only the final θ must settle
    rules = (plan.test_sign, plan.is_reference)
    fit_delta(*given, plan.run_of, plan.offset_weeks, rules, plan.solver, *out, *traced)
