"""`analyze`: every enrollment of a table, and the record of what was done."""

from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from ..cohorts.bands import as_applied, select
from ..cohorts.table import CohortTable, Enrollment
from ..core.errors import KcorError
from ..results.result import Result
from ..settings import Settings
from ..settings.methods import LIKELIHOOD
from .cohorts import Cohorts, gather
from .plan import Plan, make_plan, require_quiet_weeks
from .tables.enrollment import enrollment_tables
from .unapplied_settings import unapplied

_LAST_FLAGGED_BIRTH_YEAR = 1969


@np.errstate(all="ignore")  # empty and tiny cohorts give NaN, which is reported as missing
def analyze(table: CohortTable, settings: Settings) -> Result:
    """Fit every cohort, and give each contrast its curves, intervals and verdict."""
    planned, warnings = plan_enrollments(table, settings)
    tables, described = [], []
    for enrollment, cohorts, plan in planned:
        tables.append(enrollment_tables(cohorts, plan, _cross_check(settings, enrollment)))
        described.append(describe(plan) | _quality(cohorts, tables[-1]["fits"], plan))
    whole = {name: pl.concat(each[name] for each in tables) for name in tables[0]}
    return Result(whole, record(table, settings, described, warnings))


def plan_enrollments(
    table: CohortTable, settings: Settings
) -> tuple[list[tuple[Enrollment, Cohorts, Plan]], list[str]]:
    """The enrollments that can be analysed, and warnings. Every error comes before any work."""
    if not isinstance(table, CohortTable) or not isinstance(settings, Settings):
        raise KcorError("Give a CohortTable and Settings: analyze(read(path, settings), settings).")
    chosen = select(table, settings).enrollments
    planned = [(each, gather(each, settings), make_plan(settings, each)) for each in chosen]
    require_quiet_weeks([plan for _, _, plan in planned])
    kept, warnings = [], []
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
    return kept, [*warnings, *unapplied(table, settings, [each[1:] for each in kept])]


def record(
    table: CohortTable, settings: Settings, enrollments: list[dict[str, Any]], warnings: list[str]
) -> dict[str, Any]:
    """The content of run.json. The number of workers stays out: it changes no result."""
    provenance, settings = table.provenance, as_applied(table, settings)
    return {
        "settings": {name: value for name, value in asdict(settings).items() if name != "jobs"},
        "seed": settings.seed,
        "inputs": list(provenance.inputs),
        "input_format": provenance.format,
        "rows": {
            "read": provenance.rows_read,
            "used": provenance.rows_used,
            "left_out": dict(provenance.left_out),
        },
        "notes": list(provenance.notes),
        "warnings": [*provenance.warnings, *warnings],
        "enrollments": enrollments,
    }


def describe(plan: Plan) -> dict[str, Any]:
    """What the settings came to for one enrollment. Ranges are [first t, last t]."""

    def span(weeks: range) -> list[int] | None:
        return [weeks[0], weeks[-1]] if weeks else None

    return {
        "enrollment": None if plan.enrollment is None else plan.name_week(0),
        "weeks": plan.weeks,
        "quiet_windows": [span(run) for run in plan.runs],
        "wave": span(range(max(plan.wave.start, 0), min(plan.wave.stop, plan.weeks))),
        "wave_factor": plan.wave_factor if plan.corrected_weeks else 1.0,
        "wave_style": plan.wave_style,
        "k_source": plan.k_source,
        "anchor": span(plan.anchor),
        "report_t": plan.report,
    }


def _cross_check(settings: Settings, enrollment: Enrollment) -> Plan | None:
    if enrollment.counts is None or not settings.diagnostics:
        return None
    return make_plan(settings.replace(method=LIKELIHOOD, baseline_trend=0), enrollment)


def _quality(cohorts: Cohorts, fits: pl.DataFrame, plan: Plan) -> dict[str, Any]:
    """Old level-0 cohorts with enough deaths should fit; list those that do not."""
    old = [s.label for s in cohorts.strata if s.births and s.births[1] <= _LAST_FLAGGED_BIRTH_YEAR]
    flagged = fits.cast({pl.Categorical: pl.String}).filter(
        pl.col("stratum").is_in(old),
        pl.col("cohort") == "0",
        pl.col("status") != "OK",
        pl.col("quiet_deaths").fill_null(0) >= plan.min_deaths,
    )
    detail = flagged.select("stratum", "cohort", "status", "reason").to_dicts()
    return {"quality_flag": bool(detail), "quality_flag_detail": detail}
