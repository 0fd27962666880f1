"""How well θ is recovered, over a grid of mortality and true θ."""

from dataclasses import replace

import numpy as np
import polars as pl

from kcor_kernels import status

from ...analysis.quick_summary import analyze_each
from ...core.weeks import WEEKS_A_YEAR
from ...settings import Settings
from ..scenarios.draw import draw_alive, table_of
from ..scenarios.hazards import cumulative_loads
from ..scenarios.scenario import Scenario

MORTALITIES = np.arange(1, 21) / 100
THETAS = np.arange(1.0, 21.0)


def recover_theta(scenario: Scenario, settings: Settings, seed: list[int]) -> pl.DataFrame:
    """One cohort like the scenario's control arm for each yearly mortality and θ, and its fit."""
    arm = scenario.arms[0]
    scale = -np.log1p(-MORTALITIES)[:, None] / WEEKS_A_YEAR / arm.k
    loads = {power: scale * load for power, load in cumulative_loads(scenario, 0).items()}
    laws = (replace(arm.frailty, variance=theta) for theta in THETAS)
    log_survival = np.concatenate([law.log_survival(loads) for law in laws])
    if scenario.noise:
        people, risks = np.full(len(log_survival), arm.people), -np.expm1(np.diff(log_survival))
        alive = draw_alive(people, risks, scenario.overdispersion, np.random.default_rng(seed))
    else:
        alive = arm.people * np.exp(log_survival)
    # Each cohort is fitted alone, so any two can stand in for the arms of a data set.
    table = table_of(alive.reshape(-1, 2, scenario.weeks + 1), scenario.enroll)
    fits = analyze_each(table, settings.replace(replicates=0, diagnostics=False, jobs=1)).cohorts
    thetas = THETAS.repeat(len(MORTALITIES))
    return pl.DataFrame(
        {
            "mortality": np.tile(MORTALITIES, len(THETAS)),
            "true_theta": thetas,
            "theta": fits.theta,
            "error": fits.theta / thetas - 1,
            "status": fits.statuses,
            "uncorrected": fits.code > status.FIRST_WINDOW,
        }
    )
