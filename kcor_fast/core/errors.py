"""The error that bad input raises, and helpers for writing its message."""

import json
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class KcorError(Exception):
    """Bad input or settings. The message names the place, the cause and the remedy.

    In Python, the remedy names keywords. Warnings are stored with a result, so they name flags.

    Example:
        >>> try:
        ...     kcor.Settings(metod="mle")
        ... except kcor.KcorError as error:
        ...     print(error)
        unknown setting 'metod'. Did you mean 'method'?
    """

    _names_flags = False

    def __str__(self) -> str:
        if self._names_flags:
            return as_written(self)
        return with_keywords(as_written(self))


def as_written(error: KcorError) -> str:
    """The message with its flags, for text that is stored, or that leaves a worker's process."""
    return Exception.__str__(error)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within it, errors advise the command's flags. Otherwise they advise Python's keywords."""
    before, KcorError._names_flags = KcorError._names_flags, True
    try:
        yield
    finally:
        KcorError._names_flags = before


OUT_OF_MEMORY = (
    "The memory ran out. Allow more of it, or need less: fewer --jobs, one --enroll at a time, a "
    "wider --band, or fewer --by columns. Count a large registry first, with `kcor aggregate`."
)
# What the system, the loader and the starting of a thread say when no memory is left.
_NO_MEMORY = re.compile(
    "cannot allocate|memory allocation|out of memory|failed to map segment|can't start new thread"
    "|(failed to|could not|can't) spawn",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries and readers wrap the first error in their own, so its causes count too."""
    if error is None or isinstance(error, SystemExit | KeyboardInterrupt):
        return False
    says_so = not isinstance(error, KcorError) and _NO_MEMORY.search(str(error))
    return bool(says_so) or isinstance(error, MemoryError) or is_out_of_memory(error.__context__)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the most similar choice, or lists all if none is similar."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."


def listed(names: Sequence[str], most: int) -> str:
    """The first names with commas between them, and a count of the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


# Each of these flags adds one item to a keyword in the plural.
_SINGULAR = re.compile("cause-group|column|event-code|level-name|pair|quiet-window|real-date")
_MAPPINGS = ("cause_groups", "columns", "level_names")
# Their commands have no function in Python.
_COMMAND_ONLY = "effect|figures|layout|min-count"
# Any other plain word after a flag belongs to the sentence.
_CHOICE = r"(?:auto|bootstrap|comma|day|delta|dmy|mdy|mle|month|none|point|week)\b"

_FLAG = rf"--(?!{_COMMAND_ONLY})[a-z][a-z-]*[a-z]\b"
_WORD = r"""(?:(?:'[^'\n]*'|"'")+|(?!--)\S*[^\s.,;:)])"""
_VALUE = rf"(?:=|(?<=add --missing) | (?={_CHOICE}|(?![a-z]+[.,;:)]*(?:\s|$)|\())){_WORD}"
_ADVICE = re.compile(
    r"(?<!\w)'[^'\n]*'(?!\w)|`[^`\n]*`"  # a user's text, or a whole command: both stay
    rf"|(?<![^\s(])(?P<flags>{_FLAG}{_VALUE}(?: {_FLAG}[ =]{_WORD})*)(?: or (?P<other>{_CHOICE}))?"
    rf"|(?<![^\s(])(?P<flag>{_FLAG})"
)


def with_keywords(message: str) -> str:
    """Messages are written once, with flags. In Python, `--end 2022-10` reads `end="2022-10"`."""
    return _ADVICE.sub(_reworded, message)


def keyword_of(flag: str) -> str:
    name = flag.removeprefix("--")
    return name.replace("-", "_") + ("s" if _SINGULAR.fullmatch(name) else "")


def _reworded(match: re.Match[str]) -> str:
    if match["flag"]:
        return f"`{keyword_of(match['flag'])}`"
    if not match["flags"]:
        return match[0]
    given: dict[str, list[str]] = {}
    for flag, word in re.findall(rf"({_FLAG})[ =]({_WORD})", match["flags"]):
        keyword, value = keyword_of(flag), _unquoted(word)
        if keyword == "set":
            keyword, _, value = value.partition("=")
        given.setdefault(keyword, []).append(value)
    arguments = ", ".join(f"{name}={_literal(name, values)}" for name, values in given.items())
    return f'{arguments} or "{match["other"]}"' if match["other"] else arguments


def _unquoted(word: str) -> str:
    return shlex.split(word)[0] if re.fullmatch(r"""(?:'[^']*'|"'")+""", word) else word


def _literal(keyword: str, values: list[str]) -> str:
    if keyword in _MAPPINGS:
        return json.dumps(dict(each.partition("=")[::2] for each in values), ensure_ascii=False)
    if values in (["true"], ["false"]):
        return values[0].title()
    return json.dumps(values if len(values) > 1 else values[0], ensure_ascii=False)
