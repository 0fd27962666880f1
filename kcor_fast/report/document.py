"""A document as plain blocks, and the self-contained HTML page that shows it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import count
from pathlib import Path
from string import Template
from typing import Literal

from ..core.version import __version__

# Paragraphs, tables and pictures as plain data, for a page or for the terminal.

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
class Facts:
    """Names with their values. A list of texts is shown on a line each."""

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
    """A drawing from `figures.svg`. Screen readers get `description`."""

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
    value: float | None, lower: float | None = None, upper: float | None = None, decimals: int = 3
) -> str:
    """Like `1.081 [1.030, 1.130]`. A dash if there is no value, which may be None or NaN."""
    if value is None or value != value:
        return "–"
    if is_undetermined(lower, upper):
        return UNDETERMINED
    if 0.01 <= value < 10:
        text = f"{value:.{decimals}f}"
    elif 10 <= value < 10 ** (decimals + 1) - 1:
        text = f"{value:.{decimals + 1}g}"
    else:
        text = f"{value:.2g}"
    limits = [ratio_text(each, decimals=decimals) for each in (lower, upper) if each is not None]
    return text if len(limits) < 2 or "–" in limits else f"{text} [{', '.join(limits)}]"


def sentence(text: str) -> str:
    """With a capital letter and a full stop."""
    return f"{text[0].upper()}{text[1:].removesuffix('.')}."


# One self-contained HTML page, from sections of plain blocks. All text is escaped.
#
# table = Table(["Stratum", "KCOR"], [Row(["all", ratio_text(1.07)])], numeric=[1])
# sections = [Section("Results", [Paragraph("In week 52."), table, gallery]), LIMITS]
# write_page(folder / "report.html", "Title", "A line under it", sections)

_TEMPLATES = Path(__file__).parent / "templates"


def write_page(path: Path, title: str, subtitle: str, sections: Sequence[Section]) -> None:
    """Write the page. End `sections` with `LIMITS`."""
    markup, numbered = _Markup(), list(enumerate(sections, 1))
    page = Template(_template("page.html")).substitute(
        title=escape(title),
        subtitle=escape(subtitle),
        styles=_template("page.css"),
        contents=" ".join(f'<a href="#section-{n}">{escape(x.title)}</a>' for n, x in numbered),
        sections="\n".join(markup.section(x, 2, f' id="section-{n}"') for n, x in numbered),
        version=__version__,
    )
    path.write_text(page, "utf-8")


def fragment(blocks: Sequence[PageElement]) -> str:
    """The blocks with their styles, for a notebook."""
    styles, shown = _template("page.css"), _Markup().blocks(blocks, 3)
    return f'<style>{styles}</style><div class="kcor" style="padding: 0.5rem">{shown}</div>'


class _Markup:
    """The HTML of one page's blocks. `level` is that of the next heading."""

    def __init__(self) -> None:
        self._drawn: dict[str, str] = {}
        self._numbers = count()

    def blocks(self, blocks: Sequence[PageElement], level: int) -> str:
        return "\n".join([self._block(block, level) for block in blocks])

    def section(self, section: Section, level: int, attributes: str = "") -> str:
        heading = _each(f"h{level}", [section.title])
        return f"<section{attributes}>{heading}\n{self.blocks(section.blocks, level + 1)}</section>"

    def _block(self, block: PageElement, level: int) -> str:
        match block:
            case Paragraph(text, tone):
                return f'<p class="{tone}">{escape(text)}</p>'
            case Bullets(items):
                return f"<ul>{_each('li', items)}</ul>"
            case Facts(facts):
                return f"<dl>{''.join(_fact(*fact) for fact in facts)}</dl>"
            case Table():
                return _table(block)
            case Grid():
                return self._grid(block, level)
            case Gallery(pictures, legend, large):
                keys, panels = ("".join(map(self._picture, each)) for each in (legend, pictures))
                kind = "gallery large" if large else "gallery"
                return f'<div class="legend">{keys}</div>\n<div class="{kind}">{panels}</div>'
            case Folded(title, blocks):
                return f"<details>{_each('summary', [title])}{self.blocks(blocks, level)}</details>"
            case Section():
                return self.section(block, level)

    def _picture(self, picture: Picture) -> str:
        """A picture's HTML. If the page already has the same picture, this refers to it."""
        opening, _, body = picture.svg.removesuffix("</svg>").partition(">")
        if name := self._drawn.get(body):
            body = f'<use href="#{name}"/>'
        else:
            name = self._drawn[body] = f"p{len(self._drawn)}"
            body = f'<g id="{name}">{body}</g>'
        about = f'role="img" aria-label="{escape(picture.description)}"'
        return f'<div class="picture" {about}>{opening}>{body}</svg></div>'

    def _grid(self, grid: Grid, level: int) -> str:
        """The details are popovers, which need no script."""
        details = []

        def shown(cell: Cell) -> str:
            if not cell.detail:
                return f"<td>{escape(cell.text)}</td>"
            name, title = f"d{next(self._numbers)}", escape(cell.title)
            button = f'<button popovertarget="{name}"'
            details.append(
                f'<div popover id="{name}">{button}>Close</button><p class="strong">{title}</p>'
                f"{self.blocks(cell.detail, level)}</div>\n"
            )
            return f'<td>{button} aria-label="{title}">{escape(cell.text)}</button></td>'

        header = "".join(f'<th scope="col"><span>{escape(x)}</span></th>' for x in grid.header)
        rows = "".join(
            f'<tr><th scope="row">{escape(name)}</th>{"".join(map(shown, cells))}</tr>\n'
            for name, cells in grid.rows
        )
        table = f'<table class="grid"><thead><tr>{header}</tr></thead>\n{rows}</table>'
        return f'<div class="scroll">{table}</div>\n{"".join(details)}'


def _table(table: Table) -> str:
    columns = range(len(table.header))
    classes = [' class="number"' if column in table.numeric else "" for column in columns]

    def body(row: Row) -> str:
        cells = [escape(cell) for cell in row.cells]
        if row.link:
            cells[0] = f'<a href="{escape(row.link)}">{cells[0]}</a>'
        lines = ["".join(map("<td{}>{}</td>".format, classes, cells))]
        if row.note:
            note = _each("div", [row.note])
            lines.append(f'<td class="note" colspan="{len(classes)}">{note}</td>')
        return f'<tbody class="{row.tone}"><tr>{"</tr><tr>".join(lines)}</tr></tbody>\n'

    header = "".join(map('<th scope="col"{}>{}</th>'.format, classes, map(escape, table.header)))
    bodies = "".join(map(body, table.rows))
    return f'<div class="scroll"><table><thead><tr>{header}</tr></thead>\n{bodies}</table></div>'


def _fact(name: str, value: str | list[str]) -> str:
    shown = escape(value) if isinstance(value, str) else _each("div", value)
    return f"<dt>{escape(name)}</dt><dd>{shown}</dd>"


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _template(name: str) -> str:
    return (_TEMPLATES / name).read_text("utf-8")
