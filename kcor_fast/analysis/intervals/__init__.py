"""Intervals by the method that the settings name."""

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
    settings = plan.settings
    if cohorts.has_counts and cohorts.pairs and plan.skip < plan.weeks:
        if settings.interval == "delta":
            return _delta_method(cohorts, plan, weeks)
        if settings.replicates:
            return bootstrap(cohorts, plan, weeks)
    rows = (len(cohorts.strata) + bool(cohorts.pooled)) * len(cohorts.pairs)
    return Intervals(np.broadcast_to(np.nan, (2, 2, rows, len(weeks))))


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
