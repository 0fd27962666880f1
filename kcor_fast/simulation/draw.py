"""A scenario's hazards and true curves, and weekly counts drawn from its exact survival curves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..cohorts.table import CohortTable, Counts, Enrollment, Floats, Stratum
from ..core.errors import KcorError
from ..core.weeks import WEEKS_A_YEAR
from ..settings import Settings
from .frailty import Frailty, Loads, support
from .scenarios import Censoring, Episode, Illness, Scenario, ScenarioData, parse_scenario

LEVELS = ("0", "1")
TREATED = 1


def cumulative_loads(scenario: Scenario, level: int) -> Loads:
    """An arm's cumulative hazard at frailty 1, before each week and after the last."""
    waves = (*scenario.waves, *scenario.arms[level].waves)
    plain = [wave for wave in waves if wave.power == 1]
    hazard = _baseline(scenario, level, plain) * _selection(scenario, level)
    weekly = {1.0: hazard}
    for wave in waves:
        if wave.power != 1:
            excess = hazard * (_multiplier(wave, scenario.weeks) - 1)
            weekly[wave.power] = weekly.get(wave.power, 0.0) + excess
    return {power: np.append(0.0, values.cumsum()) for power, values in weekly.items()}


def selected_by_illness(log_survival: Floats, scenario: Scenario, level: int) -> Floats:
    """An arm's log survival [..., t], given that ill people are treated less often.

    Nobody's week of death changes. Illness only changes how likely a person is to be in this arm.
    """
    if (illness := scenario.illness) is None:
        return log_survival
    untreated = _held_back(illness, scenario.weeks)
    control, treated = (arm.people for arm in scenario.arms)
    weight = 1 - untreated if level == TREATED else 1 + untreated * treated / control
    survival = np.exp(log_survival)
    people = np.concatenate([-np.diff(survival) * weight, survival[..., -1:]], axis=-1)
    alive = people[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.log(np.maximum(alive / alive[..., :1], np.finfo(float).tiny))


def censored_risks(log_survival: Floats, censoring: Censoring) -> tuple[Floats, Floats]:
    """Weekly risks [..., t]: of death among those at risk, and of censoring among survivors.

    Nobody's week of death changes. An illness only makes censoring before it less likely.
    """
    survival = np.exp(np.minimum.accumulate(log_survival, axis=-1))
    dying, weeks = -np.diff(survival), log_survival.shape[-1] - 1
    held_back = _held_back(censoring.illness, weeks) if censoring.illness else np.zeros(weeks)
    due = censoring.share / (censoring.last - censoring.first + 1)
    leaving, gone_before_death = np.zeros_like(dying), np.zeros(weeks)
    for t in range(max(censoring.first, 0), min(censoring.last + 1, weeks)):
        by_week_of_death = due * (1 - held_back[: weeks - t - 1])
        gone_before_death[t + 1 :] += by_week_of_death
        leaving[..., t] = (dying[..., t + 1 :] * by_week_of_death).sum(-1) + due * survival[..., -1]
    dying *= np.maximum(1 - gone_before_death, 0)
    at_risk = 1 - (dying + leaving).cumsum(axis=-1) + dying + leaving
    tiny = np.finfo(float).eps
    return (
        np.clip(dying / np.maximum(at_risk, tiny), 0, 1),
        np.clip(leaving / np.maximum(at_risk - dying, tiny), 0, 1),
    )


def _held_back(illness: Illness, weeks: int) -> Floats:
    """The share of people who miss a dose through illness, by their weeks left to live."""
    from scipy.special import gammaincc

    weeks_ahead = np.arange(weeks) + 0.5
    was_ill = illness.share * gammaincc(illness.shape, illness.shape * weeks_ahead / illness.weeks)
    return (1 - illness.treated) * was_ill


def true_curves(scenario: Scenario, skip: int, anchor: range) -> tuple[Floats, Floats]:
    """The true `ratio` and `kcor` by week t, NaN in the skipped weeks.

    They compare the arms' cumulative hazards as they would be if nobody were depleted. Shared
    waves and effects count. Selection, illness, censoring, shocks and one arm's waves do not.
    """
    control, treated = (
        arm.frailty.mean * _baseline(scenario, level, scenario.waves)[skip:].cumsum()
        for level, arm in enumerate(scenario.arms)
    )
    ratio = np.full(scenario.weeks, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio[skip:] = treated / control
        anchored_at = ratio[anchor.start : anchor.stop]
        return ratio, ratio / (anchored_at.sum() / anchored_at.size or np.nan)


def _baseline(scenario: Scenario, level: int, waves: Iterable[Episode]) -> Floats:
    hazard = scenario.arms[level].k * np.exp(
        scenario.gamma / WEEKS_A_YEAR * np.arange(scenario.weeks)
    )
    for episode in (*waves, *(scenario.effects if level == TREATED else ())):
        hazard *= _multiplier(episode, scenario.weeks)
    return hazard


def _multiplier(episode: Episode, weeks: int) -> Floats:
    t = np.arange(weeks)
    length = episode.last - episode.first + 1
    rising = (t - episode.first + 1) / length
    strength = {
        "step": np.ones(weeks),
        "ramp": rising,
        "lasting": np.minimum(rising, 1),
        "bump": np.sin(np.pi * (t - episode.first + 0.5) / length) ** 2,
    }[episode.shape]
    last = weeks if episode.shape == "lasting" else episode.last
    return 1 + (episode.factor - 1) * strength * ((episode.first <= t) & (t <= last))


def _selection(scenario: Scenario, level: int) -> Floats | float:
    if (selection := scenario.selection) is None:
        return 1.0
    treated = 1 - selection.depth * 0.5 ** (np.arange(scenario.weeks) / selection.half_life)
    if level == TREATED:
        return treated
    return (1 - selection.uptake * treated) / (1 - selection.uptake)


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
    return next(draw_tables(parse_scenario(scenario), 1, Settings(seed=seed).seed))


@dataclass(frozen=True, eq=False)
class Drawn:
    """What `draw` returns. Its docstring describes the attributes."""

    at_risk: Floats
    deaths: Floats
    settings: Settings
    true_kcor: float
    true_curve: Floats


def draw(scenario: ScenarioData, data_sets: int, *, seed: int = 0) -> Drawn:
    """Draw independent data sets of a scenario as arrays, for `estimate` or another estimator.

    Args:
        scenario: As for `simulate`, but without strata.
        data_sets: How many to draw.
        seed: The seed of the random numbers. The same seed gives the same counts.

    Returns:
        `at_risk` and `deaths`, shaped [data set, 2, weeks] with the control arm first. `settings`
        know the scenario's quiet windows, slope and calendar. `true_kcor` is the truth in their
        reporting week, and `true_curve` in each week. Both hold for their skip and anchor.

    Example:
        >>> drawn = kcor.draw("gamma-null", 200, seed=1)
        >>> drawn.deaths.shape, round(drawn.true_kcor, 6)
        ((200, 2, 120), 1.0)
    """
    from ..engine.plan import make_plan  # it loads the kernels, which `simulate` does not need

    parsed = parse_scenario(scenario)
    if parsed.strata:
        raise KcorError(
            "draw gives two cohorts for each data set, but this scenario has strata. "
            "Leave out `strata`, or use simulate or sweep, which pool them."
        )
    if isinstance(data_sets, bool) or not isinstance(data_sets, int | np.integer) or data_sets < 1:
        raise KcorError(f"data_sets is {data_sets!r}. Give a whole number of 1 or more.")
    (drawn,) = draw_table(parsed, data_sets, Settings(seed=seed).seed).enrollments
    assert drawn.counts is not None
    # As in a sweep, the search for a wave in each data set must be asked for.
    calendar = {"enroll": drawn.label, "anchor_search": False} if drawn.label else {}
    plan = make_plan(parsed.settings(**calendar), drawn)
    _, truth = true_curves(parsed, plan.skip, plan.anchor)
    counts = drawn.counts
    return Drawn(counts.at_risk, counts.deaths, plan.settings, float(truth[plan.report]), truth)


def draw_tables(
    scenario: Scenario, data_sets: int, seed: int | Sequence[int]
) -> Iterator[CohortTable]:
    """Independent data sets, each a table of its own with the scenario's strata, 0, 1, ..."""
    rng = np.random.default_rng(seed)
    for _ in range(data_sets):
        shocks = _weekly_shocks(scenario, 1, rng)
        parts = [_both_arms(*each, shocks, rng) for each in scenario.strata or [(scenario, 1)]]
        alive, exits = map(np.concatenate, zip(*parts, strict=True))
        yield table_of(alive, scenario.enroll, exits)


def draw_table(scenario: Scenario, data_sets: int, *seeds: int | Sequence[int]) -> CohortTable:
    """That many data sets for each seed, as the strata of one table."""
    assert not scenario.strata, "draw_tables draws a scenario that has strata of its own"
    parts = [
        _both_arms(scenario, data_sets, _weekly_shocks(scenario, data_sets, rng), rng)
        for rng in map(np.random.default_rng, seeds)
    ]
    alive, exits = map(np.concatenate, zip(*parts, strict=True))
    return table_of(alive, scenario.enroll, exits)


def table_of(alive: Floats, enroll: int | None = None, exits: Floats | None = None) -> CohortTable:
    """The table of those at risk [stratum, level, t] before each week and after the last."""
    at_risk = np.ascontiguousarray(alive[..., :-1])
    exits = np.zeros_like(at_risk) if exits is None else exits
    counts = Counts(at_risk, np.maximum(at_risk - alive[..., 1:] - exits, 0), exits)
    strata = [Stratum(groups=(str(index),)) for index in range(len(alive))]
    labelled = tuple(strata) if len(strata) > 1 else (Stratum(),)
    return CohortTable((Enrollment(enroll, labelled, LEVELS, counts),))


def expected_alive(scenario: Scenario, level: int) -> Floats:
    """The expected size of an arm before each week and after the last, if nobody leaves."""
    arm = scenario.arms[level]
    shared, weights = np.ones(1), np.ones(1)
    if arm.frailty.group_variance:
        shared, weights = support(Frailty(variance=arm.frailty.group_variance))
    loads = _multiplied(cumulative_loads(scenario, level), shared)
    surviving = weights @ np.exp(
        selected_by_illness(arm.frailty.log_survival(loads), scenario, level)
    )
    return arm.people * np.minimum.accumulate(surviving / surviving[0])


def draw_alive(
    people: NDArray[np.int64], risks: Floats, overdispersion: float, rng: np.random.Generator
) -> Floats:
    """Those alive [..., t], from `people` [...] who face the weekly `risks` [..., t]."""
    alive = [people]
    for risk in np.moveaxis(risks, -1, 0):
        alive.append(_survivors(alive[-1], risk, overdispersion, rng))
    return np.moveaxis(np.array(alive, np.float64), 0, -1)


def _survivors(
    people: NDArray[np.int64], risk: Floats, overdispersion: float, rng: np.random.Generator
) -> NDArray[np.int64]:
    if overdispersion > 1:
        risk = _scattered(risk, people, overdispersion, rng)
    return people - rng.binomial(people, risk)


def _both_arms(
    scenario: Scenario, copies: int, shocks: list[Floats | None], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The `alive` and `exits` of `table_of`, with a stratum for each copy."""
    alive = np.empty((copies, len(LEVELS), scenario.weeks + 1))
    exits = np.empty((copies, len(LEVELS), scenario.weeks))
    for level, own in enumerate(shocks):
        alive[:, level], exits[:, level] = (
            _drawn_arm(scenario, level, copies, own, rng)
            if scenario.noise
            else _expected_arm(scenario, level)
        )
    return alive, exits


def _expected_arm(scenario: Scenario, level: int) -> tuple[Floats, Floats | float]:
    alive, censoring = expected_alive(scenario, level), scenario.arms[level].censoring
    if censoring is None:
        return alive, 0.0
    with np.errstate(divide="ignore"):
        dying, leaving = censored_risks(np.log(alive / alive[0]), censoring)
    at_risk = alive[0] * np.append(1, (1 - dying) * (1 - leaving)).cumprod()
    return at_risk, at_risk[:-1] * (1 - dying) * leaving


def _weekly_shocks(
    scenario: Scenario, data_sets: int, rng: np.random.Generator
) -> list[Floats | None]:
    """Each arm's multipliers [data set, 1, t], of mean 1."""
    if scenario.shocks is None:  # draw nothing, so that stored sweeps can be reproduced
        return [None] * len(LEVELS)
    shared, *own = (
        rng.lognormal(-(sigma**2) / 2, sigma, (data_sets, 1, scenario.weeks))
        for sigma in (scenario.shocks.shared, *[scenario.shocks.own] * len(LEVELS))
    )
    return [shared * each for each in own]


def _drawn_arm(
    scenario: Scenario, level: int, data_sets: int, shocks: Floats | None, rng: np.random.Generator
) -> tuple[Floats, Floats | float]:
    """Those at risk, and those who leave."""
    arm = scenario.arms[level]
    groups, variance = arm.frailty.groups, arm.frailty.group_variance
    shared = rng.gamma(1 / variance, variance, (data_sets, groups)) if variance else np.ones(1)
    loads = _multiplied(cumulative_loads(scenario, level), shared)
    if shocks is not None:
        loads = {
            power: np.insert(np.diff(load) * shocks, 0, 0.0, axis=-1).cumsum(axis=-1)
            for power, load in loads.items()
        }
    log_survival = selected_by_illness(arm.frailty.log_survival(loads), scenario, level)
    sizes = (arm.people + np.arange(groups)) // groups
    people = np.tile(sizes, (data_sets, 1))
    if arm.censoring is None:
        risks = -np.expm1(np.minimum(np.diff(log_survival), 0))
        return draw_alive(people, risks, scenario.overdispersion, rng).sum(axis=1), 0.0
    alive, exits = [people], []
    for dying, leaving in np.moveaxis(np.array(censored_risks(log_survival, arm.censoring)), -1, 0):
        survivors = _survivors(alive[-1], dying, scenario.overdispersion, rng)
        exits.append(rng.binomial(survivors, leaving))
        alive.append(survivors - exits[-1])
    return np.sum(alive, axis=2, dtype=float).T, np.sum(exits, axis=2, dtype=float).T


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
