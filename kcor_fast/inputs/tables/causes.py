"""Causes of death in count tables: columns that split the deaths, or a summary's other outcomes."""

import re
from collections.abc import Mapping

import numpy as np

from ...cohorts.table import ALL, COVID, NON_COVID, Counts, Floats
from ...core import limits
from ..files.source_table import SourceTable, name_key

# `kcor aggregate` names the column with a cause's deaths by this prefix and the cause.
CAUSE_PREFIX = "Cause:"
COVID_COLUMN = "Dead_COVID"

_FATAL = re.compile("death|dead|died|mortality|(?<!non)fatal")
_COVID = re.compile(r"(?:deaths?|dead)?(non)?covid(?:19)?(?:deaths?|mortality)?")


def cause_columns(sheet: SourceTable) -> dict[str, int]:
    """The position of each cause's column."""
    columns = {
        name.removeprefix(CAUSE_PREFIX): position
        for position, name in enumerate(sheet.header)
        if name.startswith(CAUSE_PREFIX)
    }
    covid = [i for i, name in enumerate(sheet.header) if name_key(name) == name_key(COVID_COLUMN)]
    return columns or ({COVID: covid[0]} if len(covid) == 1 else {})


def why_unusable(counts: Counts, causes: Mapping[str, Floats]) -> str | None:
    if len(causes) > limits.MAX_CAUSES:
        return f"there are over {limits.MAX_CAUSES} of them"
    for cause, deaths in causes.items():
        if cause in (ALL, ""):
            return f"one is named '{cause}'"
        if not _is_within_deaths(deaths, counts):
            return f"a count of '{cause}' is missing, negative, or more than all deaths of its row"
    return None


def fatal_outcomes(counts: Counts, others: Mapping[str, Counts]) -> dict[str, Floats]:
    """The events of those other outcomes that are causes of death.

    A rare outcome that is not fatal also has fewer events than there are deaths. So the outcomes
    must add up to all deaths, or their names must say that they are fatal.
    """
    parts = {
        label: other.deaths
        for label, other in others.items()
        if np.allclose(other.at_risk, counts.at_risk) and _is_within_deaths(other.deaths, counts)
    }
    named = {
        label: events
        for label, events in parts.items()
        if _FATAL.search(name_key(label)) or _COVID.fullmatch(name_key(label))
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
