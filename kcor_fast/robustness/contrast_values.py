"""Values by contrast, with the pooled contrasts last, as the summary table has them."""

import numpy as np

from ..analysis.cohorts import Cohorts
from ..analysis.engine import pooled_logs
from ..analysis.plan import Plan
from ..cohorts.table import Floats


def with_pooled(logs: Floats, cohorts: Cohorts, plan: Plan) -> Floats:
    """Logs [curve, week, contrast], followed by the pooled contrasts if there are any."""
    if not cohorts.pooled:
        return logs
    pooled = pooled_logs(logs, cohorts.pooling_shares(plan))
    return np.concatenate([logs, pooled], axis=-1)


def contrast_deaths(cohorts: Cohorts, weeks: slice) -> Floats:
    """Deaths [numerator|denominator, contrast]. A pooled contrast has the deaths of `all`."""
    deaths = cohorts.counts.deaths[:, weeks].sum(axis=1)[cohorts.sides]
    if cohorts.pooled:
        deaths = np.hstack([deaths, deaths[:, -len(cohorts.pairs) :]])
    return deaths if cohorts.has_counts else deaths * np.nan
