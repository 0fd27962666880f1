"""Subgroups: `pooled` over the strata that share one value of a further column."""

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
from .tables import pooled_summary

_KEPT = [name for name in COLUMNS["subgroups"] if name in COLUMNS["summary"]]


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
        labels = pl.Series(np.repeat(values, pairs).tolist(), dtype=pl.String)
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
