"""Counting people into the cohorts of every enrollment, one block of records at a time."""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..cells.dates import NEVER, Weeks
from ..cells.labels import Codes

Integers = NDArray[np.int64]
Small = NDArray[np.uint8]

_NARROW_KEYS = 1 << 16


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


class _Doses:
    """`reaches[k]` is the week from which someone has dose k + 1 or a higher one.

    It never falls with k, so a level is the number of entries before the enrollment week.
    """

    def __init__(self, doses: Sequence[Weeks], people: int) -> None:
        self.reaches: list[Weeks] = []
        self._earliest: list[int] = []
        self._people = people
        for weeks in reversed(doses):
            reach = np.minimum(weeks, self.reaches[0]) if self.reaches else weeks
            if (earliest := int(reach.min(initial=NEVER))) < NEVER:
                self.reaches.insert(0, reach)
                self._earliest.insert(0, earliest)

    def most_before(self, week: int) -> int:
        return sum(earliest < week for earliest in self._earliest)

    def before(self, week: int, leaves: Weeks | None = None) -> Small:
        """Each person's level in the week, without the doses that are dated after they leave."""
        count = np.zeros(self._people, np.uint8)
        # NumPy's minimum is far quicker with two arrays than with an array and a number.
        last = week - 1 if leaves is None else np.minimum(leaves, np.full_like(leaves, week - 1))
        for reach in self.reaches[: self.most_before(week)]:
            count += (reach <= last).view(np.uint8)
        return count


def count_people(
    tallies: Sequence[Tally],
    people: People,
    strata: int,
    censor: bool,
    check_size: Callable[[int, int], None],
) -> None:
    """Add a block of people to each tally. With `censor`, count them until their next dose too."""
    if not tallies:
        return
    stratum, leaves, dies, _ = people
    doses = _Doses(people.doses, len(leaves))
    final = {last: doses.before(last + 1, leaves) for last in {tally.last for tally in tallies}}
    # Seen without a sign, the -1 of those who are left out lies beyond every week.
    leaving = np.flatnonzero(leaves.view(np.uint16) <= max(max(final), 0))
    leaver_stratum, leaver_week, leaver_dies = stratum[leaving], leaves[leaving], dies[leaving]
    next_doses = np.stack([*doses.reaches, np.full_like(leaves, NEVER)]) if censor else None
    states = []
    for tally in tallies:
        level = doses.before(tally.week)
        later_dosed = final[tally.last] > level
        is_member = leaves >= tally.week
        states.append((level + level + later_dosed.view(np.uint8) + 1) * is_member.view(np.uint8))

        own = np.flatnonzero((leaver_week >= tally.week) & (leaver_week <= tally.last))
        t, died = leaver_week[own] - tally.week, leaver_dies[own]
        events = (leaver_stratum[own], level[leaving[own]], t, died)
        tally.leavers = _added(tally.leavers, events, check_size)
        if next_doses is not None:
            rows = np.flatnonzero(is_member & (later_dosed | (leaves <= tally.last)))
            next_dose = next_doses[level[rows], rows]
            t = np.minimum(leaves[rows], next_dose) - tally.week
            died = dies[rows] & (leaves[rows] <= next_dose)
            tally.leavers_until_next_dose = _added(
                tally.leavers_until_next_dose, (stratum[rows], level[rows], t, died), check_size
            )

    # A state is 0 for someone who is no member, and else 1 + 2 * level + later dose.
    sizes = [3 + 2 * doses.most_before(tally.week) for tally in tallies]
    for tally, counts in zip(tallies, _crosstabs(stratum, strata, states, sizes), strict=True):
        members = counts[:, 1:].reshape(strata, -1, 2)
        tally.members = _grown(tally.members, members.shape)
        tally.members[:strata, : members.shape[1]] += members


def _crosstabs(
    stratum: Codes, strata: int, states: Sequence[Small], sizes: Sequence[int]
) -> Iterator[Integers]:
    """For each of the states, the people by [stratum, state].

    Counting costs more than all the arithmetic, so as many states as fit share one 16-bit key.
    """
    narrow = stratum.astype(np.uint16) if strata * max(sizes) <= _NARROW_KEYS else stratum
    start = 0
    while start < len(states):
        stop = start + 1
        while stop < len(states) and strata * prod(sizes[start : stop + 1]) <= _NARROW_KEYS:
            stop += 1
        key = narrow.copy()
        for state, size in zip(states[start:stop], sizes[start:stop], strict=True):
            key *= size
            key += state
        counts = np.bincount(key, minlength=strata * prod(sizes[start:stop]))
        for size in sizes[start:stop]:
            joint = counts.reshape(strata, size, -1)
            yield joint.sum(axis=2)
            counts = joint.sum(axis=1)
        start = stop


def _added(
    counts: Integers,
    events: Sequence[NDArray[np.integer | np.bool_]],
    check_size: Callable[[int, int], None],
) -> Integers:
    if not len(events[0]):
        return counts
    shape = [max(has, int(each.max()) + 1) for has, each in zip(counts.shape, events, strict=True)]
    check_size(shape[0] * shape[1], shape[2])
    counts = _grown(counts, shape)
    cells = events[0].astype(np.intp)
    for index, size in zip(events[1:], shape[1:], strict=True):
        cells *= size
        cells += index
    np.add.at(counts.reshape(-1), cells, 1)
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
