"""Checks of each cohort's counts and of how its fit ended."""

import numpy as np

from kcor_kernels import status

from ..estimate import Estimate
from .check import Check, guide

_RESET = "so θ was reset to 0 and the contrast is uncorrected"
_UNEXPLAINED = "without a death or a reported exit"
_NON_FATAL = (
    f"{_UNEXPLAINED} (if the outcome is not fatal, --set first_events=true takes its events out of "
    "the risk set, which is wrong for events that recur)"
)
_WHY = {
    status.AT_BOUND: "θ ran to its upper bound",
    status.FIRST_WINDOW: "a wave offset is negative, so θ rests on the first window alone",
    status.NEGATIVE_OFFSET: f"a wave offset is negative, {_RESET}",
    status.BAD_FIT: f"the model does not fit the quiet weeks, {_RESET}",
    status.GOMPERTZ_UNIDENTIFIABLE: f"mortality is too low to show depletion, {_RESET}",
    status.DEGENERATE: f"θ ran to its upper bound, {_RESET}",
    status.NOT_CONVERGED: f"the fit did not converge, {_RESET}",
    status.FEW_DEATHS: f"too few died in the quiet weeks, {_RESET}",
    status.NO_ANCHOR_DEATHS: f"nobody died in the anchor weeks, {_RESET}",
    status.FEW_WEEKS: f"the first quiet window has under 3 weeks, {_RESET}",
    status.EMPTY: "it is empty",
}


def fit_status(estimate: Estimate) -> Check:
    failed = estimate.code != status.OK
    notes = [_WHY.get(code) for code in estimate.code]
    return Check("fit_status", 1.0 * failed, 0, failed, True, "{note}", notes=notes)


def fit_checks(estimate: Estimate) -> list[Check]:
    plan, counts, theta = estimate.plan, estimate.cohorts.counts, estimate.theta_raw
    known = 1.0 if estimate.cohorts.has_counts else np.nan
    first_weeks = 1.0 * np.isfinite(estimate.raw[:, plan.first_run]).sum(axis=1)
    deaths = estimate.value(status.QUIET_DEATHS) * known
    staying = counts.at_risk - counts.deaths - counts.exits
    gained = counts.at_risk[:, 1:] - staying[:, :-1]
    unexplained = np.abs(gained).sum(axis=1).round(3) * known
    # After a non-fatal event people stay in a summary's risk set, which so gains up to its events.
    events_stay = (gained.sum(axis=1) > 0.5) & (gained.sum(axis=1) <= counts.deaths.sum(axis=1))
    fewest = status.MIN_FIRST_RUN_WEEKS
    return [
        fit_status(estimate),
        Check(
            "risk_sets",
            unexplained,
            0.5,
            unexplained > 0.5,
            True,
            "{value:,.0f} people enter or leave {note}",
            notes=[
                (_NON_FATAL if stay else _UNEXPLAINED) if people > 0.5 else None
                for people, stay in zip(unexplained, events_stay, strict=True)
            ],
        ),
        # The status enforces the next three.
        Check("first_window_weeks", first_weeks, fewest, first_weeks < fewest),
        Check("quiet_deaths", deaths, plan.min_deaths, deaths < plan.min_deaths),
        guide(
            "relative_rmse",
            estimate.value(status.RELATIVE_RMSE),
            plan.settings.bad_fit_threshold,
            "of the weekly hazard, over the fitted weeks",
        ),
        Check("quiet_weeks", quiet_weeks(estimate)),
        guide("theta_stress", theta, 5, "papers: θ over 5 is a sign of stress"),
        Check("theta_negligible", theta, 0.01, theta < 0.01, notes="papers: under 0.01 is none"),
    ]


def quiet_weeks(estimate: Estimate) -> np.ndarray:
    return 1.0 * np.isfinite(estimate.raw[:, estimate.plan.quiet]).sum(axis=1)
