"""The error that bad input raises, and helpers for writing its message."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class KcorError(Exception):
    """Bad input or settings. The message names the place, the cause and the remedy.

    Example:
        >>> try:
        ...     kcor.Settings(metod="mle")
        ... except kcor.KcorError as error:
        ...     print(error)
        unknown setting 'metod'. Did you mean 'method'?
    """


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
