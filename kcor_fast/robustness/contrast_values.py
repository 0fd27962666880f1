"""Values by contrast, with the pooled contrasts last, as the summary table has them."""

from collections.abc import Callable

import numpy as np

from ..analysis.cohorts import Cohorts
from ..analysis.engine import pooled_logs
from ..analysis.plan import Plan
from ..analysis.sparse_strata import Groups, sparse_groups
from ..cohorts.table import Floats


def with_pooled(
    logs: Floats, cohorts: Cohorts, plan: Plan, of_groups: Callable[[Groups], Floats]
) -> Floats:
    """Logs [..., contrast], followed by the pooled contrasts if there are any.

    Where sparse strata are merged, `of_groups` gives the same logs for a pair's groups.
    """
    if not cohorts.pooled:
        return logs
    pooled = pooled_logs(logs, cohorts.pooling_shares(plan))
    for groups in sparse_groups(cohorts, plan):
        shares = groups.cohorts.pooling_shares(plan)
        pooled[..., [groups.pair]] = pooled_logs(of_groups(groups), shares)
    return np.concatenate([logs, pooled], axis=-1)


def contrast_deaths(cohorts: Cohorts, weeks: slice) -> Floats:
    """Deaths [numerator|denominator, contrast]. A pooled contrast has the deaths of `all`."""
    deaths = cohorts.counts.deaths[:, weeks].sum(axis=1)[cohorts.sides]
    if cohorts.pooled:
        deaths = np.hstack([deaths, deaths[:, -len(cohorts.pairs) :]])
    return deaths if cohorts.has_counts else deaths * np.nan
