"""The output tables that have rows for each cohort."""

import numpy as np
import polars as pl

from kcor_kernels import status

from ...results.columns import as_declared
from ..diagnostics.fits import quiet_weeks
from ..estimate import Estimate
from ..frames import cohort_keys, frame, labels, week_keys
from ..influence import theta_error
from ..lanes import TRACED_PASSES

_YEARS_A_WEEK = 7 / 365.25


def cohort_tables(estimate: Estimate) -> dict[str, pl.DataFrame]:
    return {
        "fits": as_declared("fits", _fits(estimate)),
        "hazards": _hazards(estimate),
        "offsets": _offsets(estimate),
        "convergence": _convergence(estimate),
    }


def _keys(estimate: Estimate, repeats: int = 1) -> dict[str, pl.Series]:
    return cohort_keys(estimate.cohorts.stratum_labels, estimate.cohorts.levels, repeats)


def _fits(estimate: Estimate) -> pl.DataFrame:
    cohorts, plan = estimate.cohorts, estimate.plan
    counted = 1.0 if cohorts.has_counts else np.nan
    enrolled = cohorts.counts.at_risk[:, 0] * counted
    statuses, reasons = zip(*status.STATUS_AND_REASON, strict=True)
    return frame(
        plan,
        **_keys(estimate),
        k=estimate.k,
        theta=estimate.theta,
        theta_raw=estimate.theta_raw,
        status=labels(statuses, estimate.code),
        reason=labels(reasons, estimate.code),
        iterations=estimate.value(status.ITERATIONS).astype(np.int64),
        quiet_deaths=estimate.value(status.QUIET_DEATHS) * counted,
        quiet_weeks=quiet_weeks(estimate).astype(np.int64),
        theta_se=theta_error(estimate) * counted,
        relative_rmse=estimate.value(status.RELATIVE_RMSE),
        enrolled=enrolled,
        deaths=cohorts.counts.deaths.sum(axis=1) * counted,
        later_dose_share=(np.nan if cohorts.later_dosed is None else cohorts.later_dosed)
        / enrolled,
        censored=cohorts.counts.exits.sum(axis=1) * counted,
        # On average, a death comes in the middle of its week.
        person_years=(cohorts.counts.at_risk - cohorts.counts.deaths / 2).sum(axis=1)
        * (_YEARS_A_WEEK * counted),
        risk=-np.expm1(-estimate.raw[:, plan.skip : plan.report + 1].sum(axis=1)),
    )


def _hazards(estimate: Estimate) -> pl.DataFrame:
    cohorts, plan = estimate.cohorts, estimate.plan
    counted = 1.0 if cohorts.has_counts else np.nan
    weeks = np.arange(plan.weeks)
    accumulated = np.where(weeks >= plan.skip, 1.0, np.nan)
    return frame(
        plan,
        **_keys(estimate, plan.weeks),
        **week_keys(plan, weeks, len(cohorts)),
        at_risk=cohorts.counts.at_risk * counted,
        deaths=cohorts.counts.deaths * counted,
        hazard=estimate.raw,
        cumulative=estimate.cumulative * accumulated,
        neutralized=estimate.neutralized * accumulated,
        neutralized_hazard=np.diff(estimate.neutralized, prepend=0.0) * accumulated,
        corrected_hazard=estimate.hazard,
        fitted=estimate.fitted,
        quiet=np.tile(np.isin(weeks, plan.quiet), len(cohorts)),
    )


def _iterated(estimate: Estimate) -> np.ndarray:
    return estimate.tried & (estimate.plan.k_source is not None)


def _offsets(estimate: Estimate) -> pl.DataFrame:
    later = estimate.plan.runs[1:]
    offsets = np.where(
        _iterated(estimate)[:, None], estimate.by_cohort(estimate.fit.offsets), np.nan
    )
    return frame(
        estimate.plan,
        **_keys(estimate, len(later)),
        **week_keys(estimate.plan, [run.start for run in later], len(offsets)),
        offset=offsets,
        wave_offset=np.diff(offsets, prepend=0.0),
    ).drop_nulls("offset")


def _convergence(estimate: Estimate) -> pl.DataFrame:
    passes = np.arange(1, TRACED_PASSES + 1, dtype=np.int64)
    made = _iterated(estimate)[:, None] & (passes <= estimate.value(status.ITERATIONS)[:, None])
    return frame(
        estimate.plan,
        **_keys(estimate, TRACED_PASSES),
        iteration=np.tile(passes, len(made)),
        theta=np.where(made, estimate.by_cohort(estimate.fit.trace), np.nan),
    ).drop_nulls("theta")
