"""Drawing weekly counts from an arm's exact survival curve, at a cost that ignores its size."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...cohorts.table import CohortTable, Counts, Enrollment, Floats, Stratum
from ...settings import Settings
from .frailty import Frailty, Loads, support
from .hazards import cumulative_loads, sorted_by_illness
from .scenario import Scenario, ScenarioData, parse_scenario

LEVELS = ("0", "1")


def simulate(scenario: ScenarioData, *, seed: int = 0) -> CohortTable:
    """Draw one data set of a scenario: a control arm (level 0) and a treated arm (level 1).

    Args:
        scenario: The name of a built-in scenario, such as "registry-null", or a mapping of the
            keys in docs/sweeps.md.
        seed: The seed of the random numbers. The same seed gives the same counts.

    Returns:
        A `CohortTable`, for `analyze`, `windows`, `sensitivity` or `control`.

    Example:
        >>> import kcor_fast as kcor
        >>> table = kcor.simulate({"people": 50_000, "treated": {"frailty": 2}}, seed=1)
        >>> settings = kcor.Settings(quiet_windows="20:80", gamma=0, replicates=200)
        >>> kcor.analyze(table, settings).summary.select("numerator", "denominator").rows()
        [('1', '0')]
    """
    return draw_table(parse_scenario(scenario), 1, Settings(seed=seed).seed)


def draw_table(scenario: Scenario, data_sets: int, seed: int | Sequence[int]) -> CohortTable:
    """Independent data sets as the strata of one table, labelled 0, 1, ... if there are several."""
    rng = np.random.default_rng(seed)
    arms = [
        _drawn_arm(scenario, level, data_sets, shocks, rng)
        if scenario.noise
        else np.tile(expected_alive(scenario, level), (data_sets, 1))
        for level, shocks in enumerate(_weekly_shocks(scenario, data_sets, rng))
    ]
    return table_of(np.stack(arms, axis=1), scenario.enroll)


def table_of(alive: Floats, enroll: int | None = None) -> CohortTable:
    """The table of those alive [data set, level, t] before each week and after the last."""
    at_risk = np.ascontiguousarray(alive[..., :-1])
    counts = Counts(at_risk, at_risk - alive[..., 1:], np.zeros_like(at_risk))
    strata = [Stratum(groups=(str(index),)) for index in range(len(alive))]
    labelled = tuple(strata) if len(strata) > 1 else (Stratum(),)
    return CohortTable((Enrollment(enroll, labelled, LEVELS, counts),))


def expected_alive(scenario: Scenario, level: int) -> Floats:
    """The expected size of an arm before each week and after the last."""
    arm = scenario.arms[level]
    shared, weights = np.ones(1), np.ones(1)
    if arm.frailty.group_variance:
        shared, weights = support(Frailty(variance=arm.frailty.group_variance))
    loads = _multiplied(cumulative_loads(scenario, level), shared)
    surviving = weights @ np.exp(
        sorted_by_illness(arm.frailty.log_survival(loads), scenario, level)
    )
    return arm.people * np.minimum.accumulate(surviving / surviving[0])


def draw_alive(
    people: NDArray[np.int64], risks: Floats, overdispersion: float, rng: np.random.Generator
) -> Floats:
    """Those alive [..., t], from `people` [...] who face the weekly `risks` [..., t]."""
    alive = [people]
    for risk in np.moveaxis(risks, -1, 0):
        if overdispersion > 1:
            risk = _scattered(risk, alive[-1], overdispersion, rng)
        alive.append(alive[-1] - rng.binomial(alive[-1], risk))
    return np.stack(alive, axis=-1, dtype=np.float64)


def _weekly_shocks(
    scenario: Scenario, data_sets: int, rng: np.random.Generator
) -> list[Floats | None]:
    """Each arm's multipliers [data set, 1, t], of mean 1."""
    if scenario.shocks is None:  # no draw, so that stored sweeps keep their data
        return [None] * len(LEVELS)
    shared, *own = (
        rng.lognormal(-(sigma**2) / 2, sigma, (data_sets, 1, scenario.weeks))
        for sigma in (scenario.shocks.shared, *[scenario.shocks.own] * len(LEVELS))
    )
    return [shared * each for each in own]


def _drawn_arm(
    scenario: Scenario, level: int, data_sets: int, shocks: Floats | None, rng: np.random.Generator
) -> Floats:
    arm = scenario.arms[level]
    groups, variance = arm.frailty.groups, arm.frailty.group_variance
    shared = rng.gamma(1 / variance, variance, (data_sets, groups)) if variance else np.ones(1)
    loads = _multiplied(cumulative_loads(scenario, level), shared)
    if shocks is not None:
        loads = {
            power: np.insert(np.diff(load) * shocks, 0, 0.0, axis=-1).cumsum(axis=-1)
            for power, load in loads.items()
        }
    log_survival = sorted_by_illness(arm.frailty.log_survival(loads), scenario, level)
    risks = -np.expm1(np.minimum(np.diff(log_survival), 0))
    sizes = (arm.people + np.arange(groups)) // groups
    people = np.tile(sizes, (data_sets, 1))
    return draw_alive(people, risks, scenario.overdispersion, rng).sum(axis=1)


def _multiplied(loads: Loads, shared: Floats) -> Loads:
    return {power: shared[..., None] ** power * load for power, load in loads.items()}


def _scattered(
    risk: Floats, people: NDArray[np.int64], overdispersion: float, rng: np.random.Generator
) -> Floats:
    """Beta-distributed risks that multiply the binomial variance by `overdispersion`.

    The multiple cannot exceed the number of people, so the smallest cohorts get less.
    """
    concentration = np.maximum((people - overdispersion) / (overdispersion - 1), 1e-3)
    tiny = np.finfo(float).tiny
    return rng.beta(risk * concentration + tiny, (1 - risk) * concentration + tiny)
