"""Point estimates with their pooled rows, where intervals and verdicts are not needed."""

import numpy as np

from ..analysis.cohorts import Cohorts
from ..analysis.estimate import pool_strata, pooling_shares
from ..analysis.plan import Plan
from ..table import Floats


def with_pooled(logs: Floats, cohorts: Cohorts, plan: Plan) -> Floats:
    """Logs [curve, week, contrast], followed by the pooled contrasts if there are any."""
    if not cohorts.pooled:
        return logs
    pooled = pool_strata(logs, pooling_shares(cohorts, plan)).mean()
    return np.concatenate([logs, pooled], axis=-1)
