"""Subgroups, the strata that share one value of a variable: their people, and their `pooled`."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats

from ..cohorts.table import Stratum, sort_levels
from ..engine.cohorts import Cohorts
from ..engine.plan import Plan
from ..results.columns import COLUMNS, WIDE, as_declared
from ..runtime.threads import run_side_by_side, worker_count
from .contrasts import frame, text
from .tables import pooled_summary

_KEPT = [name for name in COLUMNS["subgroups"] if name in COLUMNS["summary"]]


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


@np.errstate(all="ignore")
def subgroup_table(
    summary: pl.DataFrame, cohorts: Cohorts, plan: Plan, columns: Sequence[str]
) -> pl.DataFrame:
    """A row for each value of each of the `columns`, and for each pair."""
    pairs, workers, parts = len(cohorts.pairs), worker_count(plan.settings.jobs), []
    for position, column in enumerate(columns):
        members = defaultdict(list)
        for index, stratum in enumerate(cohorts.strata[: cohorts.pooled]):
            members[stratum.groups[position]].append(index)
        values = sort_levels(members)
        at_once = min(workers, len(values))
        shared = replace(plan, settings=plan.settings.replace(jobs=workers // at_once))
        tasks = [partial(_pooled, members[value], summary, cohorts, shared) for value in values]
        rows = pl.concat(run_side_by_side(tasks, at_once, f"Subgroups by {column}"))
        labels = text(np.repeat(values, pairs).tolist())
        parts.append(rows.with_columns(_relative(rows, pairs), by=pl.lit(column), value=labels))
    return as_declared("subgroups", pl.concat(parts))


@np.errstate(all="ignore")
def _pooled(strata: list[int], summary: pl.DataFrame, cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    """The strata are analysed afresh, since sparse ones are merged before they are pooled."""
    pairs = len(cohorts.pairs)
    if len(strata) == 1:
        return summary.slice(strata[0] * pairs, pairs).select(_KEPT)

    def with_sum(values: Floats) -> Floats:
        chosen = values.reshape(len(cohorts.strata), -1, *values.shape[1:])[strata]
        return np.concatenate([*chosen, chosen.sum(axis=0)])

    subgroup = replace(
        cohorts,
        strata=(*(cohorts.strata[index] for index in strata), Stratum()),
        counts=cohorts.counts.map(with_sum),
        later_dosed=None,
        pooled=len(strata),
    )
    return pooled_summary(subgroup, plan).select(_KEPT)


def _relative(rows: pl.DataFrame, pairs: int) -> list[pl.Series]:
    """Each subgroup over the first. They hold different people, so their noises add in squares."""
    value, lower, upper = np.log(rows.select("kcor", *WIDE).to_numpy().T).reshape(3, -1, pairs)
    below, above = value - lower, upper - value
    ratio = value - value[0]
    logs = np.array([ratio, ratio - np.hypot(below, above[0]), ratio + np.hypot(above, below[0])])
    logs[1:, 0] = np.nan
    ratios = np.where(np.isfinite(logs), np.exp(logs), np.nan).reshape(3, -1)
    names = "relative", "relative_lower", "relative_upper"
    return [pl.Series(*each, nan_to_null=True) for each in zip(names, ratios, strict=True)]
