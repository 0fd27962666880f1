"""Weeks that were spread from one month or one merged row count as one observation."""

from typing import Any

import numpy as np

from kcor_kernels.jit import Floats, Ints

_MONTH_OVERHANG = 4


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


def first_weeks_with_kcor(lengths: Floats, anchor: range, report: int) -> Ints:
    """For each cohort's `lengths` [cohort, t], the first week that can be told from the anchor.

    The interval that holds the anchor's last week may run on beyond it. Its hazard is constant, so
    kcor stays at 1 there, with a narrow interval, whatever happened. A week gets a kcor if that
    overhang is at most half of the weeks since the anchor. An overhang of up to a month is
    allowed, unless it is too long for the reporting week.
    """
    numbers = InputIntervals(lengths).numbers
    overhang = (numbers[:, anchor.stop :] == numbers[:, [anchor[-1]]]).sum(axis=1)
    first = np.where(overhang > 0, anchor[-1] + 2 * overhang, 0)
    return np.where((overhang > _MONTH_OVERHANG) | (first > report), first, 0)
