"""The wave factor at which kcor would be 1, with the candidate factors as lanes."""

from dataclasses import replace

import numpy as np

from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats
from kcor_kernels.lanes import LANES

from ..engine import fit_lanes, log_contrasts, log_neutralized
from ..estimate import Estimate

FACTORS = np.geomspace(1, 3, 2 * LANES)
# If a step of log kcor is this many times its neighbours, a θ was reset there.
_JUMP = 1.5


def log_kcor_by_factor(estimate: Estimate, is_wanted: bool = True) -> Floats:
    """[factor, contrast] in the reporting week. No factor is tried under α, or without a wave."""
    cohorts, plan = estimate.cohorts, replace(estimate.plan, wave_factor=FACTORS[-1])
    if not is_wanted or plan.wave_alpha is not None or not plan.corrected_weeks:
        return np.empty((0, cohorts.sides.shape[1]))
    corrected, weeks = np.flatnonzero(cohorts.wave_factors(0) == 0), plan.key_weeks
    logs = np.repeat(estimate.log_neutralized(weeks)[..., None], len(FACTORS), axis=2)
    if corrected.size:
        factors = np.tile(FACTORS, len(corrected)).reshape(-1, LANES)
        lanes = estimate.repeated(corrected.repeat(len(FACTORS) // LANES))
        refitted = log_neutralized(lanes, fit_lanes(lanes, factors, plan), plan, weeks)
        logs[:, corrected] = refitted.reshape(len(weeks), len(corrected), -1)
    sides = (logs[:, side].reshape(len(weeks), -1) for side in cohorts.sides)
    reported = log_contrasts(*sides, plan=plan, weeks=weeks)[KCOR, plan.report_row(weeks)]
    has_value = ~np.isnan(estimate.log_reported()[KCOR])
    return np.where(has_value, reported.reshape(-1, len(FACTORS)).T, np.nan)


def factor_at_one(logs: Floats) -> Floats:
    """For each column of log kcor [factor, contrast], the first factor at which it passes 0."""
    if not len(logs):
        return np.full(logs.shape[1], np.nan)
    steps = np.diff(logs, axis=0)
    beside = np.pad(np.abs(steps), ((1, 1), (0, 0)))
    is_smooth = np.abs(steps) <= _JUMP * np.fmax(beside[:-2], beside[2:])
    crosses = (logs[:-1] * logs[1:] <= 0) & (steps != 0) & is_smooth
    at = crosses.argmax(axis=0), np.arange(logs.shape[1])
    found = FACTORS[at[0]] - logs[at] / steps[at] * np.diff(FACTORS)[at[0]]
    return np.where(crosses.any(axis=0), found, np.nan)
