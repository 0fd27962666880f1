"""Tables with a known truth."""

import numpy as np

from kcor_fast import CohortTable, Settings
from kcor_fast.cohorts.table import Counts, Enrollment, Stratum
from kcor_fast.core.weeks import parse_week

WEEKS = 90
GROWTH = np.exp(0.085 / 52 * np.arange(WEEKS))
SETTINGS = Settings(quiet_windows=["2:14", "55:85"], method="mle", replicates=128, jobs=1)


def counts_of(hazards, people, seed=None, leaving=0.0):
    """From hazards [..., t]; the expected counts if there is no seed."""
    rng = np.random.default_rng(seed)
    take = np.multiply if seed is None else lambda n, p: rng.binomial(n.astype(int), p)
    at_risk, deaths, exits = np.zeros((3, *hazards.shape))
    alive = np.full(hazards.shape[:-1], float(people))
    for t in range(hazards.shape[-1]):
        at_risk[..., t] = alive
        deaths[..., t] = take(alive, -np.expm1(-hazards[..., t]))
        exits[..., t] = take(alive - deaths[..., t], leaving)
        alive = alive - deaths[..., t] - exits[..., t]
    exits[..., -1] = 0
    return Counts(at_risk, deaths, exits)


def frail(baseline, theta):
    """The weekly hazard of a cohort with gamma frailty."""
    return np.diff(np.log1p(theta * baseline.cumsum(axis=-1)) / theta, prepend=0)


def registry(multiplier=1.0, people=400_000, seed=1, width=5, enroll="2021-24"):
    """Births 1930 to 1959 in three levels. `multiplier` broadcasts to [band, level, t]."""
    starts = np.arange(1930, 1960, width)
    k = 0.003 * np.exp(-0.04 * (starts - 1930))[:, None, None] * np.array([1.0, 0.8, 0.6])[:, None]
    counts = counts_of(frail(k * GROWTH * multiplier, 1.5), people, seed)
    strata = tuple(Stratum((year, year + width - 1)) for year in starts.tolist())
    enrollment = Enrollment(enroll and parse_week(enroll), strata, ("0", "1", "2"), counts)
    return CohortTable((enrollment,), first_birth_year=1930)


def hazard_summary():
    hazards = frail(np.array([[[0.003], [0.002]]]) * GROWTH, 1.5)
    return CohortTable((Enrollment(None, (Stratum(),), ("0", "1"), hazards=hazards),))


def during(weeks, factor):
    return np.where(np.isin(np.arange(WEEKS), weeks), factor, 1.0)
