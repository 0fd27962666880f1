"""Absolute risks: kcor and its other estimates on the scale of a risk difference."""

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats

from ..engine.cohorts import Cohorts
from ..results.columns import RISK_DIFFERENCES


def with_risks(summary: pl.DataFrame, fits: pl.DataFrame, cohorts: Cohorts) -> pl.DataFrame:
    """Fill in one enrollment's summary, which has the strata's contrasts and then the pooled ones.

    A pooled value is the strata's mean at the pooled kcor, weighted by the numerator's people.
    """
    risk, theta, people = (fits[x].to_numpy()[cohorts.sides] for x in ("risk", "theta", "enrolled"))
    kcor = np.array([summary[name].to_numpy() for name in RISK_DIFFERENCES.values()])
    contrasts = risk.shape[1]
    values = np.vstack([risk, risk_difference(risk[0], theta[0], kcor[:, :contrasts])])
    if cohorts.pooled:

        def by_stratum(each: Floats) -> Floats:
            return each.reshape(*each.shape[:-1], -1, len(cohorts.pairs))[..., : cohorts.pooled, :]

        risk, theta, people = map(by_stratum, (risk, theta[0], people[0]))
        own = np.vstack([risk, risk_difference(risk[0], theta, kcor[:, None, contrasts:])])
        # Both risks are standardised to the same people, so a stratum needs both.
        weights = np.where(np.isnan(risk).any(axis=0), 0, people)
        pooled = np.where(weights > 0, weights * own, 0).sum(axis=1) / weights.sum(axis=0)
        values = np.hstack([values, pooled])
    columns = zip(["risk_numerator", "risk_denominator", *RISK_DIFFERENCES], values, strict=True)
    summary = summary.with_columns(pl.Series(*each, nan_to_null=True) for each in columns)
    return summary.with_columns(risk_if_kcor_1=pl.col("risk_numerator") - pl.col("risk_difference"))


def risk_difference(risk: Floats, theta: Floats, kcor: Floats) -> Floats:
    """R(1) − R(kcor), where R(x) = 1 − exp(−log1p(θ·H0/x)/θ) is the risk with H0 divided by x.

    As θ·H0 = expm1(θ·H), this is computed from H, which a large θ cannot overflow.
    """
    observed = -np.log1p(-risk)
    shift = np.log1p(-np.expm1(-theta * observed) * (1 / kcor - 1)) / theta
    return risk + np.expm1(-np.where(theta > 0, observed + shift, observed / kcor))
