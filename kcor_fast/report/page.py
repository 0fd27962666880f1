"""A document as one self-contained HTML page, or its first section for a notebook."""

from collections.abc import Iterable
from dataclasses import replace
from html import escape
from itertools import count
from pathlib import Path
from string import Template

from ..core import __version__
from .document import (
    Block,
    Bullets,
    Cell,
    Code,
    Document,
    Facts,
    Figure,
    Finding,
    Folded,
    Grid,
    Paragraph,
    Row,
    Section,
    Table,
    Warnings,
)
from .draw.panel import FULL_WIDTH, Chart, Panel
from .draw.svg import Picture, legend_of, picture_of

_TEMPLATES = Path(__file__).parent / "templates"
# The width of a wide panel on a small screen, in points.
_NARROW = 270


def write_page(path: Path, document: Document) -> None:
    markup = _Markup()
    bodies = [(x.title, body) for x in document.sections if (body := markup.blocks(x.blocks, 3))]
    numbered = [(f"section-{n}", escape(title), body) for n, (title, body) in enumerate(bodies, 1)]
    page = Template(_template("page.html")).substitute(
        title=escape(document.title),
        subtitle=escape(document.subtitle),
        styles=_template("page.css"),
        contents=" ".join(f'<a href="#{name}">{title}</a>' for name, title, _ in numbered),
        sections="\n".join(
            '<section id="{}"><h2>{}</h2>\n{}</section>'.format(*x) for x in numbered
        ),
        version=__version__,
    )
    path.write_text(page, "utf-8")


def fragment(document: Document) -> str:
    """The first section with its styles."""
    styles, shown = _template("page.css"), _Markup().blocks(document.opening(), 3)
    return f'<style>{styles}</style><div class="kcor notebook">{shown}</div>'


class _Markup:
    """The HTML of one page's blocks, with all text escaped. `level` is that of the next heading."""

    def __init__(self) -> None:
        self._drawn: dict[str, str] = {}
        # By the panel's id. Holding the panel keeps its id from being used again.
        self._painted: dict[int, tuple[Panel, list[tuple[Picture, str]]]] = {}
        self._numbers = count()

    def blocks(self, blocks: Iterable[Block], level: int) -> str:
        return "\n".join(filter(None, (self._block(block, level) for block in blocks)))

    def _block(self, block: Block, level: int) -> str:
        match block:
            case Paragraph(text, tone):
                return text.strip() and f'<p class="{tone}">{escape(text.strip())}</p>'
            case Bullets(items):
                return f"<ul>{_each('li', items)}</ul>" if items else ""
            case Warnings(items):
                return self.blocks((Paragraph(each, "warning") for each in items), level)
            case Code(lines):
                return _each("pre", ["\n".join(lines)])
            case Facts(facts):
                return f"<dl>{''.join(_fact(*fact) for fact in facts)}</dl>"
            case Table():
                return _table(block) if block.rows else ""
            case Grid():
                return self._grid(block, level)
            case Figure(draw, style):
                charts = [made] if isinstance(made := draw(), Chart) else made
                return "\n".join(self._chart(chart, style) for chart in charts if chart.panels)
            case Folded(title, blocks):
                return _folded(title, self.blocks(blocks, level))
            case Section(title, blocks):
                body = self.blocks(blocks, level + 1)
                return body and f"<section>{_each(f'h{level}', [title])}\n{body}</section>"

    def _chart(self, chart: Chart, style: str) -> str:
        keys = "".join(self._picture(key, "key") for key in legend_of(chart))
        for panel in chart.panels:
            if id(panel) not in self._painted:
                self._painted[id(panel)] = panel, _pictures(chart, panel)
        pictures = (each for panel in chart.panels for each in self._painted[id(panel)][1])
        panels = "".join(self._picture(*each) for each in pictures)
        about = escape(chart.caption)
        if about and style != "folded":
            about = f"<strong>{escape(chart.title)}.</strong> {about}"
        figure = (
            f'<figure><div class="legend">{keys}</div>\n<div class="gallery">{panels}</div>'
            f"{about and f'<figcaption>{about}</figcaption>'}</figure>"
        )
        return _folded(chart.title, figure) if style == "folded" else figure

    def _picture(self, picture: Picture, kind: str) -> str:
        """A picture's HTML. If the page already has the same picture, this refers to it."""
        opening, _, body = picture.svg.removesuffix("</svg>").partition(">")
        if name := self._drawn.get(body):
            body = f'<use href="#{name}"/>'
        else:
            name = self._drawn[body] = f"p{len(self._drawn)}"
            body = f'<g id="{name}">{body}</g>'
        about = f'role="img" aria-label="{escape(picture.description)}"'
        return f'<div class="picture {kind}" {about}>{opening}>{body}</svg></div>'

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


def _pictures(chart: Chart, panel: Panel) -> list[tuple[Picture, str]]:
    """Each with its class. A wide panel would shrink too far on a phone, so it has a twin."""
    if panel.is_diagram or panel.size[0] < FULL_WIDTH:
        return [(picture_of(chart, panel), "diagram" if panel.is_diagram else "panel")]
    narrow = replace(panel, size=(_NARROW, 130), columns=(), x=panel.x.sparser())
    return [(picture_of(chart, panel), "wide"), (picture_of(chart, narrow), "narrow")]


def _folded(title: str, body: str) -> str:
    return body and f"<details>{_each('summary', [title])}{body}</details>"


def _table(table: Table) -> str:
    columns = range(len(table.header))
    classes = [' class="number"' if column in table.numeric else "" for column in columns]

    def body(row: Row) -> str:
        cells = [escape(cell) for cell in row.cells]
        if len(cells) < len(classes):
            return f'<tbody><tr><th colspan="{len(classes)}">{cells[0]}</th></tr></tbody>\n'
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


def _fact(name: str, value: str | Finding) -> str:
    if isinstance(value, str):
        shown = escape(value)
    else:
        shown = f"{_each('strong', value[:1])} {_each('span', value[1:])}"
    return f"<dt>{escape(name)}</dt><dd>{shown}</dd>"


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _template(name: str) -> str:
    return (_TEMPLATES / name).read_text("utf-8")
