"""Codes of causes of death, and the groups that `--cause-group` makes of them."""

import re
from collections.abc import Iterable, Iterator, Sequence

from ..cohorts.table import COVID, sort_levels
from ..core.errors import KcorError, suggest
from ..settings import Settings
from ..settings.model import is_non_covid
from .cells.columns import UNKNOWN, plain

OTHER = "other"

_CODE = r"[a-z]{0,2}\d[a-z\d.]*"
_BOUND = rf"{_CODE}|[a-z]"
_RANGE = re.compile(rf"({_BOUND}) *- *({_BOUND})")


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
