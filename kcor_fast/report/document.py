"""What a command reports, as plain blocks. `text` and `page` render them.

The terminal and a notebook show a document's first section, `--verbose` all of it, and the page
all of it with its figures.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from .draw.panel import Chart

Tone = Literal["plain", "muted", "warning", "strong"]


@dataclass(frozen=True)
class Paragraph:
    """A paragraph with the tone `warning` is shown in a box."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Warnings:
    """The terminal leaves these out, since a command prints its warnings as they arise."""

    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    """Lines to paste, which are never wrapped."""

    lines: Sequence[str]


class Finding(NamedTuple):
    """A value that stands out, and what it means."""

    value: str
    meaning: str


@dataclass(frozen=True)
class Facts:
    """Names with their values."""

    items: Sequence[tuple[str, str | Finding]]


@dataclass(frozen=True)
class Row:
    """`note` goes on a line of its own under the cells. Tone `warning` sets the row apart.

    `link` is a relative address, for the first cell. A row of one cell heads the rows below it.
    """

    cells: Sequence[str]
    tone: Tone = "plain"
    note: str | None = None
    link: str | None = None


@dataclass(frozen=True)
class Table:
    """`numeric` has the positions of the columns that are aligned to the right."""

    header: Sequence[str]
    rows: Sequence[Row]
    numeric: Collection[int] = ()


@dataclass(frozen=True)
class Figure:
    """Charts with their captions. Only a page calls `draw`, and it skips those without panels.

    Panels flow into as many columns as fit. A folded chart opens by a click on its title.
    """

    draw: Callable[[], "Chart | Sequence[Chart]"]
    style: Literal["open", "folded"] = "open"


@dataclass(frozen=True)
class Cell:
    """A click on it opens `detail`, under `title`."""

    text: str
    title: str = ""
    detail: Sequence["Block"] = ()


@dataclass(frozen=True)
class Grid:
    """Narrow columns under upright headings. Each row is a name and its cells."""

    header: Sequence[str]
    rows: Sequence[tuple[str, Sequence[Cell]]]


@dataclass(frozen=True)
class Folded:
    """Blocks that a click opens."""

    title: str
    blocks: Iterable["Block"]


@dataclass(frozen=True)
class Section:
    """A heading and its blocks. Sections may nest; the outermost make the page's contents."""

    title: str
    blocks: Iterable["Block"]


Block = Paragraph | Bullets | Warnings | Code | Facts | Table | Figure | Grid | Folded | Section


@dataclass(frozen=True)
class Document:
    """Sections and blocks may be generators, so that only what is shown is computed.

    A document is therefore rendered once. Whatever has no content is left out.
    """

    title: str
    subtitle: str
    sections: Iterable[Section]

    def opening(self) -> Iterable[Block]:
        return next(iter(self.sections)).blocks


LIMITS = Section(
    "What KCOR cannot tell",
    [
        Paragraph(
            "KCOR describes how the mortality of fixed cohorts differs. It does not say why, and "
            "no number here is the effect of a treatment. These limits remain when every check "
            "passes."
        ),
        Bullets(
            [
                "Frailty is inferred from the shape of a hazard. The same shape could come from "
                "identical people whose risk changes over time.",
                "If one cohort starts healthier and that advantage fades over months, KCOR moves "
                "although nothing affects mortality. Skipping the first weeks removes only "
                "selection that fades within days. The estimate “if selection fades” removes "
                "slower selection, but also any real effect that builds up and lasts.",
                "KCOR is set to 1 in the first weeks (the anchor). This removes any difference "
                "that is constant from the start, real or not. Read the unanchored ratio too.",
                "People stay in their cohort after a later dose, so the cohorts' exposure becomes "
                "more alike. Excluding those people would select on future events.",
                "A wave correction is assumed, not estimated, and it changes the result.",
            ]
        ),
    ],
)

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufffe\uffff]")
UNDETERMINED = "undetermined"
# Limits that lie further apart than this factor say nothing about the size of a ratio.
_WIDEST_INTERVAL = 100
WHAT_IS_UNDETERMINED = (
    f"Undetermined: the confidence limits are more than {_WIDEST_INTERVAL}-fold apart. "
    "The CSV tables have the numbers."
)


def number_text(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def share_text(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(share * 100 + 1e-9)}%"


def is_undetermined(lower: float | None, upper: float | None) -> bool:
    return lower is not None and upper is not None and upper > _WIDEST_INTERVAL * lower


def ratio_text(
    value: float | None, lower: float | None = None, upper: float | None = None, decimals: int = 2
) -> str:
    """Like `1.08 [1.03, 1.13]`. A dash if there is no value, which may be None or NaN."""
    if value is None or value != value:
        return "–"
    if is_undetermined(lower, upper):
        return UNDETERMINED
    limits = _limits(lower, upper, decimals)
    return _ratio(value, decimals) + (f" [{', '.join(limits)}]" if limits else "")


def range_text(lower: float | None, upper: float | None) -> str:
    return " to ".join(_limits(lower, upper, 2)) or "–"


def _limits(lower: float | None, upper: float | None, decimals: int) -> list[str]:
    """A limit that excludes 1 gets the digits that it takes to show that."""
    if lower is None or upper is None or lower != lower or upper != upper:
        return []
    nearest, digits = max(lower, min(upper, 1)), decimals
    while nearest != 1 and round(nearest, digits) == 1 and digits < 4:
        digits += 1
    return [_ratio(each, digits if each == nearest else decimals) for each in (lower, upper)]


def _ratio(value: float, decimals: int) -> str:
    if 0.1 <= value < 10:
        return f"{value:.{decimals}f}"
    return f"{value:.3g}" if 10 <= value < 999 else f"{value:.2g}"


def cut_text(some: int, every: int, things: str, file: str) -> str:
    """What a table or a figure leaves out. Empty if it has everything."""
    return f"Shown: {some:,} of {every:,} {things}; {file} has all." * (some < every)


def capitalised(text: str) -> str:
    """A name such as mRNA stays as it is."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].islower() else text


def sentence(text: str) -> str:
    """With a capital letter and a full stop."""
    return f"{capitalised(text).removesuffix('.')}."


def printable(text: str) -> str:
    """The text without line breaks, direction marks and a terminal's control characters."""
    return _UNPRINTABLE.sub(" ", text)
