"""A pre-specified study: the settings that its protocol fixes, and the steps of a full run."""

from collections.abc import Callable
from typing import Any

from ..analysis.quiet_windows import windows
from ..analysis.run import analyze, plan_enrollments
from ..cohorts.table import CohortTable, TableWithHistories
from ..core.errors import KcorError, as_written
from ..results.result import NamedTables, Result, tables_of
from ..results.saving import CONTROL, DOSES, SENSITIVITY, WINDOWS
from ..settings import Settings
from ..settings.values import AUTO
from .control import control
from .doses import doses_of
from .sensitivity import sensitivity


def prespecified(table: CohortTable, settings: Settings) -> Settings:
    """With the enrollments, windows, pairs and reporting week that a run would use.

    Of the exposure, this looks only at which levels have members.
    """
    searching = settings.replace(quiet_windows=settings.quiet_windows or AUTO)
    planned, _ = plan_enrollments(table, searching)
    settings = planned[0][2].settings
    pairs = {each.label: tuple(cohorts.pair_labels) for each, cohorts, _ in planned}
    references = {cohorts.reference for _, cohorts, _ in planned}
    decided: dict[str, Any] = {
        "enroll": settings.enroll or [label for label in pairs if label],
        "report_week": settings.report_week or max(plan.report for _, _, plan in planned),
        "anchor_search": settings.anchor_search is not False,
        "wave_cohort": settings.wave_cohort,
    }
    if len(references) == 1:
        decided["reference"] = references.pop()
    own = {week: each for week, each in settings.enrollment_pairs if week in pairs}
    if not settings.pairs and not own and len(set(pairs.values())) == 1:
        return settings.replace(**decided, pairs=planned[0][1].pair_labels)
    return settings.replace(**decided, enrollment_pairs=own if settings.pairs else pairs | own)


def _doses(table: CohortTable, settings: Settings) -> NamedTables:
    if not isinstance(table, TableWithHistories):
        raise KcorError("It needs records with the dates of doses, and the input has none.")
    return doses_of(table, settings)


_STEPS: dict[str, Callable[[CohortTable, Settings], NamedTables]] = {
    WINDOWS.command: windows,
    SENSITIVITY.command: sensitivity,
    CONTROL.command: control,
    DOSES.command: _doses,
}


def analyze_in_full(table: CohortTable, settings: Settings) -> tuple[Result, list[NamedTables]]:
    """The run, and the steps that apply. The table must come from `read_whole`.

    The run's record gains `steps`: for each, None if it was made, or else why not.
    """
    result, made = analyze(table, settings), []
    reasons: dict[str, str | None] = dict.fromkeys(_STEPS)
    for command, step in _STEPS.items():
        try:
            made.append(step(table, settings))
        except KcorError as error:
            reasons[command] = as_written(error)
    return Result(tables_of(result), result.run | {"steps": reasons}), made
