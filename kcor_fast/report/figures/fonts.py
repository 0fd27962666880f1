"""Finding installed fonts for the letters that matplotlib's own font lacks."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib.font_manager import FontEntry, findSystemFonts, fontManager, get_font

from .lettering import printable

OWN_FAMILY = "DejaVu Sans"


def families_for(text: str) -> list[str]:
    """The families to fall back through, for as much of the text as can be drawn."""
    found = (_family_with(letter) for letter in printable(text) if not letter.isascii())
    return list(dict.fromkeys([OWN_FAMILY, *filter(None, found)]))


def warn_of_missing_letters(text: str) -> None:
    missing = [x for x in sorted(set(printable(text))) if not x.isascii() and not _family_with(x)]
    if missing:
        logging.getLogger(__name__).warning(
            "Warning: no installed font has the letters %s of some labels. Install one, such as "
            "Noto Sans, or save the figures as svg.",
            " ".join(missing[:5]),
        )


@cache
def _family_with(letter: str) -> str | None:
    for entry in _installed():
        with suppress(OSError, RuntimeError):  # the font was removed, or cannot be read
            if get_font(entry.fname).get_char_index(ord(letter)):
                return entry.name
    return None


def _installed() -> Iterator[FontEntry]:
    yield from _by_preference(fontManager.ttflist)
    yield from _unlisted()


@cache
def _unlisted() -> list[FontEntry]:
    """The fonts that were installed after matplotlib made its list."""
    listed = len(fontManager.ttflist)
    for path in sorted(set(findSystemFonts()) - {entry.fname for entry in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    return _by_preference(fontManager.ttflist[listed:])


def _by_preference(entries: list[FontEntry]) -> list[FontEntry]:
    # A last-resort font has every letter, but only as a box.
    upright = (x for x in entries if x.style == "normal" and "LastResort" not in x.fname)
    return sorted(upright, key=lambda x: (x.name != OWN_FAMILY, "Sans" not in x.name, x.name))
