"""The kernels in their order. Point estimates, refits and replicates all come through here."""

from typing import Any

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import add_to_pool, contrast, neutralize
from kcor_kernels.hazards import TRANSFORMS, accumulate, weekly_hazards
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, to_lanes
from kcor_kernels.wave_exponent import shrink_excess

from .lanes import Fit, Lanes
from .methods import solver_module
from .plan import Plan

# The weights of a pool of replicates are whole numbers that add up to about this.
_WHOLE_WEIGHT = 2**22


def transform(lanes: Lanes, plan: Plan) -> None:
    weekly_hazards(lanes.at_risk, lanes.deaths, TRANSFORMS[plan.settings.hazard], lanes.raw)


def fit_lanes(lanes: Lanes, wave_factors: Floats, plan: Plan) -> Fit:
    """From `lanes.raw`: the wave correction, the cumulative hazard, and k and θ."""
    wave = (plan.corrected_weeks.start, plan.corrected_weeks.stop)
    excess = plan.wave_style == "excess"
    factors = (wave_factors, lanes.multiplier)
    accumulate(lanes.raw, plan.skip, wave, excess, *factors, lanes.hazard, lanes.cumulative)
    hazard = lanes.raw if plan.method.fits_before_wave_correction else lanes.hazard
    fit = Fit.empty(len(hazard), len(plan.offset_weeks))
    state = (fit.values, fit.code)
    given = (lanes.at_risk, lanes.deaths, hazard, plan.baseline[0])
    status.screen(*given, plan.quiet, len(plan.first_run), plan.k_weeks, plan.min_deaths, *state)
    solver_module(plan.method.solver).fit(lanes, plan, fit)
    status.judge(hazard, lanes.fitted, plan.fit_weeks, plan.fit_rules, *state)
    return fit


def corrected_cumulative(lanes: Lanes, fit: Fit, plan: Plan, row: int = status.THETA) -> Floats:
    """The H that the θ in that row of the fit inverts. Only α changes it after the fit."""
    if not (weeks := plan.exponent_weeks):
        return lanes.cumulative
    assert plan.wave_alpha is not None
    growth = plan.baseline[0] * (np.arange(plan.weeks) >= plan.skip)
    out, fitted = np.empty_like(lanes.cumulative), (fit.values[status.K], fit.values[row])
    shrink_excess(
        lanes.cumulative, *fitted, growth, (weeks.start, weeks.stop), plan.wave_alpha, out
    )
    return out


def log_neutralized(
    lanes: Lanes, fit: Fit, plan: Plan, weeks: Ints, row: int = status.THETA
) -> Floats:
    """log H0 [week, block·lane]."""
    return _log_inverted(corrected_cumulative(lanes, fit, plan, row), fit.values[row], weeks)


def neutralized(cumulative: Floats, theta: Floats) -> Floats:
    """H0 = expm1(θ·H)/θ, for H [cohort, t] and θ [cohort]."""
    logs = _log_inverted(to_lanes(cumulative), to_lanes(theta), np.arange(cumulative.shape[1]))
    with np.errstate(over="ignore"):
        return np.exp(logs.T[: len(cumulative)], order="C")


def _log_inverted(cumulative: Floats, theta: Floats, weeks: Ints) -> Floats:
    logs = np.empty((1, len(weeks), len(cumulative) * LANES))
    neutralize(cumulative, theta, weeks, logs)
    return logs[0]


def log_contrasts(*sides: Floats, plan: Plan, weeks: Ints) -> Floats:
    """[RATIO|KCOR, week, column] from both sides' log H0, in weeks that include the anchor's.

    A zero denominator, and an anchor that is zero, undefined or empty, give NaN.
    """
    numerator, denominator = map(np.ascontiguousarray, sides)
    logs = np.empty((2, *numerator.shape))
    if logs.size:
        contrast(numerator, denominator, plan.anchor_rows(weeks), np.zeros(logs.shape[2]), logs)
    return logs


class Pool:
    """A weighted mean of logs [..., column], over the strata that have a value.

    In single precision, which is for replicates, it is the same in any order of the strata.
    """

    def __init__(self, shape: tuple[int, ...], dtype: type = np.float64) -> None:
        self.shape, self.dtype, self.is_single = shape, dtype, dtype is np.float32
        summed: Any = np.int32 if self.is_single else np.float64
        rows = int(np.prod(shape[:-1]))
        self.sums, self.absent = (np.zeros((rows, shape[-1]), summed) for _ in range(2))
        self.weight = np.zeros(shape[-1], summed)

    def add(self, logs: Any, share: Floats) -> None:
        weight: Any = (np.rint(share * _WHOLE_WEIGHT) if self.is_single else share).astype(
            self.dtype
        )
        add_to_pool(logs.reshape(self.sums.shape), weight, self.sums, self.absent)
        self.weight += weight.astype(self.weight.dtype)

    def join(self, other: "Pool") -> None:
        self.sums += other.sums
        self.absent += other.absent
        self.weight += other.weight

    def mean(self) -> Any:
        present = np.subtract(self.weight, self.absent, out=np.empty(self.sums.shape, self.dtype))
        with np.errstate(invalid="ignore"):
            return np.divide(self.sums, present, out=present, dtype=self.dtype).reshape(self.shape)


def pooled_logs(logs: Floats, shares: Floats) -> Floats:
    """[..., pair] from [..., contrast], by the `shares` [stratum, pair] of the first strata."""
    by_stratum = logs[..., : shares.size].reshape(*logs.shape[:-1], *shares.shape)
    pool = Pool((*logs.shape[:-1], shares.shape[1]))
    for own, share in zip(np.moveaxis(by_stratum, -2, 0).copy(), shares, strict=True):
        pool.add(own, share)
    return pool.mean()
