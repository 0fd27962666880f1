"""Paragraphs, tables and pictures as plain data, for a page or for the terminal."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

Tone = Literal["plain", "muted", "warning", "strong"]


@dataclass(frozen=True)
class Paragraph:
    """Tone `warning` puts it in a box."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Facts:
    """Names with their values. A list gets a line for each of its texts."""

    items: Sequence[tuple[str, str | list[str]]]


@dataclass(frozen=True)
class Row:
    """`note` goes on a line of its own under the cells. Tone `warning` sets the row apart.

    `link` is a relative address, for the first cell.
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
class Picture:
    """A drawing from `figures.svg`. `description` is read out in its place."""

    svg: str
    description: str


@dataclass(frozen=True)
class Gallery:
    """Small pictures that flow into as many columns as fit, under an optional legend."""

    pictures: Sequence[Picture]
    legend: Sequence[Picture] = ()
    large: bool = False


@dataclass(frozen=True)
class Cell:
    """A click on it opens `detail`, under `title`."""

    text: str
    title: str = ""
    detail: Sequence["PageElement"] = ()


@dataclass(frozen=True)
class Grid:
    """Narrow columns under upright headings. Each row is a name and its cells."""

    header: Sequence[str]
    rows: Sequence[tuple[str, Sequence[Cell]]]


@dataclass(frozen=True)
class Folded:
    """Blocks that a click opens."""

    title: str
    blocks: Sequence["PageElement"]


@dataclass(frozen=True)
class Section:
    """A heading and its blocks. Sections may nest; the outermost make the page's contents."""

    title: str
    blocks: Sequence["PageElement"]


PageElement = Paragraph | Bullets | Facts | Table | Gallery | Grid | Folded | Section

LIMITS = Section(
    "What KCOR cannot tell",
    [
        Paragraph(
            "KCOR describes how the mortality of fixed cohorts differs. It does not say why, and "
            "no number here is the effect of a treatment. Passing every check does not "
            "remove these limits."
        ),
        Bullets(
            [
                "Frailty is inferred from the shape of a hazard. The same shape could come from "
                "identical people whose risk changes over time.",
                "If one cohort starts healthier and that advantage wears off over months, the "
                "anchored curve moves although nothing acts on mortality. Skipping the first weeks "
                "removes only selection that is gone within days. The reading if selection "
                "fades removes the slow kind, and with it any real difference that grows and "
                "lasts: the data cannot tell the two apart.",
                "Anchoring divides out any difference that is constant from the start, real or "
                "not. Read the unanchored ratio beside KCOR.",
                "People stay in their cohort after a later dose, so the cohorts grow alike in "
                "exposure. Leaving those people out would pick members by what happens later.",
                "A wave correction is assumed, not estimated, and it moves the ratio.",
            ]
        ),
    ],
)


def number_text(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def share_text(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(share * 100 + 1e-9)}%"


def ratio_text(value: float | None, lower: float | None = None, upper: float | None = None) -> str:
    """`1.081 [1.030, 1.130]`, without the interval if there is none, or a dash."""
    if value is None or value != value:
        return "–"
    text = format(value, ".3f" if 0.01 <= value < 10 else ".4g" if 10 <= value < 9999 else ".2g")
    if lower is None or upper is None:
        return text
    return f"{text} [{ratio_text(lower)}, {ratio_text(upper)}]"
