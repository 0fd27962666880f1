"""One self-contained HTML page, from sections of plain blocks. All text is escaped.

table = Table(["Stratum", "KCOR"], [Row(["all", ratio_text(1.07)])], numeric=[1])
sections = [Section("Results", [Paragraph("In week 52."), table, picture]), LIMITS]
write_page(folder / "report.html", "Title", "A line under it", sections)
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ...core.version import __version__

if TYPE_CHECKING:
    import jinja2

Tone = Literal["plain", "muted", "warning", "strong"]

_TEMPLATES = Path(__file__).parent / "templates"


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
    """A figure from `style.svg_of`. `description` is read out in its place; `caption` shows."""

    svg: str
    description: str
    caption: str | None = None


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


PageElement = Paragraph | Bullets | Facts | Table | Picture | Gallery | Grid | Folded | Section

LIMITS = Section(
    "What KCOR cannot tell",
    [
        Paragraph(
            "KCOR describes how the mortality of fixed cohorts differs. It does not say why, and "
            "no number on this page is the effect of a treatment. Passing every check does not "
            "remove these limits."
        ),
        Bullets(
            [
                "Frailty is inferred from the shape of a hazard. The same shape could come from "
                "identical people whose risk changes over time.",
                "If one cohort starts healthier and that advantage wears off over months, the "
                "anchored curve rises although nothing acts on mortality. Skipping the first weeks "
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


def write_page(path: Path, title: str, subtitle: str, sections: Sequence[Section]) -> None:
    """Write the page. End `sections` with `LIMITS`."""
    path.write_text(_render("page.html", title=title, subtitle=subtitle, blocks=sections), "utf-8")


def fragment(blocks: Sequence[PageElement]) -> str:
    """The blocks with their styles, for a notebook."""
    return _render("fragment.html", blocks=blocks)


def ratio_text(value: float | None, lower: float | None = None, upper: float | None = None) -> str:
    """`1.081 [1.030, 1.130]`, without the interval if there is none, or a dash."""
    if value is None or value != value:
        return "–"
    text = f"{value:.3f}" if 0.01 <= value < 1000 else f"{value:.3g}"
    if lower is None or upper is None:
        return text
    return f"{text} [{ratio_text(lower)}, {ratio_text(upper)}]"


def _render(template: str, **content: object) -> str:
    drawn: dict[str, str] = {}

    def once(svg: str) -> str:
        """A picture that the page already holds is referred to, and not repeated."""
        opening, _, body = svg.rstrip().removesuffix("</svg>").partition(">")
        if body in drawn:
            return f'{opening}><use href="#{drawn[body]}"/></svg>'
        drawn[body] = f"p{len(drawn)}"
        return f'{opening}><g id="{drawn[body]}">{body}</g></svg>'

    page = _environment().get_template(template)
    return page.render(version=__version__, once=once, numbers=count(), **content)


@cache
def _environment() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["next"] = next
    return environment
