"""k and θ by least squares of the cumulative hazard in the quiet weeks."""

import numpy as np

from kcor_kernels.jit import Floats
from kcor_kernels.profile import fit_profile

from ..lanes import Fit, Lanes
from ..plan import Plan
from .linear_model import LinearModel, least_squares_weights, sums_from


def fit(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.cumulative, True, plan.baseline, plan.quiet)
    fit_profile(*given, plan.solver, out.values, out.code, lanes.fitted)


def derivatives(linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    quiet = plan.quiet
    alive = linear.alive[:, quiet]
    by_k[:, quiet], by_theta[:, quiet] = least_squares_weights(
        linear.load[:, quiet] * alive, linear.load_slope[:, quiet] * alive
    )
    counted = np.arange(plan.weeks) >= plan.skip
    return sums_from(by_k) * counted, sums_from(by_theta) * counted
