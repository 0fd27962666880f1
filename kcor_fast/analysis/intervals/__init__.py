"""Intervals by the method that the settings name."""

from collections.abc import Sequence

import numpy as np

from kcor_kernels.contrasts import RATIO
from kcor_kernels.jit import Ints

from ..cohorts import Cohorts
from ..estimate import estimate, pool_strata, pooling_shares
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
    return Intervals(np.broadcast_to(np.nan, (2, 2, rows, len(weeks))))


def reported_intervals(cohorts: Cohorts, plans: Sequence[Plan]) -> list[Intervals]:
    """`intervals` in each plan's key weeks. Plans with the same replicates draw them once."""
    draws = {(x.settings.seed, x.settings.replicates, x.settings.hazard) for x in plans}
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
    logs = fitted.log_curves(np.arange(plan.skip, plan.weeks))
    variances = np.where(np.isfinite(logs), log_variances(fitted, logs[RATIO]), np.nan)
    if cohorts.pooled:
        shares = pooling_shares(cohorts, plan)
        pool = pool_strata(logs, shares)
        weighted = np.nan_to_num(variances[..., : shares.size]) * shares.ravel() ** 2
        summed = weighted.reshape(*logs.shape[:2], *shares.shape).sum(axis=2)
        logs = np.concatenate([logs, pool.mean()], axis=-1)
        variances = np.concatenate([variances, summed / pool.weights**2], axis=-1)
    rows = weeks - plan.skip
    return Intervals(normal_limits(logs[:, rows], variances[:, rows], plan.normal_quantile))
