"""A pre-specified study: the settings that its protocol fixes, and the steps of a full run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..analysis.quiet_windows import Windows, search
from ..analysis.run import analyze, plan_enrollments
from ..cohorts.bands import as_applied
from ..cohorts.table import CohortTable, TableWithHistories
from ..core.errors import KcorError, as_written
from ..inputs.dispatch import read
from ..results.result import NamedTables, Result, tables_of
from ..results.saving import CONTROL, DOSES, SENSITIVITY, WINDOWS
from ..settings import Settings
from ..settings.model import require_settings
from ..settings.protocol import protocol_text
from ..settings.values import AUTO
from .control import control
from .doses import doses_of
from .sensitivity import sensitivity


def windows(source: Any, settings: Settings | None = None) -> Windows:
    """Rank candidate quiet windows from the sum of all cohorts, blind to exposure.

    Args:
        source: A `CohortTable`, or anything that `read` takes.
        settings: Any quiet windows in them are assessed too.

    Returns:
        The tables `summary` and `weeks`, the `proposed` windows, and `.save(folder)`, which also
        writes the study's protocol.

    Example:
        >>> table = kcor.simulate("registry-null")
        >>> settings = kcor.Settings(quiet_windows=kcor.windows(table).proposed)
        >>> len(settings.quiet_windows)
        3
    """
    settings = Settings() if settings is None else settings
    require_settings(settings, "windows")
    table = read(source, settings)
    return replace(search(table, settings), _protocol=partial(_protocol, table, settings))


def _protocol(table: CohortTable, settings: Settings) -> str:
    return protocol_text(prespecified(table, as_applied(table, settings)))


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
    WINDOWS.command: search,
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
