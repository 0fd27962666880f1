"""Registries whose people die of competing causes, and the true kcor of each cause."""

import numpy as np
import polars as pl

from kcor_fast.analysis.causes import cause_table
from kcor_fast.cohorts.table import CohortTable, Counts, Enrollment, Stratum
from tests.cohorts import GAMMA, prepared

WEEKS, SKIP, REPORT = 150, 2, 52
# Frailty takes 25 values, so it is only close to the gamma law that the analysis assumes.
_SAMPLES = (np.random.default_rng(0).gamma(1 / theta, theta, 100_000) for theta in (2, 0.5))
FRAILTIES = np.array([np.sort(each).reshape(25, -1).mean(axis=1) for each in _SAMPLES])


def baselines():
    """Each cause's hazard [level, t], over the cohort's k. Level 1 has 0.4 of the epidemic's."""
    growth = np.exp(GAMMA * np.arange(WEEKS)) * np.ones((2, 1))
    in_wave = (np.arange(WEEKS) >= 17) & (np.arange(WEEKS) < 41)
    return {
        "epidemic": growth * in_wave * np.array([[0.5], [0.2]]),
        "other": 0.97 * growth,
        "rare": 0.03 * growth,
    }


def truths():
    hazards = {"all": sum(baselines().values()), **baselines()}
    sums = {cause: each[:, SKIP : REPORT + 1].sum(axis=1) for cause, each in hazards.items()}
    return {cause: each[1] / each[0] for cause, each in sums.items()}


def drawn(seed, people=200_000, ks=(0.002,)):
    """A table with a stratum for each k. Level 1 has 0.6 of that k, and is less frail."""
    random, hazards = np.random.default_rng(seed), baselines()
    alive = np.full((len(ks), *FRAILTIES.shape), people // FRAILTIES.shape[1])
    scale = np.multiply.outer(ks, FRAILTIES * np.array([[1], [0.6]]))
    at_risk, deaths = np.zeros((len(ks), 2, WEEKS)), np.zeros((len(ks), 2, WEEKS, len(hazards)))
    for t, weekly in enumerate(np.array(list(hazards.values())).T):
        died = random.binomial(alive, -np.expm1(-scale * weekly.sum(axis=1, keepdims=True)))
        at_risk[..., t], alive = alive.sum(axis=-1), alive - died
        shares = weekly / weekly.sum(axis=1, keepdims=True)
        deaths[:, :, t] = random.multinomial(died.sum(axis=-1), shares)
    counts = Counts(at_risk, deaths.sum(axis=-1), np.zeros_like(at_risk))
    counts = counts.with_causes(dict(zip(hazards, np.moveaxis(deaths, -1, 0), strict=True)))
    strata = tuple(Stratum(groups=(str(number),)) for number in range(len(ks)))
    return CohortTable((Enrollment(None, strata, ("0", "1"), counts),))


def split(table, **changes):
    chosen = {"method": "mle", "diagnostics": False, "selection": False, **changes}
    return cause_table(*prepared(table, **chosen)).cast({pl.Categorical: pl.String})


def coverage(rows):
    """For each cause, the share of its intervals that hold the truth."""
    truth = pl.col("cause").replace_strict(truths())
    holds = truth.is_between("wide_lower", "wide_upper").mean()
    return dict(rows.group_by("cause", maintain_order=True).agg(holds.alias("share")).rows())


def of_strata(data_sets, people, **changes):
    rows = split(drawn(1, people, [0.002] * data_sets), **changes)
    return rows.filter(~pl.col("stratum").is_in(["all", "pooled"]))


def of_pooled(data_sets, people, **changes):
    tables = (drawn(seed, people, 0.003 / 2.0 ** np.arange(4)) for seed in range(data_sets))
    return pl.concat(split(table, **changes).filter(stratum="pooled") for table in tables)
