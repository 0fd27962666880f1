"""k and θ by the binomial likelihood of the quiet weeks' deaths."""

import numpy as np

from kcor_kernels.jit import Floats
from kcor_kernels.likelihood import fit_likelihood

from ..lanes import Fit, Lanes
from ..plan import Plan
from .linear_model import LinearModel, least_squares_weights


def fit(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.at_risk, lanes.deaths, lanes.cumulative, lanes.multiplier, plan.baseline[0])
    fit_likelihood(*given, plan.quiet, plan.solver, out.values, out.code, lanes.fitted)


def derivatives(linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
    by_k, by_theta = np.zeros((2, *linear.shape.shape))
    quiet = plan.quiet
    model = linear.k * linear.shape[:, quiet]
    root = np.sqrt(linear.at_risk[:, quiet] * model)
    both = least_squares_weights(root, -root * linear.before[:, quiet])
    by_k[:, quiet], by_theta[:, quiet] = (np.nan_to_num(x * root / model) for x in both)
    return linear.with_past(by_k, plan), linear.with_past(by_theta, plan)
