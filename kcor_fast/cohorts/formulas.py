"""The method's formulas in NumPy, for work that is done once and not for each replicate."""

from typing import Any

import numpy as np

from .table import Floats


def weekly_hazard(at_risk: Floats, deaths: Floats, transform: str = "log") -> Floats:
    """With m = d/N: −log1p(−m), m, or the midpoint form. NaN where nobody is left after a week."""
    with np.errstate(divide="ignore", invalid="ignore"):
        risk = deaths / at_risk
        if transform == "midpoint":
            risk = risk / (1 - risk / 2)
        return np.where(risk < 1, risk if transform == "nelson-aalen" else -np.log1p(-risk), np.nan)


def depleted(baseline: Any, theta: Any) -> Floats:
    """The H that gamma frailty makes of H0: log1p(θ·H0)/θ, and H0 at θ = 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(theta > 0, np.log1p(theta * baseline) / theta, baseline)


def poisson_deviance(seen: Any, expected: Any) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * (np.where(seen > 0, seen * np.log(seen / expected), 0) - seen + expected)


def widened(limit: Any, value: Any, dispersion: Any) -> Floats:
    """A limit, moved away from its value on the log scale by the root of a dispersion over 1."""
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
