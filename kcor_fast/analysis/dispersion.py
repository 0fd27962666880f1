"""How much more than binomial a pair's deaths scatter. Shocks that both share cancel in it."""

import numpy as np

from kcor_kernels.jit import Floats, Ints

from ..cohorts.table import Counts
from .input_intervals import InputIntervals


def pair_dispersion(counts: Counts, sides: Ints, skip: int) -> Floats:
    """φ for the pairs `sides` [2, contrast] of cohorts [cohort, t]; NaN for lack of deaths.

    It is the mean, over successive weeks, of Pearson's statistic of their 2×2 table of n deaths,
    times (n − 1)/n. Tables with an empty margin are left out.
    """
    first, second = counts.deaths[sides, skip:]
    if (lengths := counts.interval_lengths) is not None and first.size:
        intervals = InputIntervals.of_pairs(lengths, sides, slice(skip, None))
        own, other = map(intervals.middles, lengths[sides, skip:])
        # A week at a month's edge blends two months, and would smooth them. Not so its middle.
        first, second = (
            np.where(np.isclose(own, other), own * intervals.middles(x), intervals.totals(x))
            for x in (first, second)
        )
    a, b, c, d = first[:, :-1], first[:, 1:], second[:, :-1], second[:, 1:]
    margins = (a + b) * (c + d) * (a + c) * (b + d)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.maximum(a + b + c + d - 1, 0) * (a * d - b * c) ** 2 / margins
        return np.where(margins > 0, statistic, 0).sum(axis=1) / (margins > 0).sum(axis=1)
