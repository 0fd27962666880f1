"""From the tallies of one enrollment week to its cohorts' weekly counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cohorts.table import Counts, Enrollment, Floats, Stratum
from ..cells.dates import ORIGIN
from ..cells.labels import Codes
from ..format_reader import sum_rows
from .tally import Integers, Tally, resized


class CohortMap(NamedTuple):
    """The cohort, as stratum * levels + level, of each [stratum code, doses] that has members."""

    strata: tuple[Stratum, ...]
    levels: tuple[str, ...]
    codes: Codes
    doses: Codes
    cohorts: Codes

    def merged(self, counts: Integers, *shape: int) -> Floats:
        padded = resized(counts, (self.codes.max() + 1, self.doses.max() + 1, *shape))
        size = len(self.strata), len(self.levels)
        sums = sum_rows(padded[self.codes, self.doses], self.cohorts, size[0] * size[1])
        return sums.reshape(*size, *shape)


def summed_members(tallies: Sequence[Tally]) -> Integers:
    """[stratum code, doses, later dose]"""
    shape = np.max([tally.members.shape for tally in tallies], axis=0).tolist()
    return np.sum([resized(tally.members, shape) for tally in tallies], axis=0)


def build_enrollment(
    tallies: Sequence[Tally], cohorts: CohortMap, weeks: int, has_doses: bool, censor: bool
) -> Enrollment:
    """The tallies are of files with different ends. At an earlier end, the survivors leave."""
    members = cohorts.merged(summed_members(tallies), 2)

    def risk_sets(leavers: Sequence[Integers]) -> Counts:
        total = np.zeros((*members.shape[:2], weeks, 2))
        for tally, own in zip(tallies, leavers, strict=True):
            left = cohorts.merged(own, weeks, 2)
            if 0 <= (t := tally.last - tally.week) < weeks - 1:
                survivors = cohorts.merged(tally.members, 2).sum(axis=2) - left.sum(axis=(2, 3))
                left[:, :, t, 0] += survivors
            total += left
        exits, deaths = np.moveaxis(total, -1, 0).copy()
        gone_before = np.cumsum(deaths + exits, axis=2) - deaths - exits
        return Counts(members.sum(axis=2, keepdims=True) - gone_before, deaths, exits)

    until_next_dose = [tally.leavers_until_next_dose for tally in tallies]
    return Enrollment(
        tallies[0].week + ORIGIN,
        cohorts.strata,
        cohorts.levels,
        risk_sets([tally.leavers for tally in tallies]),
        later_dosed=members[..., 1].copy() if has_doses else None,
        until_next_dose=risk_sets(until_next_dose) if censor and has_doses else None,
    )
