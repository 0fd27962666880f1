"""From people's stays at each level to the weekly counts of one enrollment's cohorts."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...cohorts.table import Counts, Floats
from .membership import CENSORED, DIES, RECORDS_END

Integers = NDArray[np.integer]


class Stays(NamedTuple):
    """The columns of `stays_at_levels`, with a number for each stratum and level."""

    stratum: Integers
    level: Integers
    first: Integers
    next_dose: Integers
    leaves: Integers
    ending: Integers
    people: Integers

    @classmethod
    def of(cls, frame: pl.DataFrame) -> "Stays":
        return cls(*(frame[name].to_physical().to_numpy() for name in cls._fields))

    def rows_at(self, week: int) -> Integers:
        """Those that an enrollment in this week finds."""
        return np.flatnonzero(
            (self.first <= week) & (self.next_dose >= week) & (self.leaves >= week)
        )

    def at(self, week: int) -> "Stays":
        rows = self.rows_at(week)
        return Stays(*(column.take(rows) for column in self))


class Cohorts:
    """The members of an enrollment in `week`, who are followed for so many `weeks`."""

    def __init__(self, members: Stays, levels: int, week: int, weeks: int) -> None:
        is_present = np.bincount(members.stratum) > 0
        self.strata = np.flatnonzero(is_present)
        self._members = members
        self._shape = len(self.strata), levels
        self._cohort = (np.cumsum(is_present) - 1)[members.stratum] * levels + members.level
        self._week, self._weeks = week, weeks

    def counts(self, causes: Sequence[str] = ()) -> Counts:
        return self._risk_sets(self._members.leaves, self._members.ending, causes)

    def outlasting(self) -> Floats:
        """The part of the exits that the end of the records censors."""
        t = self._members.leaves - self._week
        rows = np.flatnonzero((self._members.ending == RECORDS_END) & (t < self._weeks - 1))
        cells = self._cohort[rows] * self._weeks + t[rows]
        return _sums(cells, self._members.people[rows], (*self._shape, self._weeks))

    def until_next_dose(self) -> Counts:
        """With people censored at their next dose. A death in that week still counts."""
        _, _, _, dose, leaves, ending, _ = self._members
        is_censored = (dose < leaves) | ((dose == leaves) & (ending < DIES))
        ending = np.where(is_censored, CENSORED, np.minimum(ending, DIES))
        return self._risk_sets(np.minimum(dose, leaves), ending, ())

    def later_dosed(self) -> Floats:
        last = np.minimum(self._members.leaves, self._week + self._weeks - 1)
        return self._by_cohort(self._members.people * (self._members.next_dose <= last))

    def _by_cohort(self, people: Integers) -> Floats:
        return _sums(self._cohort, people, self._shape)

    def _risk_sets(self, leaves: Integers, ending: Integers, causes: Sequence[str]) -> Counts:
        t = leaves - self._week
        # Where the records stop in the last week, so does the follow-up, and nobody is censored.
        rows = np.flatnonzero(t < self._weeks - (ending == RECORDS_END))
        # Those who are censored, the deaths from each cause, and all other deaths.
        shape = len(causes) + 2, prod(self._shape), self._weeks
        kind = np.maximum(ending[rows] - DIES + 1, 0)
        cells = np.ravel_multi_index((kind, self._cohort[rows], t[rows]), shape)
        exits, *parts = _sums(
            cells, self._members.people[rows], (shape[0], *self._shape, self._weeks)
        )
        deaths = np.sum(parts, axis=0)
        gone_before = np.cumsum(deaths + exits, axis=2) - deaths - exits
        at_risk = self._by_cohort(self._members.people)[..., None] - gone_before
        return Counts(at_risk, deaths, exits.copy()).with_causes(
            dict(zip(causes, parts, strict=False))
        )


def _sums(cells: Integers, people: Integers, shape: Sequence[int]) -> Floats:
    return np.bincount(cells, people, prod(shape)).astype(np.float64, copy=False).reshape(shape)
