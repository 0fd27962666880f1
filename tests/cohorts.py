"""Small tables for the tests of the engine."""

import numpy as np

from kcor_fast import Settings
from kcor_fast.cohorts.table import CohortTable, Counts, Enrollment, Stratum
from kcor_fast.core.weeks import parse_week
from kcor_fast.engine.cohorts import gather
from kcor_fast.engine.fit import fit_cohorts
from kcor_fast.engine.plan import make_plan

GAMMA = 0.085 / 52
WINDOWS = ["2:12", "50:53", "99:120", "143:146"]
RUNS = [range(2, 13), range(50, 54), range(99, 121), range(143, 147)]


def waves(weeks=150):
    factors = np.ones(weeks)
    factors[17:41] = factors[73:86] = 1.6
    return factors


def survivors(people, k, theta, factors=None, rng=None, gamma=GAMMA):
    """Those alive before each week and after the last: expected, or drawn with `rng`."""
    factors = waves() if factors is None else factors
    load = np.concatenate([[0], np.cumsum(k * np.exp(gamma * np.arange(len(factors))) * factors)])
    log_survival = -np.log1p(theta * load) / theta if theta else -load
    if rng is None:
        return people * np.exp(log_survival)
    alive = [people]
    for risk in -np.expm1(np.diff(log_survival)):
        alive.append(alive[-1] - rng.binomial(alive[-1], risk))
    return np.array(alive, float)


def table_of(alive, enroll=None, exits=None):
    """From [stratum, level, t + 1], or [level, t + 1]. Strata are born in 1930, 1940, ..."""
    alive = np.array(alive, float)
    strata = [Stratum((1930 + 10 * i, 1939 + 10 * i)) for i in range(len(alive))]
    if alive.ndim == 2:
        alive, strata = alive[None], [Stratum()]
    at_risk = np.ascontiguousarray(alive[..., :-1])
    exits = np.zeros_like(at_risk) if exits is None else np.reshape(exits, at_risk.shape) * 1.0
    counts = Counts(at_risk, -np.diff(alive) - exits, exits)
    levels = tuple(str(level) for level in range(alive.shape[1]))
    week = None if enroll is None else parse_week(enroll)
    return CohortTable((Enrollment(week, tuple(strata), levels, counts),), first_birth_year=1930)


def registry(seed=0, people=200_000, strata=2, enroll="2021-24"):
    """A random table without any effect: θ = 4 in level 0, and 0.5 in level 1."""
    rng = np.random.default_rng(seed)
    alive = [
        [survivors(people, 0.002 / (1 + i), theta, rng=rng) for theta in (4, 0.5)]
        for i in range(strata)
    ]
    return table_of(alive, enroll)


def settings(**changes):
    return Settings(**{"quiet_windows": WINDOWS, "replicates": 0, "jobs": 1, **changes})


def prepared(table, **changes):
    chosen, (enrollment,) = settings(**changes), table.enrollments
    return gather(enrollment, chosen), make_plan(chosen, enrollment)


def fitted(alive, **changes):
    """The engine's estimate for the cohorts [cohort, t + 1]."""
    return fit_cohorts(
        *prepared(table_of(alive), pairs=[f"{i}:0" for i in range(1, len(alive))], **changes)
    )
