"""Random-effects meta-analysis of independent estimates."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..cohorts.table import Floats

_MOST_STEPS = 200


class RandomEffects(NamedTuple):
    """The mean, with the half widths of its two intervals. `weights` sum to 1."""

    mean: float
    half_width: float
    tau2: float
    i2: float
    prediction_half_width: float
    weights: Floats


def random_effects(values: Floats, variances: Floats, confidence: float) -> RandomEffects:
    """Combine two or more values. The prediction interval needs three, or it is NaN.

    τ² is Paule and Mandel's. The interval is Hartung and Knapp's with its scale factor at least 1.
    That factor is Q(τ²)/(n − 1), which this τ² makes 1 or, if it is 0, less: so it is always 1.
    """
    degrees_of_freedom, level = len(values) - 1, (1 + confidence) / 2

    def fit(tau2: float) -> tuple[Floats, float, Floats]:
        weights = 1 / (variances + tau2)
        mean = weights @ values / weights.sum()
        return weights, mean, (values - mean) ** 2

    tau2 = 0.0
    weights, mean, squares = fit(tau2)
    cochran = float(weights @ squares)
    # Q falls with τ² and is convex, so Newton's steps rise to the root without passing it.
    for _ in range(_MOST_STEPS):
        excess = weights @ squares - degrees_of_freedom
        if excess <= 1e-12 * degrees_of_freedom:
            break
        tau2 += float(excess / (weights**2 @ squares))
        weights, mean, squares = fit(tau2)
    variance = 1 / weights.sum()
    predicted = stdtrit(degrees_of_freedom - 1, level) if degrees_of_freedom > 1 else math.nan
    return RandomEffects(
        mean=mean,
        half_width=stdtrit(degrees_of_freedom, level) * np.sqrt(variance),
        tau2=tau2,
        i2=1 - degrees_of_freedom / max(cochran, degrees_of_freedom),
        prediction_half_width=predicted * np.sqrt(tau2 + variance),
        weights=weights * variance,
    )
