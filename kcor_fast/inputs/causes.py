"""Causes of death: their codes, the groups of `--cause-group`, and their counts in tables."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..cohorts.table import ALL, COVID, NON_COVID, Counts, Floats, sort_levels
from ..core import limits
from ..core.errors import KcorError, suggest
from ..settings import Settings
from ..settings.model import is_non_covid
from .cells.columns import UNKNOWN, plain
from .files.source_table import SourceTable, name_key
from .formats import ALL_CAUSE

OTHER = "other"
# `kcor aggregate` names the column with a cause's deaths by this prefix and the cause.
CAUSE_PREFIX = "Cause:"
COVID_COLUMN = "Dead_COVID"

_CAUSE_COLUMN = re.compile(r"cause\s*:\s*(.*)", re.IGNORECASE | re.DOTALL)

_CODE = r"[a-z]{0,2}\d[a-z\d.]*"
_BOUND = rf"{_CODE}|[a-z]"
_RANGE = re.compile(rf"({_BOUND}) *- *({_BOUND})")
_FATAL = re.compile("death|dead|died|mortality|(?<!non)fatal")
_COVID = re.compile(r"(?:deaths?|dead)?(non)?covid(?:19)?(?:deaths?|mortality)?")


def code_key(code: str) -> str:
    """A code without its dots, case and padding: I64, i64.x and 'I64-' are alike.

    A number gets three digits before its dot, as in ICD-9. So 1 is no prefix of 12.
    """
    digits_first = re.sub(r"^\d+", lambda number: number[0].zfill(3), plain(code).strip())
    return re.sub(r"(?<=\d)x+$", "", re.sub(r"[\W_]", "", digits_first))


def grouped(causes: Iterable[str], groups: Sequence[tuple[str, Sequence[str]]]) -> dict[str, str]:
    """Each cause's group: the first that holds it, or else `other`. Without groups, itself."""
    ranges = [(name, *_bounds(name, code)) for name, codes in groups for code in codes]

    def group(cause: str) -> str:
        key = code_key(cause)
        holders = (name for name, low, high in ranges if _lies_in(key, low, high))
        return next(holders, OTHER) if groups and cause != UNKNOWN else cause

    return {cause: group(cause) for cause in causes}


def causes_of_outcome(outcome: str, groups: dict[str, str]) -> tuple[list[str], str | None]:
    """The causes that count as the outcome, and the name that their group or they have."""

    def named(key: str) -> dict[str, str]:
        by_group = {cause: group for cause, group in groups.items() if code_key(group) == key}
        return by_group or {cause: cause for cause in groups if code_key(cause) == key}

    if found := named(code_key(outcome)):
        return list(found), min(found.values())
    if is_non_covid(outcome) and (found := named(COVID)):
        return [cause for cause in groups if cause not in found], None
    raise KcorError(
        f"--outcome {outcome}: no death has that cause or group. Several codes need a group, like "
        f"--cause-group covid=U07. {suggest(outcome, sort_levels(groups.values())[:30])}"
    )


def doubts(groups: dict[str, str], settings: Settings) -> Iterator[str]:
    """Warnings about the result of `grouped`."""
    causes = sorted(groups)
    for name in (name for name, _ in settings.cause_groups if name not in groups.values()):
        yield (
            f"--cause-group {name} holds no death. A code goes to the first group that has it, "
            f"and the input has codes like {', '.join(causes[:5])}."
        )
    if settings.outcome and UNKNOWN in groups and code_key(settings.outcome) != "allcause":
        fate = "count as non-covid" if is_non_covid(settings.outcome) else "are censored"
        yield f"Some deaths have no cause. Under --outcome {settings.outcome} they {fate}."
    spellings: dict[str, str] = {}
    for cause in () if settings.cause_groups else causes:
        if (other := spellings.setdefault(code_key(cause), cause)) != cause:
            yield (
                f"The causes of death '{other}' and '{cause}' seem to be one code, but are counted "
                "apart. Spell them alike, or join them with --cause-group NAME=CODES."
            )
            return


def _lies_in(key: str, low: str, high: str) -> bool:
    """Only codes have prefixes and ranges: the word covid is neither in C nor in C00-D48."""
    if re.fullmatch(_BOUND, key):
        return low <= key and key[: len(high)] <= high
    return key in (low, high)


def _bounds(name: str, code: str) -> tuple[str, str]:
    """The first and the last prefix. I00-99 is short for I00-I99."""
    low, high = match.groups() if (match := _RANGE.fullmatch(plain(code))) else (code, code)
    if low[0].isalpha() and high[0].isdecimal():
        high = low[0] + high
    low, high = code_key(low), code_key(high)
    if not low or low[: len(high)] > high:
        raise KcorError(
            f"--cause-group {name}: '{code}' is no code, prefix or rising range. "
            "Write it like U07.1, U07 or I00-I99."
        )
    return low, high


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
    ends = match.groups() if (match := _RANGE.fullmatch(plain(cause))) else [cause]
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
