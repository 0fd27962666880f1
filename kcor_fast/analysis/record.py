"""The content of run.json: what was read, who was compared, and the settings as applied."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from ..cohorts.bands import as_applied
from ..cohorts.table import NON_COVID, CohortTable, Enrollment, sort_levels
from ..core.errors import listed
from ..core.weeks import Moment
from ..engine.cohorts import Cohorts
from ..engine.pair_checks import quiet_skip
from ..engine.plan import Plan, fewest_replicates
from ..settings import Settings
from ..settings.model import as_recorded, is_non_covid, lost_preset_wave, was_given
from ..settings.protocol import departures
from .causes import causes_in

_LAST_FLAGGED_BIRTH_YEAR = 1969


def record(
    table: CohortTable, settings: Settings, enrollments: list[dict[str, Any]], warnings: list[str]
) -> dict[str, Any]:
    provenance, settings = table.provenance, as_applied(table, settings)
    usual_outcome = NON_COVID if is_non_covid(settings.outcome) else "all-cause"
    return {
        **as_recorded(settings),
        "seed": settings.seed,
        "inputs": list(provenance.inputs),
        "input_format": provenance.format,
        "digests": {each.label or "": _digest(each) for each in table.enrollments},
        "rows": {
            "read": provenance.rows_read,
            "used": provenance.rows_used,
            "left_out": dict(provenance.left_out),
        },
        "outcome": provenance.outcome or usual_outcome,
        "causes_in_input": causes_in(table),
        "notes": list(provenance.notes),
        "warnings": [*provenance.warnings, *warnings],
        "dispersion_of": "pair",
        "enrollments": enrollments,
        "protocol": departures(settings),
    }


def describe(plan: Plan) -> dict[str, Any]:
    """The settings as applied to one enrollment. Ranges are [first t, last t]."""

    def span(weeks: range) -> list[int] | None:
        return [weeks[0], weeks[-1]] if weeks else None

    return {
        "enrollment": None if plan.enrollment is None else plan.name_week(0),
        "weeks": plan.weeks,
        "quiet_windows": [span(run) for run in plan.runs],
        "wave": span(range(max(plan.wave.start, 0), min(plan.wave.stop, plan.weeks))),
        "wave_factor": plan.wave_factor if plan.corrected_weeks else 1.0,
        "wave_alpha": plan.wave_alpha if plan.exponent_weeks else None,
        "wave_style": plan.wave_style,
        "k_source": plan.k_source,
        "anchor": span(plan.anchor),
        "report_t": plan.report,
        "quiet_skip": quiet_skip(plan),
    }


def _digest(enrollment: Enrollment) -> str:
    """Tells whether two results were made from the same counts."""
    labels = [each.label for each in enrollment.strata], enrollment.levels
    digest = hashlib.sha256(repr(labels).encode())
    for values in enrollment.counts.arrays.values() if enrollment.counts else [enrollment.hazards]:
        assert values is not None
        digest.update(values.tobytes())
    return digest.hexdigest()[:16]


def quality_flag(cohorts: Cohorts, fits: pl.DataFrame, plan: Plan) -> dict[str, Any]:
    """Old cohorts of the reference level with enough deaths should fit; list those that do not."""
    old = [s.label for s in cohorts.strata if s.births and s.births[1] <= _LAST_FLAGGED_BIRTH_YEAR]
    flagged = fits.cast({pl.Categorical: pl.String}).filter(
        pl.col("stratum").is_in(old),
        pl.col("cohort") == cohorts.reference,
        pl.col("status") != "OK",
        pl.col("quiet_deaths").fill_null(0) >= plan.min_deaths,
    )
    detail = flagged.select("stratum", "cohort", "status", "reason").to_dicts()
    return {
        "reference": cohorts.reference,
        "quality_flag": bool(detail),
        "quality_flag_detail": detail,
    }


def people_of(enrollment: Enrollment) -> dict[str, Any] | None:
    """The members by level, and those left out by reason. A hazard summary counts nobody."""
    if enrollment.counts is None:
        return None
    members = zip(enrollment.levels, enrollment.counts.at_risk[..., 0].sum(axis=0), strict=True)
    by_reason: dict[str, dict[str | None, float]] = {}
    for (reason, level), people in enrollment.left_out.items():
        by_reason.setdefault(reason, {})[level] = people
    return {
        "enrolled": {level: _count(people) for level, people in members if people},
        "left_out": {reason: _excluded(by_reason[reason]) for reason in sorted(by_reason)},
        "accounts": {kind: each.as_recorded() for kind, each in enrollment.accounts.items()},
    }


def _excluded(people: dict[str | None, float]) -> dict[str, Any]:
    known = sort_levels(level for level in people if level is not None)
    return {
        "people": _count(sum(people.values())),
        "by_level": {level: _count(people[level]) for level in known},
    }


def _count(people: float) -> float:
    return int(people) if people == int(people) else float(people)


def unapplied(
    table: CohortTable, settings: Settings, planned: Sequence[tuple[Cohorts, Plan]]
) -> Iterator[str]:
    """Warn of each setting that could not be applied as it was given."""
    plans, usual = [plan for _, plan in planned], Settings()
    for index, window in enumerate(settings.quiet_windows):
        if all(plan.windows[index].start >= plan.weeks for plan in plans):
            yield f"The quiet window {window} lies after the end of follow-up, and is not used."
    yield from _of_the_wave(settings, planned)
    if settings.report_week:
        asked = Moment.parse(settings.report_week)
        if any(asked.since(plan.enrollment) >= plan.weeks for plan in plans):
            yield f"Follow-up ends before the reporting week {asked}, so its last week is reported."
    yield from _of_an_early_report(plans)
    cohorts, fewest = planned[0][0], fewest_replicates(settings.confidence)
    if cohorts.has_counts and settings.interval != "delta" and 0 < settings.replicates < fewest:
        yield (
            f"No confidence intervals are given: {100 * settings.confidence:g}% intervals need "
            f"at least {fewest:,} replicates, and --replicates is {settings.replicates:,}."
        )
    if not cohorts.has_counts and settings.hazard != usual.hazard:
        yield "The input holds hazards, not counts, so --hazard has no effect."
    chosen = settings.pairs or settings.enrollment_pairs or settings.reference
    if not (chosen or cohorts.reference.isdecimal()):
        yield (
            f"Levels are compared with '{cohorts.reference}', which sorts first. "
            "--reference or --pair chooses another."
        )
    levels = sort_levels({level for each in table.enrollments for level in each.levels})
    for level in (level for level, _ in settings.level_names if level not in levels):
        yield f"--level-name {level} has no effect: the levels are {listed(levels, 10)}."
    if table.read_with and settings.birth_years not in (None, table.read_with.birth_years):
        yield "Birth years were cut after reading, so the count of rows used is too high."


def _of_an_early_report(plans: Sequence[Plan]) -> Iterator[str]:
    """Within the anchor, kcor is near 1 with a narrow interval, whatever happened."""
    for plan in plans:
        if plan.report < plan.anchor.stop:
            where = f" of enrollment {plan.name_week(0)}" if len(plans) > 1 else ""
            remedy = "a later --report-week" if plan.anchor.stop < plan.weeks else "more follow-up"
            yield (
                f"The reporting week{where} is not after the anchor "
                f"({plan.name_weeks(plan.anchor)}), in which KCOR is set to 1. Its KCOR says "
                f"nothing about what happened later: that needs {remedy}."
            )


def _of_the_wave(settings: Settings, planned: Sequence[tuple[Cohorts, Plan]]) -> Iterator[str]:
    has_factor = settings.wave_factor != 1 and was_given(settings, "wave_factor")
    if not settings.wave:
        if lost_preset_wave(settings):
            yield "The preset's wave correction is off, since this outcome leaves out COVID deaths."
        elif has_factor or settings.wave_risk_ratio or settings.wave_alpha:
            yield "Without --wave, the wave factor or α has no effect."
        return
    if settings.wave_alpha:
        if has_factor or settings.wave_risk_ratio:
            yield "wave_alpha takes the place of the wave factor, which so has no effect."
        if not any(plan.exponent_weeks for _, plan in planned):
            yield f"The wave {settings.wave} does not start in follow-up, so nothing is corrected."
        return
    if has_factor and settings.wave_risk_ratio:
        yield "wave_risk_ratio sets the wave factor, so wave_factor has no effect."
    if all(plan.wave.start >= plan.weeks for _, plan in planned):
        yield f"The wave {settings.wave} lies after the end of follow-up, so nothing is corrected."
    elif all(settings.wave_cohort not in cohorts.levels for cohorts, _ in planned):
        yield f"Level {settings.wave_cohort} is empty, so the wave correction changes nothing."
