"""The method's formulas in NumPy, for work that is done once and not for each replicate."""

from typing import Any

import numpy as np

from .table import Floats


def weekly_hazard(at_risk: Floats, deaths: Floats, transform: str = "log") -> Floats:
    """The hazard from m = deaths/at_risk: −log1p(−m), m itself, or the midpoint form.

    It is NaN in a week that nobody survives.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        risk = deaths / at_risk
        if transform == "midpoint":
            risk = risk / (1 - risk / 2)
        return np.where(risk < 1, risk if transform == "nelson-aalen" else -np.log1p(-risk), np.nan)


def depleted(baseline: Any, theta: Any) -> Floats:
    """The cumulative hazard H of a cohort with gamma frailty: log1p(θ·H0)/θ, or H0 at θ = 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(theta > 0, np.log1p(theta * baseline) / theta, baseline)


def poisson_deviance(observed: Any, expected: Any) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * (
            np.where(observed > 0, observed * np.log(observed / expected), 0) - observed + expected
        )


def widened(limit: Any, value: Any, dispersion: Any) -> Floats:
    """Widen a confidence limit for overdispersion.

    Its distance from the estimate, on the log scale, is multiplied by the square root of the
    dispersion. A dispersion under 1 changes nothing.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return value * (limit / value) ** np.sqrt(np.fmax(dispersion, 1))


def mean_pearson_statistic(first: Floats, second: Floats) -> Floats:
    """The dispersion φ of each pair, from its two cohorts' deaths [pair, week].

    It is the mean, over successive weeks, of Pearson's statistic of their 2×2 table of n deaths,
    times (n − 1)/n. Tables with an empty margin are left out, and φ is NaN if all have one.
    """
    a, b, c, d = first[:, :-1], first[:, 1:], second[:, :-1], second[:, 1:]
    margins = (a + b) * (c + d) * (a + c) * (b + d)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.maximum(a + b + c + d - 1, 0) * (a * d - b * c) ** 2 / margins
        return np.where(margins > 0, statistic, 0).sum(axis=1) / (margins > 0).sum(axis=1)
