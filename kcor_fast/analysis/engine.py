"""The kernels in their order. Point estimates, refits and replicates all come through here."""

from kcor_kernels import status
from kcor_kernels.hazards import TRANSFORMS, accumulate, weekly_hazards
from kcor_kernels.jit import Floats

from .lanes import Fit, Lanes
from .methods import solver_module
from .plan import Plan


def transform(lanes: Lanes, plan: Plan) -> None:
    weekly_hazards(lanes.at_risk, lanes.deaths, TRANSFORMS[plan.settings.hazard], lanes.raw)


def fit_lanes(lanes: Lanes, wave_factors: Floats, plan: Plan) -> Fit:
    """From `lanes.raw`: the wave correction, the cumulative hazard, and k and θ."""
    wave = (plan.corrected_weeks.start, plan.corrected_weeks.stop)
    excess = plan.wave_style == "excess"
    accumulate(lanes.raw, plan.skip, wave, excess, wave_factors, lanes.hazard, lanes.cumulative)
    hazard = lanes.raw if plan.method.fits_before_wave_correction else lanes.hazard
    fit = Fit.empty(len(hazard), len(plan.offset_weeks))
    state = (fit.values, fit.code)
    given = (lanes.at_risk, lanes.deaths, hazard, plan.baseline[0])
    status.screen(*given, plan.quiet, len(plan.first_run), plan.k_weeks, plan.min_deaths, *state)
    solver_module(plan.method.solver).fit(lanes, plan, fit)
    status.judge(hazard, lanes.fitted, plan.fit_weeks, plan.fit_rules, *state)
    return fit
