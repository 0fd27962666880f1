"""The check of censoring that differs between a pair's cohorts.

If those who were censored would not have died, the hazard of the rest is too high by 1/f, where f
is the product-limit share not yet censored. What f does after the anchor moves kcor.
"""

import numpy as np

from ..estimate import Estimate
from ..methods.linear_model import row_sums, sums_from
from .check import Check, worst_departure

_WORDING = "the cohorts are censored unequally, which could move kcor by {value:.0%}"


def censoring(estimate: Estimate) -> Check:
    """Each cohort's mean f to the reporting week, over that to the anchor's end, are compared."""
    plan, counts, sides = estimate.plan, estimate.cohorts.counts, estimate.cohorts.sides
    weeks = max(plan.report + 1, plan.anchor.stop)
    censored = counts.censored_early[:, :weeks]
    size, z = np.zeros((2, sides.shape[1]))
    if censored[:, :-1].any():
        survivors = (counts.at_risk - counts.deaths)[:, :weeks]
        share = np.divide(censored, survivors, np.zeros_like(censored), where=survivors > 0)
        remaining = np.ones_like(share)
        remaining[:, 1:] = np.cumprod(1 - share[:, :-1].clip(max=1), axis=1)
        greenwood = share / np.maximum(survivors - censored, 1)
        deaths, t = counts.deaths[sides, :weeks].sum(axis=0), np.arange(weeks)
        spans = [(plan.skip <= t) & (t < stop) for stop in (plan.report + 1, plan.anchor.stop)]
        logs, variance = [], np.zeros(len(size))
        for side in sides:
            whole, early = (remaining[side] * deaths * x / row_sums(deaths * x) for x in spans)
            logs.append(np.log(whole.sum(axis=1) / early.sum(axis=1)))
            # A week's censoring lowers f in all later weeks.
            by_week = sums_from(whole / row_sums(whole) - early / row_sums(early))[:, 1:]
            variance += (by_week**2 * greenwood[side, :-1]).sum(axis=1)
        gap = np.abs(logs[0] - logs[1])
        size, z = -np.expm1(-gap), gap / np.maximum(np.sqrt(variance), 1e-9)
    return worst_departure("censoring", size[None], z[None], ["after the anchor"], _WORDING)
