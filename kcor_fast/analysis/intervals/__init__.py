"""Confidence intervals by the method that the settings name."""

from collections.abc import Sequence

import numpy as np

from kcor_kernels.contrasts import RATIO
from kcor_kernels.jit import Ints

from ..cohorts import Cohorts
from ..engine import pooled_logs
from ..estimate import estimate
from ..influence import log_variances, normal_limits
from ..plan import Plan
from .bootstrap import bootstrap
from .limits import Intervals


def intervals(cohorts: Cohorts, plan: Plan, weeks: Ints) -> Intervals:
    """Limits in the given weeks. They are NaN without counts or replicates."""
    if _resamples(cohorts, plan):
        return bootstrap(cohorts, [(plan, weeks)])[0]
    if _possible(cohorts, plan) and plan.settings.interval == "delta":
        return _delta_method(cohorts, plan, weeks)
    rows = (len(cohorts.strata) + bool(cohorts.pooled)) * len(cohorts.pairs)
    return Intervals.without_replicates(np.broadcast_to(np.nan, (2, 2, rows, len(weeks))))


def reported_intervals(cohorts: Cohorts, plans: Sequence[Plan]) -> list[Intervals]:
    """`intervals` in each plan's key weeks. Plans with the same replicates draw them once."""
    draws = {(x.seed, x.replicates, x.hazard, x.confidence) for x in (p.settings for p in plans)}
    if len(draws) == 1 and all(_resamples(cohorts, plan) for plan in plans):
        return bootstrap(cohorts, [(plan, plan.key_weeks) for plan in plans])
    return [intervals(cohorts, plan, plan.key_weeks) for plan in plans]


def _possible(cohorts: Cohorts, plan: Plan) -> bool:
    return bool(cohorts.has_counts and cohorts.pairs and plan.skip < plan.weeks)


def _resamples(cohorts: Cohorts, plan: Plan) -> bool:
    settings = plan.settings
    return _possible(cohorts, plan) and settings.interval != "delta" and settings.replicates > 0


def _delta_method(cohorts: Cohorts, plan: Plan, weeks: Ints) -> Intervals:
    fitted = estimate(cohorts, plan)
    logs = fitted.log_curves(plan.accumulated)
    variances = np.where(np.isfinite(logs), log_variances(fitted, logs[RATIO]), np.nan)
    if cohorts.pooled:
        shares = cohorts.pooling_shares(plan)
        by_stratum = (*logs.shape[:2], *shares.shape)
        weights = np.isfinite(logs[..., : shares.size]).reshape(by_stratum) * shares
        own = np.nan_to_num(variances[..., : shares.size]).reshape(by_stratum)
        pooled = (own * weights**2).sum(axis=2) / weights.sum(axis=2) ** 2
        logs = np.concatenate([logs, pooled_logs(logs, shares)], axis=-1)
        variances = np.concatenate([variances, pooled], axis=-1)
    rows = weeks - plan.skip
    limits = normal_limits(logs[:, rows], variances[:, rows], plan.normal_quantile)
    return Intervals.without_replicates(limits)
