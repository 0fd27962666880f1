"""The error that bad input raises, and helpers for writing its message."""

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
        from .keywords import with_keywords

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
