"""All the tables of one enrollment, made in pieces so that many strata fit in memory."""

from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ...cohorts.table import POOLED
from ...runtime import progress
from ..cohorts import Cohorts
from ..comparators import Side, compare
from ..correction_steps import correction_steps
from ..diagnostics import diagnose
from ..estimate import Estimate, estimate, pool_strata, pooling_shares
from ..intervals import intervals
from ..plan import Plan
from .cohort_tables import cohort_tables
from .columns import contrast_keys, frame, week_keys
from .diagnostics import diagnostics_table, theta_by_age
from .summary import contrast_rows, limit_columns, summary_table

TablesByName = dict[str, pl.DataFrame]

_PIECE_COHORT_WEEKS = 100_000


def enrollment_tables(cohorts: Cohorts, plan: Plan, mle_plan: Plan | None) -> TablesByName:
    weeks = np.arange(plan.skip, plan.weeks)
    limits = intervals(cohorts, plan, weeks)
    shares, pairs = pooling_shares(cohorts, plan), cohorts.pair_labels
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
    pool, done = None, 0
    strata = max(_PIECE_COHORT_WEEKS // (len(cohorts.levels) * plan.weeks), 1)
    with progress.track(f"Checks from {plan.name_week(0)}", len(cohorts.strata)) as advance:
        for piece in cohorts.pieces(strata):
            fitted = estimate(piece, plan)
            logs, own_limits = fitted.log_curves(weeks), limits.limits[:, :, done * len(pairs) :]
            pool = pool_strata(logs, shares[done : done + piece.pooled], pool)
            parts["curves"].append(_curves(piece.stratum_labels, pairs, logs, own_limits, plan))
            for name, table in _tables_of(fitted, mle_plan).items():
                parts[name].append(table)
            done += len(piece.strata)
            advance(len(piece.strata))
    if pool and cohorts.pooled:
        own_limits = limits.limits[:, :, done * len(pairs) :]
        parts["curves"].append(_curves([POOLED], pairs, pool.mean(), own_limits, plan))
    births = {each.label: each.births[0] for each in cohorts.strata if each.births}
    if births and plan.settings.diagnostics:
        parts["diagnostics"].append(theta_by_age(pl.concat(parts["fits"]), births, plan))

    whole = {name: pl.concat(tables) for name, tables in parts.items()}
    summary = summary_table(whole["summary"], shares, limits, plan.report - plan.skip, plan)
    return {**whole, "summary": summary}


def _tables_of(fitted: Estimate, mle_plan: Plan | None) -> TablesByName:
    findings = diagnose(fitted)
    return {
        "summary": contrast_rows(fitted, findings, correction_steps(fitted, mle_plan)),
        "diagnostics": diagnostics_table(findings, fitted.plan),
        **cohort_tables(fitted),
        **({"comparators": _comparators(fitted)} if fitted.plan.settings.comparators else {}),
    }


def _curves(
    strata: list[str], pairs: Any, logs: Floats, limits: Floats, plan: Plan
) -> pl.DataFrame:
    _, weeks, contrasts = logs.shape
    values = np.exp(logs).transpose(0, 2, 1)
    values[np.isinf(values)] = np.nan
    bounds = limit_columns(values[RATIO], values[KCOR], limits[:, :, :contrasts])
    return frame(
        plan,
        **contrast_keys(strata, pairs, weeks),
        **week_keys(plan, np.arange(plan.skip, plan.weeks), contrasts),
        kcor=values[KCOR],
        lower=bounds["lower"],
        upper=bounds["upper"],
        ratio=values[RATIO],
        ratio_lower=bounds["ratio_lower"],
        ratio_upper=bounds["ratio_upper"],
    )


def _comparators(fitted: Estimate) -> pl.DataFrame:
    """Over the same weeks as the summary: from the skip to the reporting week."""
    cohorts, plan = fitted.cohorts, fitted.plan
    weekly = (cohorts.counts.at_risk, cohorts.counts.deaths, fitted.neutralized)
    sides = (Side(*(each[rows, : plan.report + 1] for each in weekly)) for rows in cohorts.sides)
    compared = compare(*sides, skip=plan.skip, confidence=plan.settings.confidence)
    keys = frame(plan, **contrast_keys(cohorts.stratum_labels, cohorts.pair_labels))
    return keys[compared["contrast"]].hstack(compared.drop("contrast"))
