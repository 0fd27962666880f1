"""The usual estimands beside KCOR: Cox regressions and restricted mean survival time (RMST)."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from kcor_kernels.comparators.cox import fit_cox
from kcor_kernels.comparators.frailty_cox import fit_frailty_cox
from kcor_kernels.comparators.rmst import restricted_means

from ..cohorts.table import POOLED, Floats
from ..engine.cohorts import Cohorts
from ..engine.fit import Estimate
from ..engine.plan import Plan
from .contrasts import contrast_keys, frame

PERIOD_WEEKS = 26
HAZARD_RATIO = "hazard ratio"
DIFFERENCE = "difference in weeks"


class Side(NamedTuple):
    """One side of each contrast, as arrays [contrast, t]. `neutralized` is cumulative."""

    at_risk: Floats
    deaths: Floats
    neutralized: Floats


class _Estimates(NamedTuple):
    """`values` and `errors` are [contrast, period]; a hazard ratio is on the log scale."""

    measure: str
    edges: list[int]
    values: Floats
    errors: Floats | float = np.nan
    theta: Floats | float = np.nan


def compare(
    numerator: Side, denominator: Side, *, skip: int = 0, confidence: float = 0.95
) -> pl.DataFrame:
    """Every comparator for every contrast, from week `skip` to the arrays' last week.

    Columns: contrast (its index), comparator, measure, first_t, last_t, estimate, lower, upper,
    p_value, and theta for `frailty-cox`. Intervals are Wald's. `rmst-neutralized` has none, since
    it rests on fitted θ. What the counts cannot give is null.
    """
    at_risk, deaths, neutralized = (
        np.stack([below[:, skip:], above[:, skip:]], axis=1).astype(np.float64, order="C")
        for below, above in zip(denominator, numerator, strict=True)
    )
    estimates = {
        **_cox_regressions(at_risk, deaths),
        "frailty-cox": _frailty_cox(at_risk, deaths),
        "rmst": _rmst(at_risk, deaths),
        "rmst-neutralized": _neutralized_rmst(at_risk, neutralized),
    }
    return _table(estimates, skip, confidence)


def comparators_table(fitted: Estimate) -> pl.DataFrame:
    """Over the same weeks as the summary: from the skip to the reporting week."""
    cohorts, plan = fitted.cohorts, fitted.plan
    weekly = (cohorts.counts.at_risk, cohorts.counts.deaths, fitted.neutralized)
    sides = (Side(*(each[rows, : plan.report + 1] for each in weekly)) for rows in cohorts.sides)
    compared = compare(*sides, skip=plan.skip, confidence=plan.settings.confidence)
    return _with_keys(compared, cohorts.stratum_labels, cohorts, plan)


def stratified_cox(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    """The Cox rows of `pooled`, with a baseline hazard for each stratum."""
    sides = cohorts.sides[::-1].reshape(2, len(cohorts.strata), -1)[:, : cohorts.pooled]
    at_risk, deaths = (
        np.ascontiguousarray(x[sides, plan.skip : plan.report + 1].transpose(2, 0, 3, 1), float)
        for x in (cohorts.counts.at_risk, cohorts.counts.deaths)
    )
    compared = _table(_cox_regressions(at_risk, deaths), plan.skip, plan.settings.confidence)
    return _with_keys(compared, [POOLED], cohorts, plan)


def _with_keys(rows: pl.DataFrame, strata: list[str], cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    keys = frame(plan, **contrast_keys(strata, cohorts.pair_labels))
    return keys[rows["contrast"]].hstack(rows.drop("contrast"))


def _cox_regressions(at_risk: Floats, deaths: Floats) -> dict[str, _Estimates]:
    weeks = at_risk.shape[2]
    whole, periods = [0, weeks], [*range(0, max(weeks, 1), PERIOD_WEEKS), weeks]
    return {
        "cox": cox(at_risk, deaths, whole, efron=True),
        "cox-breslow": cox(at_risk, deaths, whole, efron=False),
        "piecewise-cox": cox(at_risk, deaths, periods, efron=True),
    }


def cox(at_risk: Floats, deaths: Floats, edges: list[int], *, efron: bool) -> _Estimates:
    """Cox regression in each period between `edges`, on counts [contrast, arm, t].

    A further axis holds strata. The partial likelihood is a product over risk sets, so the kernel
    takes each stratum's week as one more of them.
    """
    strata = math.prod(at_risk.shape[3:])
    at_risk, deaths = (x.reshape(len(x), 2, x.shape[2] * strata) for x in (at_risk, deaths))
    out = np.empty((len(at_risk), len(edges) - 1, 2))
    fit_cox(at_risk, deaths, strata * np.array(edges, np.int64), efron, out)
    return _Estimates(HAZARD_RATIO, edges, out[..., 0], out[..., 1])


def _frailty_cox(at_risk: Floats, deaths: Floats) -> _Estimates:
    weeks = at_risk.shape[2]
    out = np.empty((len(at_risk), 3))
    fit_frailty_cox(at_risk, deaths, np.empty((4, weeks)), np.empty((7, weeks)), out)
    return _Estimates(HAZARD_RATIO, [0, weeks], out[:, :1], out[:, 1:2], out[:, 2:])


def _rmst(at_risk: Floats, deaths: Floats) -> _Estimates:
    out = np.full((len(at_risk), 2, 2), np.nan)
    if weeks := at_risk.shape[2]:
        restricted_means(at_risk, deaths, out)
    errors = np.sqrt(out[..., 1].sum(axis=1, keepdims=True))
    return _Estimates(DIFFERENCE, [0, weeks], np.diff(out[..., 0]), errors)


def _neutralized_rmst(at_risk: Floats, neutralized: Floats) -> _Estimates:
    areas = 1 + np.exp(-neutralized[..., :-1]).sum(axis=2)
    areas[~(at_risk > 0).any(axis=2)] = np.nan
    return _Estimates(DIFFERENCE, [0, at_risk.shape[2]], np.diff(areas))


def _table(estimates: dict[str, _Estimates], skip: int, confidence: float) -> pl.DataFrame:
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    frames = [_frame(name, each, skip, z) for name, each in estimates.items()]
    return pl.concat(frames).fill_nan(None).sort("contrast", maintain_order=True)


def _frame(comparator: str, estimates: _Estimates, skip: int, z: float) -> pl.DataFrame:
    from scipy.special import ndtr

    measure, edges, values, errors, theta = estimates
    contrast, period = np.indices(values.shape)
    errors = np.where(np.greater(errors, 0), errors, np.nan)
    limits = np.array([values, values - z * errors, values + z * errors])
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp(limits) if measure == HAZARD_RATIO else limits
    columns = {
        "contrast": contrast,
        "first_t": skip + np.array(edges)[period],
        "last_t": skip + np.array(edges)[period + 1] - 1,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "p_value": 2 * ndtr(-np.abs(values / errors)),
        "theta": np.broadcast_to(theta, values.shape),
    }
    rows = pl.DataFrame({name: column.ravel() for name, column in columns.items()})
    labelled = rows.with_columns(comparator=pl.lit(comparator), measure=pl.lit(measure))
    return labelled.select("contrast", "comparator", "measure", *rows.columns[1:])
