"""One self-contained HTML page, from sections of plain blocks. All text is escaped.

table = Table(["Stratum", "KCOR"], [Row(["all", ratio_text(1.07)])], numeric=[1])
sections = [Section("Results", [Paragraph("In week 52."), table, gallery]), LIMITS]
write_page(folder / "report.html", "Title", "A line under it", sections)
"""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import count
from pathlib import Path
from string import Template

from ...core.version import __version__
from ..text.blocks import (
    Bullets,
    Cell,
    Facts,
    Folded,
    Gallery,
    Grid,
    PageElement,
    Paragraph,
    Picture,
    Row,
    Section,
    Table,
)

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
