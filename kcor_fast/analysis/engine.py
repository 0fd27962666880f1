"""The kernels in their order. Point estimates, refits and replicates all come through here."""

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import contrast
from kcor_kernels.hazards import TRANSFORMS, accumulate, neutralize, weekly_hazards
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES
from kcor_kernels.wave_exponent import shrink_excess

from .lanes import Fit, Lanes
from .methods import solver_module
from .plan import Plan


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
    logs = np.empty((1, len(weeks), len(fit.code) * LANES))
    neutralize(corrected_cumulative(lanes, fit, plan, row), fit.values[row], weeks, logs)
    return logs[0]


def log_contrasts(*sides: Floats, plan: Plan, weeks: Ints) -> Floats:
    """[RATIO|KCOR, week, column] from both sides' log H0, in weeks that include the anchor's."""
    numerator, denominator = map(np.ascontiguousarray, sides)
    curves = np.empty((2, *numerator.shape))
    contrast(numerator, denominator, plan.anchor_rows(weeks), curves)
    return curves
