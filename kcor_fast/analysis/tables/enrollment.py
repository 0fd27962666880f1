"""All the tables of one enrollment, made in pieces so that many strata fit in memory."""

from collections import defaultdict

import numpy as np
import polars as pl

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ...cohorts.table import ALL, POOLED
from ...runtime import progress
from ..assumptions.correction_steps import correction_steps
from ..assumptions.selection import Selection, fading_selection
from ..assumptions.wave_factor import factor_at_one, log_kcor_by_factor
from ..cohorts import Cohorts
from ..comparators import Side, compare
from ..diagnostics import diagnose
from ..estimate import Estimate, estimate, pool_strata, pooling_shares
from ..intervals import intervals
from ..intervals.limits import Intervals
from ..plan import Plan
from .cohort_tables import cohort_tables
from .columns import contrast_keys, frame, week_keys
from .diagnostics import check_rows, diagnostics_table, theta_by_age
from .selection import tried_points
from .summary import contrast_rows, summary_table, with_derived_rows

TablesByName = dict[str, pl.DataFrame]

_PIECE_COHORT_WEEKS = 100_000


def enrollment_tables(cohorts: Cohorts, plan: Plan, mle_plan: Plan | None) -> TablesByName:
    weeks = np.arange(plan.skip, plan.weeks)
    limits = intervals(cohorts, plan, weeks)
    shares, pairs = pooling_shares(cohorts, plan), cohorts.pair_labels
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
    pool, by_factor, done = None, [], 0
    strata = max(_PIECE_COHORT_WEEKS // (len(cohorts.levels) * plan.weeks), 1)
    with progress.track(f"Checks from {plan.name_week(0)}", len(cohorts.strata)) as advance:
        for piece in cohorts.pieces(strata):
            fitted = estimate(piece, plan)
            logs = fitted.log_curves(weeks)
            pool = pool_strata(logs, shares[done : done + piece.pooled], pool)
            own = limits.of(slice(done * len(pairs), (done + len(piece.strata)) * len(pairs)))
            for name, table in _tables_of(fitted, logs, own, mle_plan).items():
                parts[name].append(table)
            by_factor.append(log_kcor_by_factor(fitted))
            done += len(piece.strata)
            advance(len(piece.strata))

    rows, mix_checks = with_derived_rows(pl.concat(parts["summary"]), cohorts, plan)
    if pool and cohorts.pooled:
        own, dispersion = limits.of(slice(-len(pairs), None)), rows["dispersion"][-len(pairs) :]
        parts["curves"].append(
            _curves([POOLED], pairs, pool.mean(), own, dispersion.to_numpy(), None, plan)
        )
        by_factor.append(pool_strata(np.hstack(by_factor)[None], shares).mean()[0])
    if mix_checks:
        names = [":".join(pair) for pair in pairs]
        parts["diagnostics"].append(check_rows(mix_checks, [ALL], names, "pair", plan))
    births = {each.label: each.births[0] for each in cohorts.strata if each.births}
    if births and plan.settings.diagnostics:
        parts["diagnostics"].append(theta_by_age(pl.concat(parts["fits"]), births, plan))
    at_one = factor_at_one(np.hstack(by_factor))
    parts["summary"] = [summary_table(rows, limits, weeks, plan, at_one)]
    return {name: pl.concat(tables) for name, tables in parts.items()}


def _tables_of(
    fitted: Estimate, logs: Floats, limits: Intervals, mle_plan: Plan | None
) -> TablesByName:
    cohorts, plan, findings = fitted.cohorts, fitted.plan, diagnose(fitted)
    dispersion, labels = fitted.dispersion, (cohorts.stratum_labels, cohorts.pair_labels)
    selection = fading_selection(fitted)
    return {
        "curves": _curves(*labels, logs, limits, dispersion, selection, plan),
        "summary": contrast_rows(fitted, findings, correction_steps(fitted, mle_plan), selection),
        "diagnostics": diagnostics_table(findings, plan),
        **cohort_tables(fitted),
        **({"comparators": _comparators(fitted)} if plan.settings.comparators else {}),
        **({"selection": tried_points(selection, fitted)} if selection else {}),
    }


def _curves(
    strata: list[str],
    pairs: list[tuple[str, str]],
    logs: Floats,
    limits: Intervals,
    dispersion: Floats,
    selection: Selection | None,
    plan: Plan,
) -> pl.DataFrame:
    _, weeks, contrasts = logs.shape
    values = np.exp(logs).transpose(0, 2, 1)
    values[np.isinf(values)] = np.nan
    bounds = limits.columns(values[RATIO], values[KCOR], dispersion)
    expected = np.full((contrasts, weeks), np.nan)
    if selection:
        expected[:, plan.quiet - plan.skip] = selection.hazard_ratio
    return frame(
        plan,
        **contrast_keys(strata, pairs, weeks),
        **week_keys(plan, np.arange(plan.skip, plan.weeks), contrasts),
        kcor=values[KCOR],
        lower=bounds.pop("lower"),
        upper=bounds.pop("upper"),
        ratio=values[RATIO],
        **bounds,
        selection_hazard_ratio=expected,
    )


def _comparators(fitted: Estimate) -> pl.DataFrame:
    """Over the same weeks as the summary: from the skip to the reporting week."""
    cohorts, plan = fitted.cohorts, fitted.plan
    weekly = (cohorts.counts.at_risk, cohorts.counts.deaths, fitted.neutralized)
    sides = (Side(*(each[rows, : plan.report + 1] for each in weekly)) for rows in cohorts.sides)
    compared = compare(*sides, skip=plan.skip, confidence=plan.settings.confidence)
    keys = frame(plan, **contrast_keys(cohorts.stratum_labels, cohorts.pair_labels))
    return keys[compared["contrast"]].hstack(compared.drop("contrast"))
