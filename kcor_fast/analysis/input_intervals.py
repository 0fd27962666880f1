"""Weeks that were spread from a month or a merged row are one piece of evidence, not several."""

from typing import Any

import numpy as np

from kcor_kernels.jit import Floats, Ints


class InputIntervals:
    """Which interval of the input each week [row, week] lies in, numbered from 0 in each row."""

    def __init__(self, lengths: Floats, weeks: Any = slice(None)) -> None:
        """`lengths` is [row, t] from t = 0. A week belongs where its middle is."""
        shares = 1 / lengths
        numbers = np.floor(shares.cumsum(axis=1) - shares / 2).astype(np.int64)[:, weeks]
        self.starts = np.diff(numbers, prepend=-1) > 0
        self.numbers: Ints = self.starts.cumsum(axis=1) - 1
        self._places = (np.arange(len(lengths))[:, None], self.numbers)

    @classmethod
    def of_pairs(cls, lengths: Floats, sides: Ints, weeks: Any) -> "InputIntervals":
        """A pair is as coarse as its coarser cohort."""
        return cls(lengths[sides].max(axis=0), weeks)

    def totals(self, values: Floats) -> Floats:
        """[row, week, ...] summed to [row, interval, ...], which is filled up with zeros."""
        firsts = np.flatnonzero(self.starts)
        totals = np.zeros(values.shape)
        flat = values.reshape(-1, *values.shape[2:])
        is_used = np.arange(values.shape[1]) <= self.numbers[:, -1:]
        totals[is_used] = np.add.reduceat(flat, firsts)
        return totals

    def own_totals(self, values: Floats) -> Floats:
        """For each week, the total of its interval."""
        return self.totals(values)[self._places]

    def middles(self, values: Floats) -> Floats:
        """For each interval, as in `totals`, the value of its middle week."""
        weeks = self.totals(np.ones(values.shape)).astype(np.int64)
        middle = np.minimum(weeks.cumsum(axis=1) - (weeks + 1) // 2, values.shape[1] - 1)
        return np.take_along_axis(values, middle, axis=1) * (weeks > 0)
