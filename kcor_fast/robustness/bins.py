"""An enrollment as a registry would release it in bins of several weeks."""

from dataclasses import replace

import numpy as np

from ..cohorts.table import Counts, Enrollment, spread_interval
from .sampling import censored_counts


def binned(enrollment: Enrollment, weeks: int, start: int) -> Enrollment:
    """Merge the weeks into bins, and spread each bin's deaths over its weeks again.

    The bins begin at t = `start`, so that none holds a skipped week. The last may be shorter.
    """
    bins = [slice(t, t + weeks) for t in range(start, enrollment.weeks, weeks)]
    if enrollment.counts is None:
        assert enrollment.hazards is not None
        hazards = enrollment.hazards.copy()
        for at in bins:
            hazards[..., at] = hazards[..., at].mean(axis=-1, keepdims=True)
        return replace(enrollment, hazards=hazards)
    given = enrollment.counts
    at_risk, deaths = given.at_risk.copy(), given.deaths.copy()
    lengths = np.ones_like(deaths) if given.interval_lengths is None else given.interval_lengths
    for at in bins:
        alive, dead = given.at_risk[..., at], given.deaths[..., at]
        total = np.minimum(dead.sum(axis=-1), alive[..., 0])
        at_risk[..., at], deaths[..., at] = spread_interval(alive[..., 0], total, dead.shape[-1])
        lengths[..., at] = np.maximum(lengths[..., at], dead.shape[-1])
    exits = np.maximum(censored_counts(Counts(at_risk, deaths, given.exits)), 0)
    exits[..., -1] = 0
    return replace(enrollment, counts=Counts(at_risk, deaths, exits).with_intervals(lengths))
