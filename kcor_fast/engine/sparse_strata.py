"""Sparse strata are merged into groups, which stand in for them in `pooled`.

The log of an anchor with few deaths is biased, and a mean over many strata keeps that bias while
its confidence interval narrows. Each pair has its own groups.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kcor_kernels.jit import Floats, Ints

from ..cohorts.table import Stratum
from .cohorts import Cohorts
from .fit import pair_dispersion
from .plan import Plan

# Information is the inverse variance of a log ratio over the usual weeks up to the anchor's end.
_INFORMATION_WEEKS = 8
_LEAST_INFORMATION = 15.0
_MOST_SPARSE_WEIGHT = 0.05
NO_GROUP = -1


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of one `pair` of the `strata`. `of_stratum` numbers each pooled stratum's group.

    A stratum that cannot give a kcor, however many die in it, is in NO_GROUP.
    """

    strata: Cohorts
    pair: int
    of_stratum: Ints

    @cached_property
    def names(self) -> list[str]:
        pair = ":".join(self.strata.pair_labels[self.pair])
        return [f"merged {number + 1} ({pair})" for number in range(self.of_stratum.max() + 1)]

    @cached_property
    def cohorts(self) -> Cohorts:
        """The pair's two cohorts in each group, as weighted sums over its strata.

        Mantel and Haenszel's weights give both cohorts the same mix of strata. Each sum is then
        scaled so that its deaths have the variance of a count.
        """
        given = self.strata
        order = np.argsort(self.of_stratum, kind="stable")[(self.of_stratum == NO_GROUP).sum() :]
        group = self.of_stratum[order]
        firsts = np.flatnonzero(np.diff(group, prepend=NO_GROUP))
        rows = _sides(given, self.pair)[:, order].T
        people, deaths = given.counts.at_risk[rows, 0], given.counts.deaths[rows].sum(axis=2)
        weights = people[:, ::-1] / people.sum(axis=1, keepdims=True)
        total, variance = (np.add.reduceat(weights**power * deaths, firsts) for power in (1, 2))
        weights *= np.divide(total, variance, np.ones_like(total), where=variance > 0)[group]

        def summed(values: Floats) -> Floats:
            weekly = np.add.reduceat(values[rows] * weights[..., None], firsts)
            return weekly.reshape(-1, values.shape[1])

        return replace(
            given,
            strata=tuple(Stratum(groups=(name,)) for name in self.names),
            levels=given.pair_labels[self.pair],
            pairs=((0, 1),),
            counts=replace(given.counts, causes={}).map(summed),
            later_dosed=None,
            pooled=len(self.names),
        )

    def stratum_weights(self, plan: Plan) -> Floats:
        """Each group's weight in `pooled`, shared among its strata by their early deaths."""
        early = self.strata.early_deaths(plan)[:, self.pair] * (self.of_stratum != NO_GROUP)
        group = self.of_stratum.clip(min=0)
        within = early / np.maximum(np.bincount(group, early), 1e-300)[group]
        return within * self.cohorts.pooling_shares(plan)[group, 0]


def sparse_groups(cohorts: Cohorts, plan: Plan) -> list[Groups]:
    """The groups of each pair whose strata are too sparse to be pooled as they are."""
    if cohorts.pooled < 2:
        return []
    counts, early = cohorts.counts, cohorts.early_deaths(plan)
    deaths, exposure = (x[:, plan.skip :].sum(axis=1) for x in (counts.deaths, counts.at_risk))
    found = []
    for pair, usable in enumerate(_usable(cohorts, plan)):
        kept = np.flatnonzero(usable)
        sides = _sides(cohorts, pair)[:, kept]
        both = deaths[sides].sum(axis=0)
        information = deaths[sides].prod(axis=0) / np.maximum(both, 1e-300)
        information *= _INFORMATION_WEEKS / max(plan.weeks - plan.skip, 1)
        if _needs_merging(information, early[kept, pair]):
            rate = both / np.maximum(exposure[sides].sum(axis=0), 1e-300)
            order, of_stratum = np.argsort(rate, kind="stable"), np.full(cohorts.pooled, NO_GROUP)
            of_stratum[kept[order]] = _cut(information[order])
            found.append(Groups(cohorts, pair, of_stratum))
    return found


def common_dispersion(cohorts: Cohorts, plan: Plan) -> Floats:
    """Each pair's φ with all its strata in one group, which shows the noise that they share."""
    found = np.full(len(cohorts.pairs), np.nan)
    for pair, usable in enumerate(_usable(cohorts, plan)):
        if usable.any():
            whole = Groups(cohorts, pair, np.where(usable, 0, NO_GROUP)).cohorts
            found[pair] = pair_dispersion(whole.counts, whole.sides, plan.skip)[0]
    return found


def _usable(cohorts: Cohorts, plan: Plan) -> np.ndarray:
    """[pair, pooled stratum]: whether it can give a kcor."""
    usable = (cohorts.counts.at_risk[cohorts.sides, 0] > 0).all(axis=0)
    too_coarse = cohorts.too_coarse(plan, np.array([plan.report]))
    if too_coarse is not None and plan.report >= plan.anchor.stop:
        usable &= ~too_coarse[0]  # their kcor is 1 by construction, and would dilute a group's
    return usable.reshape(len(cohorts.strata), len(cohorts.pairs))[: cohorts.pooled].T


def _sides(cohorts: Cohorts, pair: int) -> Ints:
    """[numerator|denominator, stratum]"""
    return cohorts.sides[:, pair :: len(cohorts.pairs)]


def _needs_merging(information: Floats, weights: Floats) -> bool:
    """The bias grows with the strata and falls with I, and the noise only with the root of I."""
    if len(information) < 2:
        return False
    sparse_weight = weights[information < _LEAST_INFORMATION].sum()
    too_many = len(information) > np.sqrt(information.sum()) / 2
    return bool(too_many or sparse_weight > _MOST_SPARSE_WEIGHT * weights.sum())


def _cut(information: Floats) -> Ints:
    """Number runs of about equal information. One with too little joins its smaller neighbour."""
    total = information.sum()
    count = max(int(np.sqrt(total) / 4), 1)
    middles = (information.cumsum() - information / 2) / max(total, 1e-300)
    group = np.minimum((middles * count).astype(np.int64), count - 1)
    while True:
        group = np.unique(group, return_inverse=True)[1]
        sums = np.bincount(group, information)
        least = int(sums.argmin())
        if len(sums) == 1 or sums[least] >= _LEAST_INFORMATION:
            return group
        neighbours = [each for each in (least - 1, least + 1) if 0 <= each < len(sums)]
        group[group == least] = min(neighbours, key=lambda each: sums[each])
