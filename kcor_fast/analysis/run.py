"""`analyze`: every enrollment of a table, and the record of what was done."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..cohorts.bands import as_applied, select
from ..cohorts.table import CohortTable, Enrollment, one_sided_exclusions
from ..core.errors import KcorError
from ..engine.cohorts import Cohorts, gather
from ..engine.intervals import MAX_BATCH
from ..engine.plan import Plan, make_plan, require_quiet_weeks
from ..results.columns import with_dates
from ..results.estimates import estimates_table
from ..results.result import Result
from ..runtime.threads import run_side_by_side, worker_count
from ..settings import Settings
from .causes import cause_table, require_causes
from .comparators import stratified_cox
from .quiet_windows import with_proposed_windows
from .record import describe, people_of, quality_flag, record, unapplied
from .steps import analyze_cohorts
from .subgroups import baseline_table, subgroup_table
from .tables import Tables, output_tables


@np.errstate(all="ignore")  # empty and tiny cohorts give NaN, which is reported as missing
def analyze(table: CohortTable, settings: Settings) -> Result:
    """Fit every cohort, and give each contrast its curves, intervals and verdict.

    Args:
        table: From `read` or `simulate`.
        settings: The method and its parameters. They must name the quiet windows, or `auto`.

    Returns:
        A `Result`.

    Example:
        >>> table = kcor.simulate("gamma-null", seed=1)
        >>> settings = kcor.Settings(quiet_windows="20:80", gamma=0, method="mle")
        >>> result = kcor.analyze(table, settings)
        >>> result.estimates.select("t", "verdict").row(0)
        (52, 'identified')
    """
    planned, warnings = plan_enrollments(table, settings)
    if settings.causes:
        require_causes(table, as_applied(table, settings))
    # With few replicates half of the time is spent in Python, so two enrollments can overlap.
    workers = worker_count(settings.jobs)
    at_once = min(workers, len(planned), 2 if settings.replicates <= MAX_BATCH else 1)
    tasks = [partial(_tables, *each[1:], table.group_names, workers // at_once) for each in planned]
    # Later enrollments have more levels, and the longest should not be the last to start.
    tables = run_side_by_side(tasks[::-1], at_once, "Enrollments")[::-1]
    described = [
        describe(plan) | quality_flag(cohorts, own["fits"], plan)
        for (_, cohorts, plan), own in zip(planned, tables, strict=True)
    ]
    people = {"people": {each.label or "": people_of(each) for each, _, _ in planned}}
    whole = {name: pl.concat(each[name] for each in tables) for name in tables[0]}
    run = record(table, planned[-1][2].settings, described, warnings) | people
    whole |= {name: with_dates(whole[name]) for name in ("curves", "hazards")}
    whole["estimates"] = estimates_table(whole["summary"], whole["diagnostics"], run)
    return Result(whole, run)


@np.errstate(all="ignore")  # each thread has its own state
def _tables(cohorts: Cohorts, plan: Plan, group_names: tuple[str, ...], jobs: int) -> Tables:
    plan = replace(plan, settings=plan.settings.replace(jobs=jobs))
    tables = output_tables(analyze_cohorts(cohorts, plan, with_range=True))
    if cohorts.pooled:
        tables["baseline"] = baseline_table(cohorts, plan, group_names)
    if cohorts.pooled and plan.settings.comparators:
        tables["comparators"] = pl.concat([tables["comparators"], stratified_cox(cohorts, plan)])
    if plan.settings.causes:
        tables["causes"] = cause_table(cohorts, plan, tables["summary"])
    if group_names and cohorts.pooled:
        tables["subgroups"] = subgroup_table(tables["summary"], cohorts, plan, group_names)
    return tables


def plan_enrollments(
    table: CohortTable, settings: Settings
) -> tuple[list[tuple[Enrollment, Cohorts, Plan]], list[str]]:
    """The enrollments that can be analysed, and warnings. Every error comes before any work."""
    if not isinstance(table, CohortTable) or not isinstance(settings, Settings):
        raise KcorError("Give a CohortTable and Settings: analyze(read(path, settings), settings).")
    settings, warnings = with_proposed_windows(table, as_applied(table, settings))
    chosen = select(table, settings).enrollments
    planned = [(each, gather(each, settings), make_plan(settings, each)) for each in chosen]
    require_quiet_weeks([plan for _, _, plan in planned])
    kept = []
    for enrollment, cohorts, plan in planned:
        name = f"Enrollment {enrollment.label}" if enrollment.label else "The input"
        if plan.skip >= plan.weeks:
            warnings.append(f"{name} is left out: its follow-up ends within the skipped weeks.")
            continue
        if not cohorts.pairs:
            warnings.append(f"{name} is left out: fewer than two exposure levels have members.")
            continue
        if not plan.runs:
            warnings.append(f"{name} has no quiet week in follow-up, so no θ is fitted for it.")
        kept.append((enrollment, cohorts, plan))
    if not kept:
        raise KcorError(f"Nothing to compare. {' '.join(warnings)} Check --enroll and the doses.")
    warnings += one_sided_exclusions([enrollment for enrollment, _, _ in kept])
    return kept, [*warnings, *unapplied(table, settings, [each[1:] for each in kept])]
