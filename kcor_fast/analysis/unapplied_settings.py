"""Settings that could not be applied as they were given. Nothing is ignored in silence."""

from collections.abc import Iterator, Sequence

from ..cohorts.table import CohortTable
from ..core.weeks import Moment
from ..settings import Settings
from ..settings.model import lost_preset_wave, was_given
from .cohorts import Cohorts
from .plan import Plan, fewest_replicates


def unapplied(
    table: CohortTable, settings: Settings, planned: Sequence[tuple[Cohorts, Plan]]
) -> Iterator[str]:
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
    cohorts = planned[0][0]
    if cohorts.has_counts and (too_few := too_few_replicates(settings)):
        yield too_few
    if not cohorts.has_counts and settings.hazard != usual.hazard:
        yield "The input holds hazards, not counts, so --hazard has no effect."
    chosen = settings.pairs or settings.enrollment_pairs or settings.reference
    if not (chosen or cohorts.reference.isdecimal()):
        yield (
            f"Levels are compared with '{cohorts.reference}', which sorts first. "
            "--reference or --pair chooses another."
        )
    if table.read_with and settings.birth_years not in (None, table.read_with.birth_years):
        yield "Birth years were cut after reading, so the count of rows used is too high."


def too_few_replicates(settings: Settings) -> str | None:
    fewest = fewest_replicates(settings.confidence)
    if settings.interval == "delta" or not 0 < settings.replicates < fewest:
        return None
    return (
        f"No confidence intervals are given: {100 * settings.confidence:g}% intervals need "
        f"at least {fewest:,} replicates, and --replicates is {settings.replicates:,}."
    )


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
    has_factor = settings.wave_factor not in (1, Settings().wave_factor)
    if not settings.wave:
        if lost_preset_wave(settings):
            yield "The preset's wave correction is off, since this outcome leaves out COVID deaths."
        elif has_factor or settings.wave_risk_ratio or settings.wave_alpha:
            yield "Without --wave, the wave factor or α has no effect."
        return
    if settings.wave_alpha:
        if (has_factor and was_given(settings, "wave_factor")) or settings.wave_risk_ratio:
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
