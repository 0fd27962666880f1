"""How much more than binomial a pair's deaths scatter. Shocks that both share cancel in it."""

import numpy as np

from kcor_kernels.jit import Floats, Ints

from ..cohorts.formulas import mean_pearson_statistic
from ..cohorts.table import Counts
from .input_intervals import InputIntervals


def pair_dispersion(counts: Counts, sides: Ints, skip: int) -> Floats:
    """φ for the pairs `sides` [2, contrast] of cohorts [cohort, t]; NaN for lack of deaths."""
    first, second = counts.deaths[sides, skip:]
    if (lengths := counts.interval_lengths) is not None and first.size:
        intervals = InputIntervals.of_pairs(lengths, sides, slice(skip, None))
        own, other = map(intervals.middles, lengths[sides, skip:])
        # A week at a month's edge blends two months, and would smooth them. Not so its middle.
        first, second = (
            np.where(np.isclose(own, other), own * intervals.middles(x), intervals.totals(x))
            for x in (first, second)
        )
    return mean_pearson_statistic(first, second)
