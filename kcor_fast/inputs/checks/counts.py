"""Warnings about counts that look wrong, and about settings that had no effect on them."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ...cohorts.bands import AGE_AT_ENTRY
from ...cohorts.table import CohortTable, Counts, Enrollment, Floats
from ...core.weeks import format_week
from ...engine.calm_level import first_incomplete_week
from ...settings import Settings
from ...settings.model import DECLARED, was_given
from ..cells.columns import plain

# The settings that act on some inputs only, by what those are or have.
_MEANT_FOR = {
    "records": ("brands", "join"),
    "count tables": ("sum_repeats",),
    "outcome summaries": ("first_events",),
    "summaries and durations": ("time_unit",),
    "births and ages": ("birth_years", "band"),
    "dates of doses": ("dose_gap",),
    "causes of death": ("cause_groups",),
    "the role event": ("event_codes",),
}


def unused_settings(table: CohortTable, kinds: Collection[str], settings: Settings) -> list[str]:
    """`kinds` are those of the input's format."""
    first, roles = table.enrollments[0], dict(settings.columns) if "records" in kinds else {}
    has_causes = any(each.counts and each.counts.causes for each in table.enrollments)
    has = {
        "summaries and durations": "time" in roles,
        "births and ages": first.strata[0].births or AGE_AT_ENTRY in table.group_names,
        "dates of doses": first.later_dosed is not None,
        "causes of death": has_causes or settings.outcome or "cause" in roles,
        "the role event": "event" in roles,
    }
    # A preset's brands say who is compared, so it matters that they are not applied.
    asked = {"brands"} if settings.brands else set()
    return [
        f"{DECLARED[name].flag.partition(' ')[0] or repr(name)} is for {kind}, "
        "so it has no effect on this input."
        for kind, names in _MEANT_FOR.items()
        for name in names
        if (name in asked or was_given(settings, name)) and not (kind in kinds or has.get(kind))
    ]


def count_warnings(enrollments: Sequence[Enrollment]) -> Iterator[str]:
    yield from _similar_labels(enrollments[0])
    for enrollment in enrollments:
        if enrollment.hazards is not None:
            yield from _gaps_in_hazards(enrollment, enrollment.hazards)
    counted = [(each, each.counts) for each in enrollments if each.counts]
    for enrollment, counts in counted:
        yield from _broken_risk_sets(enrollment, counts)
    if counted:
        yield from _late_reporting(*max(counted, key=lambda pair: pair[0].weeks))


def _week_name(enrollment: Enrollment, t: int) -> str:
    return str(t) if enrollment.week is None else format_week(enrollment.week + t)


def _similar_labels(enrollment: Enrollment) -> Iterator[str]:
    columns = zip(*(stratum.groups for stratum in enrollment.strata), strict=True)
    for labels in (enrollment.levels, *columns):
        seen: dict[str, str] = {}
        for label in labels:
            if (other := seen.setdefault(plain(label).rstrip("."), label)) != label:
                yield (
                    f"'{other}' and '{label}' count as two labels. If they are one, spell them "
                    "alike."
                )
                break


def _gaps_in_hazards(enrollment: Enrollment, hazards: Floats) -> Iterator[str]:
    """A cohort's hazards may end early. Only a missing one with later ones after it is a gap."""
    is_missing = np.isnan(hazards)
    has_ended = np.logical_and.accumulate(is_missing[..., ::-1], axis=2)[..., ::-1]
    if (gaps := is_missing & ~has_ended).any():
        stratum, level, t = np.unravel_index(np.argmax(gaps), gaps.shape)
        enrolled = f" of enrollment {enrollment.label}" if enrollment.label else ""
        yield (
            f"Hazards{enrolled} have gaps in {np.count_nonzero(gaps.any(axis=2)):,} of the "
            f"cohorts. Stratum {enrollment.strata[stratum].label}, level "
            f"{enrollment.levels[level]} has none in week {_week_name(enrollment, int(t))}. "
            "A cohort's follow-up ends at its first gap. Fill it in, with 0 if nobody died."
        )


def _broken_risk_sets(enrollment: Enrollment, counts: Counts) -> Iterator[str]:
    expected = (counts.at_risk - counts.deaths - counts.exits)[..., :-1]
    found = counts.at_risk[..., 1:]
    broken = np.abs(found - expected) > 1e-9 * (1 + counts.at_risk[..., :-1])
    if broken.any():
        first = stratum, level, t = np.unravel_index(np.argmax(broken), broken.shape)
        enrolled = f" of enrollment {enrollment.label}" if enrollment.label else ""
        yield (
            f"Risk sets{enrolled} change by more than deaths and exits, in "
            f"{np.count_nonzero(broken.any(axis=2)):,} of the cohorts. Stratum "
            f"{enrollment.strata[stratum].label}, level {enrollment.levels[level]} has "
            f"{found[first]:.15g} people in week {_week_name(enrollment, int(t) + 1)}, where "
            f"{expected[first]:.15g} were left. KCOR needs fixed cohorts, and each week's own "
            "deaths and people: no running totals (cumulative deaths), and no person-years."
        )


def _late_reporting(enrollment: Enrollment, counts: Counts) -> Iterator[str]:
    deaths = counts.deaths.sum(axis=(0, 1))
    if not deaths.any():
        yield "Nobody dies during follow-up. Check the column of deaths, --enroll and --end."
    elif (t := first_incomplete_week(counts.at_risk.sum(axis=(0, 1)), deaths)) is not None:
        yield (
            f"Deaths collapse from week {_week_name(enrollment, t)} on, as they do when reports "
            f"come late. Consider --end {_week_name(enrollment, t - 1)}, or earlier."
        )
