"""Cohorts whose frailty is not gamma: a few classes of log-normal frailty, drawn class by class."""

import numpy as np
from scipy.stats import norm

from kcor_fast.cohorts.table import CohortTable, Counts, Enrollment, Stratum
from kcor_fast.core.weeks import parse_week
from tests.cohorts import GAMMA, waves

_CLASSES = 8


def drawn(rng, people, k, variance, factors=None, leaving=None):
    """Risk sets, deaths and exits [stratum, t], for `people` [stratum].

    `leaving` [t, class] is the share of the survivors that is censored in each week.
    """
    factors = waves() if factors is None else factors
    frailty = np.exp(np.log1p(variance) ** 0.5 * norm.ppf((np.arange(_CLASSES) + 0.5) / _CLASSES))
    alive = rng.multinomial(people, np.full(_CLASSES, 1 / _CLASSES))
    hazard = np.reshape(k, (-1, 1)) * np.exp(GAMMA * np.arange(factors.shape[-1])) * factors
    weekly = []
    for t in range(factors.shape[-1]):
        deaths = rng.binomial(alive, -np.expm1(-hazard[:, [t]] * frailty / frailty.mean()))
        exits = 0 * deaths if leaving is None else rng.binomial(alive - deaths, leaving[t])
        weekly.append([each.sum(axis=1) for each in (alive, deaths, exits)])
        alive = alive - deaths - exits
    return np.array(weekly, float).transpose(1, 2, 0)


def table(*levels, enroll=None):
    """From what `drawn` gave for each level."""
    counts = Counts(*np.stack(levels, axis=2))
    strata = tuple(Stratum(groups=(f"s{index}",)) for index in range(len(counts.deaths)))
    names, week = tuple(map(str, range(len(levels)))), enroll and parse_week(enroll)
    return CohortTable((Enrollment(week, strata, names, counts),))
