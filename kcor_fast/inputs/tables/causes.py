"""Causes of death in count tables: columns that split the deaths, or a summary's other outcomes."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...cohorts.table import ALL, COVID, NON_COVID, Counts, Floats
from ...core import limits
from ...core.errors import KcorError, suggest
from ...settings import Settings
from ..cause_groups import OTHER, code_key, grouped
from ..files.source_table import SourceTable, name_key
from ..formats import ALL_CAUSE

# `kcor aggregate` names the column with a cause's deaths by this prefix and the cause.
CAUSE_PREFIX = "Cause:"
COVID_COLUMN = "Dead_COVID"

_CAUSE_COLUMN = re.compile(r"cause\s*:\s*(.*)", re.IGNORECASE | re.DOTALL)
_RANGE = re.compile(r"([a-z]?\d[\d.]*) *[-–] *([a-z]?\d[\d.]*)", re.IGNORECASE)
_FATAL = re.compile("death|dead|died|mortality|(?<!non)fatal")
_COVID = re.compile(r"(?:deaths?|dead)?(non)?covid(?:19)?(?:deaths?|mortality)?")


def cause_of_column(name: str) -> str | None:
    match = _CAUSE_COLUMN.fullmatch(name)
    return match[1] if match else None


def cause_columns(sheet: SourceTable, of_covid: int | None) -> dict[str, int]:
    """The position of each cause's column."""
    columns: dict[str, int] = {}
    for at, cause in enumerate(map(cause_of_column, sheet.header)):
        if cause is not None and columns.setdefault(cause, at) != at:
            raise KcorError(f"{sheet.name} has two columns for '{cause}'. Remove or rename one.")
    return columns or ({} if of_covid is None else {COVID: of_covid})


def _group_of(cause: str, settings: Settings) -> str:
    """A table may hold the groups themselves, or ranges of codes, which cannot be split."""
    if own := [name for name, _ in settings.cause_groups if code_key(name) == code_key(cause)]:
        return own[0]
    ends = match.groups() if (match := _RANGE.fullmatch(cause)) else [cause]
    group, *others = set(grouped(ends, settings.cause_groups).values())
    if others:
        raise KcorError(
            f"--cause-group cuts through the input's cause '{cause}'. Give it whole to one group."
        )
    return group


def in_groups(causes: dict[str, Floats], counts: Counts, settings: Settings) -> dict[str, Floats]:
    """The causes under the names of --cause-group. All further deaths are `other`."""
    if not (settings.cause_groups and causes):
        return causes
    sums: dict[str, Floats] = {}
    for cause, deaths in causes.items():
        if (group := _group_of(cause, settings)) != OTHER:
            sums[group] = sums.get(group, 0) + deaths
    rest = np.maximum(counts.deaths - sum(sums.values()), 0)
    return {**sums, OTHER: rest} if (rest > 1e-9).any() else sums


def of_one_cause(counts: Counts, asked: str) -> Counts:
    """The counts with the deaths of one cause. The other deaths are censored."""
    causes = dict(counts.causes)
    if COVID in causes:
        causes[NON_COVID] = counts.deaths - causes[COVID]
    found = [deaths for cause, deaths in causes.items() if code_key(cause) == code_key(asked)]
    if not found:
        raise ValueError(f" {suggest(asked, [ALL_CAUSE, *causes])}")
    deaths = np.sum(found, axis=0)
    censored = counts.exits + np.maximum(counts.deaths - deaths, 0)
    own = replace(counts, deaths=deaths, exits=censored, causes={})
    return own.with_intervals(counts.interval_lengths)


def why_unusable(counts: Counts, causes: Mapping[str, Floats]) -> str | None:
    if len(causes) > limits.MAX_CAUSES:
        return f"there are over {limits.MAX_CAUSES} of them"
    for cause, deaths in causes.items():
        if cause in (ALL, ""):
            return f"one is named '{cause}'"
        if not _is_within_deaths(deaths, counts):
            return f"a count of '{cause}' is missing, negative, or more than all deaths of its row"
    return None


def fatal_outcomes(
    counts: Counts, others: Mapping[str, Counts], settings: Settings
) -> dict[str, Floats]:
    """The events of those other outcomes that are causes of death.

    A rare outcome that is not fatal also has fewer events than there are deaths. So the outcomes
    must add up to all deaths, or else their names or --cause-group must say that they are fatal.
    """
    parts = {
        label: other.deaths
        for label, other in others.items()
        if np.allclose(other.at_risk, counts.at_risk) and _is_within_deaths(other.deaths, counts)
    }
    named = {
        label: events
        for label, events in parts.items()
        if _FATAL.search(name_key(label))
        or _COVID.fullmatch(name_key(label))
        or (settings.cause_groups and _group_of(label, settings) != OTHER)
    }
    add_up = len(parts) > 1 and np.allclose(sum(parts.values()), counts.deaths)
    chosen = parts if add_up else named
    usual = {usual_name(label): events for label, events in chosen.items()}
    return usual if len(usual) == len(chosen) else chosen


def usual_name(label: str) -> str:
    """`covid` or `non-covid` for a label like “COVID-19 death”, and otherwise the label."""
    match = _COVID.fullmatch(name_key(label))
    return label if match is None else NON_COVID if match[1] else COVID


def _is_within_deaths(events: Floats, counts: Counts) -> bool:
    return bool(((events >= 0) & (events <= counts.deaths * (1 + 1e-9))).all())
