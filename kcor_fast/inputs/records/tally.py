"""Counting people into the cohorts of every enrollment, one block of records at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..cells.dates import NEVER, Weeks
from ..cells.labels import Codes

Integers = NDArray[np.int64]


class People(NamedTuple):
    stratum: Codes
    leaves: Weeks  # the week of death or exit; -1 for someone who is left out
    dies: NDArray[np.bool_]
    doses: Sequence[Weeks]


class Tally:
    """The counts of one enrollment. The arrays grow as strata, levels and weeks turn up."""

    def __init__(self, week: int, last: int) -> None:
        self.week = week
        self.last = min(last, NEVER - 1)
        # [stratum, level, 0 or 1 for a later dose] and [stratum, level, t, 0 exit or 1 death]
        self.members: Integers = np.zeros((0, 0, 2), np.int64)
        self.leavers: Integers = np.zeros((0, 0, 0, 2), np.int64)
        self.leavers_until_next_dose: Integers = np.zeros((0, 0, 0, 2), np.int64)


def count_people(
    tallies: Sequence[Tally],
    people: People,
    strata: int,
    censor: bool,
    check_size: Callable[[int, int], None],
) -> None:
    """Add a block of people to each tally. With `censor`, count them until their next dose too."""
    stratum, leaves, dies, doses = people
    # reaches[k] is the week from which someone has dose k + 1 or a higher one. It never falls
    # with k, so a level is the number of entries before the enrollment week.
    reaches = np.full((len(doses) + 1, len(leaves)), NEVER, np.int16)
    for k in reversed(range(len(doses))):
        np.minimum(doses[k], reaches[k + 1], out=reaches[k])
    earliest = reaches.min(axis=1, initial=NEVER)
    levels = 1 + int(np.count_nonzero(earliest < NEVER))

    def doses_before(week: int | Weeks, latest: int) -> NDArray[np.int8]:
        count = np.zeros(len(leaves), np.int8)
        for weeks in reaches[: np.sum(earliest < latest)]:
            count += (weeks < week).view(np.int8)
        return count

    final_levels = {
        last: doses_before(np.minimum(leaves, last) + 1, last + 1)
        for last in {tally.last for tally in tallies}
    }
    leaving = np.flatnonzero((leaves >= 0) & (leaves < NEVER))
    cells = strata * levels * 2
    # Narrow integers keep the arithmetic quick. Cell 0 takes those who are not members.
    first_cell: NDArray[Any] = (stratum * (levels * 2) + 1).astype(
        np.int16 if cells < NEVER else np.int64
    )
    for tally in tallies:
        level = doses_before(tally.week, tally.week)
        is_member = leaves >= tally.week
        later_dosed = final_levels[tally.last] > level
        cell = (first_cell + level + level + later_dosed) * is_member
        tally.members = _grown(tally.members, (strata, levels, 2))
        counted = np.bincount(cell, minlength=cells + 1)[1:]
        tally.members[:strata, :levels] += counted.reshape(strata, levels, 2)

        rows = leaving[is_member[leaving] & (leaves[leaving] <= tally.last)]
        events = (stratum[rows], level[rows], leaves[rows] - tally.week, dies[rows].view(np.int8))
        tally.leavers = _added(tally.leavers, events, check_size)
        if censor:
            rows = np.flatnonzero(is_member & (later_dosed | (leaves <= tally.last)))
            next_dose = reaches[level[rows], rows]
            t = np.minimum(leaves[rows], next_dose) - tally.week
            died = (dies[rows] & (leaves[rows] <= next_dose)).view(np.int8)
            tally.leavers_until_next_dose = _added(
                tally.leavers_until_next_dose, (stratum[rows], level[rows], t, died), check_size
            )


def _added(
    counts: Integers,
    events: Sequence[NDArray[np.integer]],
    check_size: Callable[[int, int], None],
) -> Integers:
    shape = np.maximum(counts.shape, [int(index.max(initial=-1)) + 1 for index in events])
    check_size(int(shape[0] * shape[1]), int(shape[2]))
    counts = _grown(counts, shape.tolist())
    np.add.at(counts.reshape(-1), np.ravel_multi_index(tuple(events), counts.shape), 1)
    return counts


def _grown(counts: Integers, shape: Sequence[int]) -> Integers:
    if all(need <= has for need, has in zip(shape, counts.shape, strict=True)):
        return counts
    return resized(counts, np.maximum(shape, counts.shape).tolist())


def resized(counts: Integers, shape: Sequence[int]) -> Integers:
    """A copy that is cut, or filled with zeros, to the shape."""
    result = np.zeros(shape, counts.dtype)
    shared = tuple(map(slice, np.minimum(shape, counts.shape)))
    result[shared] = counts[shared]
    return result
