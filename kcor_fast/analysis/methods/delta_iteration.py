"""k from the first weeks, then θ with an offset for each later run of quiet weeks."""

import numpy as np

from kcor_kernels import status
from kcor_kernels.delta import NOT_FITTED, OffsetRules, fit_delta
from kcor_kernels.jit import Floats
from kcor_kernels.profile import fit_profile

from ..lanes import Fit, Lanes
from ..plan import Plan
from .linear_model import LinearModel, least_squares_weights, row_sums

# The limit on passes is for the iteration proper; its starting point gets what it needs.
_STARTING_PASSES = 200


def fit(lanes: Lanes, plan: Plan, out: Fit) -> None:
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


def derivatives(linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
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
