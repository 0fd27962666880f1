"""Who was compared, for what, and who was left out: `people` and `outcome` in run.json."""

from typing import Any

from ..cohorts.table import NON_COVID, CohortTable, Enrollment, sort_levels
from ..settings import Settings
from ..settings.model import is_non_covid


def outcome_of(table: CohortTable, settings: Settings) -> str:
    """What was counted as a death. The input names it, unless it is one of the usual two."""
    return table.provenance.outcome or (
        NON_COVID if is_non_covid(settings.outcome) else "all-cause"
    )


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
    }


def _excluded(people: dict[str | None, float]) -> dict[str, Any]:
    known = sort_levels(level for level in people if level is not None)
    return {
        "people": _count(sum(people.values())),
        "by_level": {level: _count(people[level]) for level in known},
    }


def _count(people: float) -> float:
    return int(people) if people == int(people) else float(people)
