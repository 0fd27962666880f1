"""k and θ by the binomial likelihood of the quiet weeks' deaths."""

from typing import TYPE_CHECKING

import numpy as np

from kcor_kernels.jit import Floats
from kcor_kernels.likelihood import fit_likelihood

from ..lanes import Fit, Lanes
from ..plan import Plan
from .regression import least_squares_weights

if TYPE_CHECKING:
    from ..influence import Influence


def fit(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.at_risk, lanes.deaths, lanes.cumulative, lanes.multiplier, plan.baseline[0])
    fit_likelihood(*given, plan.quiet, plan.solver, out.values, out.code, lanes.fitted)


def derivatives(influence: "Influence", plan: Plan) -> tuple[Floats, Floats]:
    by_k, by_theta = np.zeros((2, *influence.shape.shape))
    estimate, quiet = influence.estimate, plan.quiet
    model = estimate.k[:, None] * influence.shape[:, quiet]
    root = np.sqrt(estimate.cohorts.counts.at_risk[:, quiet] * model)
    both = least_squares_weights(root, -root * influence.before[:, quiet])
    by_k[:, quiet], by_theta[:, quiet] = (np.nan_to_num(x * root / model) for x in both)
    return influence.with_past(by_k, plan), influence.with_past(by_theta, plan)
