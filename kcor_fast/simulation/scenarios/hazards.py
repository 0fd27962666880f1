"""A scenario's hazards: those that generate the deaths, and the true curves."""

from collections.abc import Iterable

import numpy as np

from ...cohorts.table import Floats
from ...core.weeks import WEEKS_A_YEAR
from .frailty import Loads
from .scenario import Censoring, Episode, Illness, Scenario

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
