"""Cutting a table to what the settings ask for: enrollments, follow-up and birth bands."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from ..core.errors import KcorError
from ..core.weeks import Moment
from ..settings import Settings
from ..settings.model import APPLIED_ON_READING, DEFAULTS, enrolls_at_entry, is_non_covid
from ..settings.values import with_quoted_codes
from .table import AFTER_END, OUTSIDE_BIRTH_YEARS, CohortTable, Enrollment, Floats, LeftOut, Stratum

# With own index dates, the first of a stratum's `groups` is its band of age, like 60-69.
AGE_AT_ENTRY = "AgeAtEntry"
_AGES = re.compile(r"(\d+)-(\d+)")


def regroup(table: CohortTable, settings: Settings) -> CohortTable:
    """The table with bands of births or ages `settings.band` wide.

    A narrower band is added to the new band that holds its first year.
    """
    targets = bands_of({x for each in table.enrollments for x in each.strata}, table, settings)
    enrollments = tuple(
        _merged(each, [targets[stratum] for stratum in each.strata]) for each in table.enrollments
    )
    return replace(table, enrollments=enrollments, first_birth_year=_first_year(table, settings))


def bands_of(
    strata: set[Stratum], table: CohortTable, settings: Settings
) -> dict[Stratum, Stratum | None]:
    """The band that each of the table's strata goes into, or None if it is outside the years."""
    if table.group_names[:1] != (AGE_AT_ENTRY,) or any(each.births for each in strata):
        return _bands(strata, _first_year(table, settings), settings)
    aged = {each: as_band_of_ages(each) for each in strata}
    banded = _bands(set(aged.values()), 0, Settings(band=settings.band))
    targets = {source: banded[own] for source, own in aged.items()}
    return {
        source: age_stratum(target.births, target.groups) if target and target.births else source
        for source, target in targets.items()
    }


def band_origin(own: Collection[tuple[int, int]], width: int) -> int:
    """The year from which bands count, for an input whose `own` bands may be single years.

    It is a multiple of the width, moved by as few years as keep those bands whole.
    """
    lowest = min(own)[0]
    origins = (lowest - (lowest - shift) % width for shift in range(width))
    whole = (x for x in origins if all((a - x) // width == (b - x) // width for a, b in own))
    return next(whole, lowest)


def _first_year(table: CohortTable, settings: Settings) -> int | None:
    if settings.birth_years:
        return settings.birth_years[0]
    own = {x.births for each in table.enrollments for x in each.strata if x.births}
    is_rebanded = own and table.read_with and table.read_with.band != settings.band
    return band_origin(own, settings.band) if is_rebanded else table.first_birth_year


def as_band_of_ages(stratum: Stratum) -> Stratum:
    """The inverse of `age_stratum`, with the ages in `births`. Another stratum stays as it is."""
    match = None if stratum.births else _AGES.fullmatch(stratum.groups[0])
    return Stratum((int(match[1]), int(match[2])), stratum.groups[1:]) if match else stratum


def age_stratum(ages: tuple[int, int], groups: Sequence[str]) -> Stratum:
    return Stratum(None, (f"{ages[0]}-{ages[1]}", *groups))


def select(table: CohortTable, settings: Settings) -> CohortTable:
    """The enrollments asked for, up to the end of follow-up, in the settings' birth bands."""
    settings = as_applied(table, settings)
    end, read_with = settings.end, table.read_with
    if read_with and enrolls_at_entry(read_with) and end == read_with.end:
        end = None  # with own index dates, only the records can be cut at a calendar week
    chosen = [_until(each, end) for each in _enrollments_asked(table, settings)]
    if not chosen:
        held = ", ".join(str(each.label) for each in table.enrollments)
        raise KcorError(
            f"The table has no enrollment {', '.join(settings.enroll)}; it holds {held}. "
            "Choose one of those, or read the input again with these settings."
        )
    return regroup(replace(table, enrollments=tuple(chosen)), settings)


def as_applied(table: CohortTable, settings: Settings) -> Settings:
    """The settings, completed with those that the table was read with. A conflict is an error."""
    if (read_with := table.read_with) is None:
        return settings
    if not read_with.outcome and is_non_covid(table.provenance.outcome):
        read_with = read_with.replace(outcome=table.provenance.outcome)
    done = {}
    for name in APPLIED_ON_READING:
        before, now = getattr(read_with, name), getattr(settings, name)
        if now == before:
            continue
        if now == DEFAULTS[name]:
            done[name] = before
        elif not _narrows(name, table, read_with, settings):
            raise KcorError(
                f"The table was read with {name}={before!r}, so {name}={now!r} cannot be applied "
                "to it. Read the input again with these settings."
            )
    return settings.replace(**with_quoted_codes(done)) if done else settings


def _narrows(name: str, table: CohortTable, before: Settings, now: Settings) -> bool:
    """Whether the setting asks only for a part of what was read."""
    if enrolls_at_entry(before):  # the table then has neither births nor a calendar
        if name != "end" or not now.end or Moment.parse(now.end).on_calendar:
            return False
        if before.end and Moment.parse(before.end).on_calendar:
            return True
    if name == "birth_years" and before.birth_years and now.birth_years:
        (first, last), (new_first, new_last) = before.birth_years, now.birth_years
        return first <= new_first and new_last <= last
    if name == "end" and before.end and now.end:
        old, new = Moment.parse(before.end), Moment.parse(now.end)
        if old.on_calendar == new.on_calendar:
            return new <= old
        weeks = [each.week for each in _enrollments_asked(table, now) if each.week is not None]
        return all(new.since(week) <= old.since(week) for week in weeks)
    return name in ("enroll", "birth_years", "end")


def _enrollments_asked(table: CohortTable, settings: Settings) -> list[Enrollment]:
    asked = settings.enroll
    return [x for x in table.enrollments if not asked or x.week is None or x.label in asked]


def _merged(enrollment: Enrollment, targets: Sequence[Stratum | None]) -> Enrollment:
    """Add each stratum's counts to its target. A target of None drops the stratum."""
    if tuple(targets) == enrollment.strata:
        return enrollment
    distinct = sorted(set(filter(None, targets)), key=Stratum.order)
    places = {each: place for place, each in enumerate(distinct)}
    if not places:
        raise KcorError("Nobody in the table was born in those years. Change --birth-years.")
    if enrollment.counts is None and len(places) < sum(each is not None for each in targets):
        raise KcorError("A hazard summary's strata cannot be merged. Use its own band in --band.")

    def merged(values: Floats) -> Floats:
        total = np.zeros((len(places), *values.shape[1:]))
        for source, target in zip(values, targets, strict=True):
            if target is not None:
                total[places[target]] += source
        return total

    later = enrollment.later_dosed
    banded = replace(
        map_weekly(enrollment, merged),
        strata=tuple(places),
        later_dosed=None if later is None else merged(later),
        left_out=_with_dropped(enrollment, [target is None for target in targets]),
    )
    return banded.with_cut_deaths(OUTSIDE_BIRTH_YEARS) if None in targets else banded


def _with_dropped(enrollment: Enrollment, is_dropped: list[bool]) -> LeftOut:
    left_out = defaultdict(float, enrollment.left_out)
    if enrollment.counts:
        dropped = enrollment.counts.at_risk[is_dropped, :, 0].sum(axis=0)
        for level in np.flatnonzero(dropped):
            left_out[OUTSIDE_BIRTH_YEARS, enrollment.levels[level]] += float(dropped[level])
    return dict(left_out)


def map_weekly(enrollment: Enrollment, change: Callable[[Floats], Floats]) -> Enrollment:
    """The enrollment with each of its [stratum, level, t] arrays changed."""
    counts, censored, hazards = enrollment.counts, enrollment.until_next_dose, enrollment.hazards
    return replace(
        enrollment,
        counts=counts and counts.map(change),
        until_next_dose=censored and censored.map(change),
        hazards=None if hazards is None else change(hazards),
    )


def _banded(stratum: Stratum, origin: int | None, settings: Settings) -> Stratum | None:
    if stratum.births is None or origin is None:
        return stratum
    start, end = stratum.births
    lowest, highest = settings.birth_years or (start, end + settings.band)
    if not lowest <= start <= highest:
        return None
    if end - start >= settings.band:
        return stratum
    first = start - (start - origin) % settings.band
    return Stratum((first, min(first + settings.band - 1, highest)), stratum.groups)


def _bands(
    strata: set[Stratum], origin: int | None, settings: Settings
) -> dict[Stratum, Stratum | None]:
    """If the new bands cut through the table's bands, each is named by the years that it holds."""
    targets = {each: _banded(each, origin, settings) for each in strata}
    years: dict[tuple[int, int], list[int]] = {}
    for source, target in targets.items():
        if source.births and target and target.births:
            years.setdefault(target.births, []).extend(source.births)
    if all(max(held) <= band[1] for band, held in years.items()):
        return targets
    named = {band: (min(held), max(held)) for band, held in years.items()}
    return {
        source: replace(target, births=named[target.births]) if target and target.births else target
        for source, target in targets.items()
    }


def _until(enrollment: Enrollment, end: str | None) -> Enrollment:
    if end is None:
        return enrollment
    try:
        weeks = Moment.parse(end).since(enrollment.week) + 1
    except ValueError as error:
        raise KcorError(f"--end: {error}. Give --enroll, or a number of weeks.") from None
    if weeks < 1:
        raise KcorError(f"--end {end} lies before enrollment {enrollment.label}. Move it later.")
    if weeks >= enrollment.weeks:
        return enrollment
    cut = map_weekly(enrollment, lambda values: np.ascontiguousarray(values[..., :weeks]))
    return cut.with_cut_deaths(AFTER_END)
