"""baseline.csv: each cohort's people by birth band and by each further column."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..cohorts.table import Stratum
from ..engine.cohorts import Cohorts
from ..engine.plan import Plan
from .contrasts import frame, text


@np.errstate(all="ignore")
def baseline_table(cohorts: Cohorts, plan: Plan, columns: Sequence[str]) -> pl.DataFrame:
    """A share p differs from the reference's q by (p − q)/√((p(1 − p) + q(1 − q))/2)."""
    strata, levels = cohorts.strata[: cohorts.pooled], cohorts.levels
    enrolled = cohorts.counts.at_risk[:, 0].reshape(-1, len(levels))[: len(strata)]
    variables = [("births", [Stratum(each.births) for each in strata])] if strata[0].births else []
    for position, column in enumerate(columns):
        variables.append((column, [Stratum(groups=(each.groups[position],)) for each in strata]))
    is_reference = np.array(levels) == cohorts.reference
    parts = []
    for variable, of_stratum in variables or [("stratum", list(strata))]:
        values = sorted(set(of_stratum), key=Stratum.order)
        rows = {value: row for row, value in enumerate(values)}
        people = np.zeros((len(values), len(levels)))
        np.add.at(people, [rows[each] for each in of_stratum], enrolled)
        share = people / people.sum(axis=0)
        reference = share[:, is_reference] if is_reference.any() else np.nan
        spread = np.sqrt((share * (1 - share) + reference * (1 - reference)) / 2)
        difference = np.where(share == reference, 0, (share - reference) / spread)
        parts.append(
            frame(
                plan,
                variable=text([variable] * people.size),
                value=text([each.label for each in values for _ in levels]),
                cohort=text(levels * len(values)),
                people=people,
                share=share,
                standardized_difference=np.where(is_reference, np.nan, difference),
            )
        )
    return pl.concat(parts)
