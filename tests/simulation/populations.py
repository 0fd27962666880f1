"""Whole populations without a treatment effect, drawn with none of the scenarios' code.

They break the fitted model as real ones do. Frailty is lognormal, ages and uptake vary within a
decade, the Gompertz slope is not the assumed one, waves are smooth and strike the old harder, and
regions differ in size, uptake and mortality.
"""

import numpy as np

from kcor_fast import CohortTable, Settings
from kcor_fast.cohorts.table import Counts, Enrollment, Stratum
from kcor_fast.core.weeks import parse_week
from kcor_fast.settings.files import PRESETS

WEEKS = 152
SETTINGS = Settings(
    method="mle", quiet_windows=PRESETS["czech"]["quiet_windows"], selection=False, jobs=1
)
_DECADES = np.arange(1930, 1990, 10)
_AGES = 2021 - (_DECADES[:, None] + np.arange(10))
# Each year of age as a share of the population. The third who are younger are left out.
_SHARES = np.interp(_AGES, (32, 45, 70, 80, 91), (0.013, 0.016, 0.012, 0.006, 0.001))
_UPTAKE = np.interp(_AGES, (32, 75), (0.4, 0.8))
# Of the untreated and the treated: the mean frailty, and the standard deviation of its log.
_FRAILTIES = ((1.6, 1.0), (0.8, 0.6))


def _fates(mortality):
    """The shares [decade, level, week of death or survival] of a decade's cohort, and its size."""
    t = np.arange(WEEKS)
    season = np.exp(-(((t - 28) / 6) ** 2) / 2) + 0.5 * np.exp(-(((t - 79) / 4) ** 2) / 2)
    ages = _AGES[..., None] + t / 52
    hazard = 0.035 / 52 * np.exp(0.095 * (ages - 75)) * (1 + (ages - 25) / 70 * season)
    load = np.insert(mortality * hazard.cumsum(axis=-1), 0, 0, axis=-1)
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    alive = []
    for (mean, sigma), share in zip(_FRAILTIES, (1 - _UPTAKE, _UPTAKE), strict=True):
        frailty = mean * np.exp(sigma * scores - sigma**2 / 2)
        survival = np.exp(-load[..., None] * frailty) @ weights / weights.sum()
        alive.append(((_SHARES * share)[..., None] * survival).sum(axis=1))
    alive = np.stack(alive, axis=1)
    return -np.diff(alive / alive[..., :1], append=0), alive[..., 0]


_FATES, _SIZES = map(np.array, zip(*map(_fates, (0.8, 1.0, 1.25)), strict=True))


def weekly_noise(rng, series, sigma, correlation=0.0, weeks=WEEKS):
    """Lognormal multipliers [series, t] of mean 1, with that correlation from week to week."""
    logs = rng.normal(0, sigma, (series, weeks))
    for t in range(1, weeks):
        logs[:, t] = correlation * logs[:, t - 1] + (1 - correlation**2) ** 0.5 * logs[:, t]
    return np.exp(logs - sigma**2 / 2)


def population(people, regions, rng, noise=()):
    """A table of six decades in each region, enrolled in 2021-24.

    `noise` is the size and correlation of weekly noise in each arm, which all its strata share.
    """
    kinds = rng.integers(len(_FATES), size=regions)
    sizes = rng.lognormal(0, 0.7, regions)[:, None, None] * rng.lognormal(0, 0.2, (regions, 1, 2))
    members = rng.poisson(people * sizes / sizes.mean() / regions * _SIZES[kinds])
    shares = _FATES[kinds]
    if noise:  # the last share, the survivors', is taken to be the rest
        shares[..., :-1] *= weekly_noise(rng, 2, *noise)
    fates = rng.multinomial(members, shares).swapaxes(0, 1).reshape(-1, 2, WEEKS + 1)
    at_risk = fates[..., ::-1].cumsum(axis=-1)[..., ::-1]
    at_risk, deaths = (np.ascontiguousarray(x[..., :-1], float) for x in (at_risk, fates))
    strata = tuple(
        Stratum((year, year + 9), (str(region),) if regions > 1 else ())
        for year in _DECADES.tolist()
        for region in range(regions)
    )
    counts = Counts(at_risk, deaths, np.zeros_like(deaths))
    return CohortTable((Enrollment(parse_week("2021-24"), strata, ("0", "1"), counts),))
