"""The checks of `all`, which can move although no stratum does.

That happens where the cohorts differ in age, and waves strike the old harder.
"""

from dataclasses import replace

import numpy as np

from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats

from ...cohorts.table import Counts, Stratum
from ..cohorts import Cohorts
from ..estimate import estimate
from ..plan import Plan, likelihood_plan
from .check import Check

_MOST_MOVEMENT = 0.03
_LEAST_IDENTIFIED = 0.5


def mix_checks(cohorts: Cohorts, plan: Plan, identified_weight: Floats) -> list[Check]:
    """For each pair. `identified_weight` is the share of its pooled contrast that is identified."""
    if not (plan.settings.diagnostics and cohorts.pairs):
        return []
    kcor = _kcor_of_the_mix(cohorts, plan) if cohorts.pooled > 1 else np.ones(len(cohorts.pairs))
    moved, weight = np.abs(kcor - 1), np.nan_to_num(identified_weight)
    return [
        Check(
            "age_mix",
            moved,
            _MOST_MOVEMENT,
            ~(moved <= _MOST_MOVEMENT),
            enforced=True,
            wording="the cohorts differ in their mix of ages or other strata, and {note}",
            notes=[
                f"that alone gives kcor {each:.2f}: read pooled instead"
                if np.isfinite(each)
                else "what that alone does cannot be worked out"
                for each in kcor
            ],
        ),
        Check(
            "strata_identified",
            weight,
            _LEAST_IDENTIFIED,
            weight < _LEAST_IDENTIFIED,
            enforced=True,
            wording="it sums strata of which only {value:.0%}, by weight, are identified",
        ),
    ]


def _kcor_of_the_mix(cohorts: Cohorts, plan: Plan) -> Floats:
    """Of `all`, if in every stratum both cohorts' deaths fell in the weeks as the pair's do."""
    pairs, counts = len(cohorts.pairs), cohorts.counts
    sides = cohorts.sides.reshape(2, -1, pairs)
    own = counts.deaths[sides[:, : cohorts.pooled]]  # [side, stratum, pair, t]
    shares = np.nan_to_num(own.sum(axis=3) / own.sum(axis=(0, 3)))
    deaths = np.einsum("isp,spt->ipt", shares, own.sum(axis=0)).reshape(2 * pairs, -1)
    summed = counts.map(lambda values: values[sides[:, -1].ravel()])
    spared = summed.deaths - deaths
    mix = replace(
        cohorts,
        strata=(Stratum(),),
        levels=tuple(map(str, range(2 * pairs))),
        pairs=tuple((pair, pairs + pair) for pair in range(pairs)),
        counts=Counts(summed.at_risk + spared.cumsum(axis=1) - spared, deaths, summed.exits),
        later_dosed=None,
        pooled=0,
    )
    # These counts hold no difference in the wave, so a correction would make one.
    uncorrected = likelihood_plan(plan).without_wave_correction()
    return np.exp(estimate(mix, uncorrected).log_reported()[KCOR])
