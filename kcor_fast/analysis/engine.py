"""The kernels in their order. Point estimates, refits and replicates all come through here."""

import numpy as np

from kcor_kernels import status
from kcor_kernels.hazards import TRANSFORMS, accumulate, weekly_hazards
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.wave_exponent import shrink_excess

from ..cohorts import formulas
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
    cumulative = corrected_cumulative(lanes, fit, plan, row)[:, weeks].transpose(1, 0, 2)
    return formulas.log_neutralized(cumulative, fit.values[row]).reshape(len(weeks), -1)


@np.errstate(all="ignore")
def log_contrasts(*sides: Floats, plan: Plan, weeks: Ints) -> Floats:
    """[RATIO|KCOR, week, column] from both sides' log H0, in weeks that include the anchor's.

    A zero denominator, and an anchor that is zero, undefined or empty, give NaN.
    """
    ratio = np.subtract(*sides)
    ratio[ratio == np.inf] = np.nan
    anchor = ratio[slice(*plan.anchor_rows(weeks))]
    top = anchor.max(axis=0, initial=-np.inf)
    return np.array([ratio, ratio - top - np.log(np.exp(anchor - top).sum(axis=0) / len(anchor))])
