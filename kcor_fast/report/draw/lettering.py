"""The size of text, estimated without a font, so that a layout needs no drawing library."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufffe\uffff]")
# In ems of DejaVu Sans, which is wider than most fonts that a browser would take in its place.
_CLASSES = {
    0.32: " ',./:;IJ\\fijl|",
    0.41: "!()-[]rt",
    0.54: '"*?_`csz',
    0.78: "ABCDGHKNOQRUVXZ&",
    0.86: "#+<=>M^w~−×",
    1.0: "%@Wm…",
}
_WIDTHS = {letter: width for width, letters in _CLASSES.items() for letter in letters}
_USUAL_WIDTH, _BOLD_WIDTH = 0.64, 1.14


class Font(NamedTuple):
    size: float
    weight: str = "normal"


SMALL, BOLD, HEADING = Font(7.5), Font(8.5, "bold"), Font(11, "bold")


def printable(text: str) -> str:
    """The text without line breaks, direction marks and a terminal's control characters."""
    return _UNPRINTABLE.sub(" ", text)


@lru_cache(4096)
def width_of(text: str, font: Font = SMALL) -> float:
    """The estimated width of the text, in points."""
    ems = sum(
        1.0 if unicodedata.east_asian_width(letter) in "WF" else _WIDTHS.get(letter, _USUAL_WIDTH)
        for letter in text
    )
    return ems * font.size * (_BOLD_WIDTH if font.weight == "bold" else 1)


def fitted(text: str, room: float, font: Font = SMALL) -> str:
    """Shorten the text in its middle until it fits. Strata's names may differ at either end."""
    kept, shown = len(text) // 2, text
    while kept > 1 and (width := width_of(shown, font)) > room:
        kept = max(min(int(kept * room / width), kept - 1), 1)
        shown = f"{text[:kept]}…{text[-kept:]}"
    return shown


def broken(text: str, room: float, font: Font = SMALL) -> list[str]:
    """The text on up to three lines. Only what does not fit then is shortened."""
    lines: list[str] = []
    for word in text.split():
        if lines and (len(lines) == 3 or width_of(f"{lines[-1]} {word}", font) <= room):
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return [fitted(line, room, font) for line in lines]
