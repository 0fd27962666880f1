"""The counts of bootstrap replicates. A draw depends on the seed and the cohort's labels alone."""

import hashlib

import numpy as np

from kcor_kernels.jit import Floats
from kcor_kernels.resample import draw, prepare_cells

from ..cohorts import Cohorts
from ..input_intervals import InputIntervals
from ..lanes import Lanes


class Draws:
    def __init__(self, cohorts: Cohorts, seed: int) -> None:
        counts = cohorts.counts
        names = (repr((seed, x.label, level)) for x in cohorts.strata for level in cohorts.levels)
        digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
        self.keys = np.array([int.from_bytes(digest) for digest in digests], dtype=np.uint64)
        self.cells = prepare_cells(counts.at_risk, counts.deaths)
        self.deaths, self.lengths = counts.deaths, counts.interval_lengths

    def fill(self, lanes: Lanes, cohorts: slice, first_replicate: int) -> None:
        """Draw risk sets and deaths. These cohorts share the blocks of `lanes` equally."""
        cells = self.cells._replace(table_of=self.cells.table_of[cohorts])
        draw(*cells, self.keys[cohorts], first_replicate, lanes.at_risk, lanes.deaths)
        if self.lengths is not None:
            _spread_again(lanes, self.deaths[cohorts], InputIntervals(self.lengths[cohorts]))


def _spread_again(lanes: Lanes, deaths: Floats, intervals: InputIntervals) -> None:
    """Only an interval's total was observed, so spread each drawn total as `deaths` were spread."""
    shape = (len(deaths), -1, *lanes.deaths.shape[1:])
    drawn, at_risk = (x.reshape(shape).swapaxes(1, 2) for x in (lanes.deaths, lanes.at_risk))
    totals = intervals.own_totals(deaths)
    shares = np.divide(deaths, totals, np.zeros_like(deaths), where=totals > 0)
    spread = intervals.own_totals(drawn) * shares[..., None, None]
    at_risk[:, 1:] += (drawn - spread).cumsum(axis=1)[:, :-1]
    drawn[:] = spread
