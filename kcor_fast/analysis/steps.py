"""The method's steps in their order, for the cohorts of one enrollment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from kcor_kernels.jit import Ints

from ..cohorts.table import NOT_IDENTIFIED
from ..engine.assumptions import other_readings
from ..engine.cohort_checks import Check
from ..engine.cohorts import Cohorts
from ..engine.fit import fit_cohorts
from ..engine.intervals import intervals
from ..engine.pair_checks import age_mix, mix_checks
from ..engine.plan import Plan
from ..engine.robust_range import AGE_MIX, range_terms
from ..engine.sparse_strata import Groups, sparse_groups
from ..engine.verdict import diagnose, failure_texts
from ..runtime import progress
from ..runtime.threads import run_in_threads
from .contrasts import Contrasts, Piece, contrasts_of
from .pooling import pool, pool_groups, pool_weights, with_replaced

# Each thread fits and checks a piece of the strata at a time. The pieces do not depend on the
# number of threads, so no result does.
_PIECE_COHORT_WEEKS = 20_000


@dataclass(frozen=True, eq=False)
class Merged:
    """The analysis of one pair's groups of sparse strata, and the pooled contrast that it gives."""

    groups: Groups
    pieces: list[Piece]
    pooled: Contrasts


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that was found. `contrasts` are the strata's, then those of `all` and of `pooled`.

    Their curves are for `weeks`. `mix_checks` are the checks that only `all` has.
    """

    cohorts: Cohorts
    plan: Plan
    weeks: Ints
    pieces: list[Piece]
    contrasts: Contrasts
    mix_checks: Sequence[Check] = ()
    merged: Sequence[Merged] = ()


@np.errstate(all="ignore")  # empty and tiny cohorts give NaN, which is reported as missing
def analyze_cohorts(
    cohorts: Cohorts, plan: Plan, *, summary_only: bool = False, with_range: bool = False
) -> Analysis:
    """`summary_only` keeps to one piece, and to what the reporting week's verdict needs."""
    weeks = plan.key_weeks if summary_only else plan.accumulated
    limits = intervals(cohorts, plan, weeks)
    pieces = _fitted_and_checked(cohorts, plan, summary_only, with_range)
    contrasts = contrasts_of(pieces, limits, weeks)
    if not (cohorts.pooled and cohorts.pairs):
        return Analysis(cohorts, plan, weeks, pieces, contrasts)
    groups = sparse_groups(cohorts, plan)
    merged = [analyze_groups(each, plan, summary_only, with_range) for each in groups]
    pooled = pool(contrasts, cohorts.pooling_shares(plan), limits, cohorts, plan)
    pooled = with_replaced(pooled, {each.groups.pair: each.pooled for each in merged})
    of_all = mix_checks(cohorts, plan, pooled.rows["identified_weight"].to_numpy())
    if with_range:
        mix = of_all[0] if of_all else age_mix(cohorts, plan)  # even with the checks turned off
        contrasts.range_terms[AGE_MIX, -len(pooled) :] = mix.failed
    weights = pool_weights(cohorts, plan, groups)
    contrasts = Contrasts.joined([_completed(contrasts, weights, of_all), pooled])
    return Analysis(cohorts, plan, weeks, pieces, contrasts, of_all, merged)


@np.errstate(all="ignore")
def analyze_groups(groups: Groups, plan: Plan, summary_only: bool, with_range: bool) -> Merged:
    """Groups are resampled, fitted, checked and pooled as strata are."""
    weeks = plan.key_weeks if summary_only else plan.accumulated
    limits = intervals(groups.cohorts, plan, weeks)
    pieces = _fitted_and_checked(groups.cohorts, plan, summary_only, with_range)
    pooled = pool_groups(contrasts_of(pieces, limits, weeks), groups, limits, plan)
    return Merged(groups, pieces, pooled)


def _fitted_and_checked(
    cohorts: Cohorts, plan: Plan, summary_only: bool, with_range: bool
) -> list[Piece]:
    @np.errstate(all="ignore")  # each thread has its own state
    def piece_of(strata: Cohorts) -> Piece:
        fitted = fit_cohorts(strata, plan)
        findings = diagnose(fitted, verdict_only=summary_only)
        readings = other_readings(fitted, summary_only=summary_only)
        terms = range_terms(fitted) if with_range else np.empty((0, strata.sides.shape[1]))
        return Piece(fitted, findings, readings, terms)

    size = max(_PIECE_COHORT_WEEKS // max(len(cohorts.levels) * plan.weeks, 1), 1)
    if summary_only or size >= len(cohorts.strata):
        return [piece_of(cohorts)]
    pieces, tasks = [], (partial(piece_of, each) for each in cohorts.pieces(size))
    with progress.track(f"Checks from {plan.name_week(0)}", len(cohorts.strata)) as advance:
        for piece in run_in_threads(tasks, plan.settings.jobs):
            pieces.append(piece)
            advance(len(piece.estimate.cohorts.strata))
    return pieces


def _completed(contrasts: Contrasts, weights: pl.DataFrame, of_all: list[Check]) -> Contrasts:
    """The strata get their weights in `pooled`, and `all` the failures of its own checks."""
    strata, summed = contrasts.rows[: len(weights)], contrasts.rows[len(weights) :]
    rows = pl.concat([strata.hstack(weights), _with_failures(summed, of_all)], how="diagonal")
    return replace(contrasts, rows=rows)


def _with_failures(rows: pl.DataFrame, checks: list[Check]) -> pl.DataFrame:
    """Rows of the summary, with the verdicts and reasons that follow from further checks."""
    texts = ["; ".join(failure_texts(checks, row)) or None for row in range(len(rows))]
    if not any(texts):
        return rows
    added = pl.Series(texts, dtype=pl.String)
    reasons = pl.concat_str("reasons", added, separator="; ", ignore_nulls=True)
    return rows.with_columns(
        verdict=pl.when(added.is_null()).then("verdict").otherwise(pl.lit(NOT_IDENTIFIED)),
        reasons=reasons.replace("", None),
    )
