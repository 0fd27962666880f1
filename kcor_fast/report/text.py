"""A document as lines of text, for the terminal and for `print`."""

import codecs
import re
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

from .document import (
    Block,
    Bullets,
    Code,
    Document,
    Facts,
    Figure,
    Finding,
    Folded,
    Grid,
    Paragraph,
    Section,
    Table,
    Warnings,
    printable,
)

WIDTH = 100
# The error handler for an output whose encoding lacks a character.
SPELL_OUT = "kcor-spell-out"

_SHORTEST_LABEL, _LONGEST_NAME = 12, 24
_INSIDE_AN_INTERVAL = re.compile(r"(?<=\d) (?=\[\d)|(?<=\d,) (?=[\d.]+\])")
_SIGNS = {"–": "-", "−": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "′": "'"}
_SIGNS |= dict.fromkeys("“”", '"')


def _ascii_form(character: str) -> str:
    """An ASCII form: θ becomes theta, and ň becomes n. Any other character is escaped."""
    if greek := re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, "")):
        return greek[1].capitalize() if character.isupper() else greek[1].lower()
    parts = unicodedata.normalize("NFKD", character)
    plain = "".join(_SIGNS.get(each, each) for each in parts if not unicodedata.combining(each))
    return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_ascii_form, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def _as_shown(text: str) -> str:
    """The text as the terminal will get it, so that its width can be measured."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, SPELL_OUT).decode(encoding)


def document_lines(document: Document, verbose: bool = False) -> list[str]:
    """The first section, or all of them."""
    return _joined(document.sections if verbose else document.opening(), 0)


def _joined(blocks: Iterable[Block], depth: int) -> list[str]:
    """An empty line parts the blocks, but a note or a list stays with what it follows."""
    lines: list[str] = []
    is_headed = False
    for block in blocks:
        tone = block.tone if isinstance(block, Paragraph) else None
        if own := _lines(block, depth):
            stays = is_headed or tone == "muted" or isinstance(block, Bullets | Code)
            lines += own if stays or not lines else ["", *own]
            is_headed = tone == "strong" or (is_headed and tone == "muted")
    return lines


def _lines(block: Block, depth: int) -> list[str]:
    match block:
        case Paragraph(text):
            return wrapped(text.strip())
        case Bullets(items):
            return [line for item in items for line in wrapped(item, "  ", "    ")]
        case Code(lines):
            return [f"  {line}" for line in lines]
        case Facts(facts):
            return _fact_lines(facts)
        case Table():
            return table_lines(block) if block.rows else []
        case Grid(_, rows):
            opened = (cell for _, cells in rows for cell in cells if cell.detail)
            return _joined((Folded(cell.title, cell.detail) for cell in opened), depth)
        case Section(title, blocks) | Folded(title, blocks):
            heading, body = wrapped(title), _joined(blocks, depth + 1)
            rule = "=-"[depth > 0] * widest(heading) if isinstance(block, Section) else ""
            return body and [*heading, rule, *body]
        case Figure() | Warnings():
            return []


def _fact_lines(facts: Sequence[tuple[str, str | Finding]]) -> list[str]:
    room = min(widest(_as_shown(name) for name, _ in facts), _LONGEST_NAME) + 2
    values = widest(_as_shown(x.value) for _, x in facts if isinstance(x, Finding)) + 2
    lines: list[str] = []
    for name, text in facts:
        first = _as_shown(name).ljust(room)
        if len(first.rstrip()) > _LONGEST_NAME:
            lines, first = [*lines, *wrapped(name)], " " * room
        if isinstance(text, Finding):
            first, text = first + _as_shown(text.value).ljust(values), text.meaning
        lines += wrapped(text, first, " " * len(first))
    return lines


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """Wrap text. `first` and `rest` are indents. A value and its interval stay on one line."""
    text, room = _INSIDE_AN_INTERVAL.sub("\0", _as_shown(text)), _line_width()
    # textwrap counts characters, but some, such as Chinese ones, are two columns wide.
    for width in range(room, 0, -4):
        lines = textwrap.wrap(
            text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
        )
        lines = [line.replace("\0", " ") for line in lines]
        if widest(lines) <= room:
            break
    return lines


def packed(items: Iterable[str], separator: str) -> list[str]:
    """As many whole items on each line as fit."""
    lines: list[str] = []
    for item in items:
        if lines and cell_len(joined := lines[-1] + separator + _as_shown(item)) <= _line_width():
            lines[-1] = joined
        else:
            lines += wrapped(item, rest="  ")
    return lines


def widest(lines: Iterable[str]) -> int:
    return max(map(cell_len, lines), default=0)


def table_lines(table: Table) -> list[str]:
    """In a table that is too wide, long labels are shortened as long as they stay distinct.

    If that is not enough, a long first cell gets a line of its own.
    """
    rows = [list(map(_as_shown, cells)) for cells in (table.header, *(x.cells for x in table.rows))]
    full = [cells for cells in rows if len(cells) == len(table.header)]
    widths = [widest(column) for column in zip(*full, strict=True)]
    labels = {x: {cells[x] for cells in full} for x in range(min(table.numeric, default=0))}
    while labels and sum(widths) + 2 * (len(widths) - 1) > WIDTH:
        longest = max(labels, key=widths.__getitem__)
        if widths[longest] > _SHORTEST_LABEL and _stay_distinct(
            labels[longest], widths[longest] - 1
        ):
            widths[longest] -= 1
        else:
            del labels[longest]
    excess = sum(widths) + 2 * (len(widths) - 1) - WIDTH
    is_split = 0 < excess < widths[0] - _SHORTEST_LABEL
    widths[0] -= excess * is_split
    lines = []
    for cells, note in zip(rows, [None, *(row.note for row in table.rows)], strict=True):
        if len(cells) < len(widths):
            lines += wrapped(f"{cells[0]}:")
            continue
        if is_split and cell_len(cells[0]) > widths[0]:
            lines, cells = [*lines, *wrapped(cells[0])], ["", *cells[1:]]
        padded = (
            _padded(cell, width, index in table.numeric)
            for index, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        lines += ["  ".join(padded).rstrip(), *wrapped(note or "", "    ", "    ")]
    return lines


def shortened(text: str, width: int) -> str:
    if cell_len(text) > width:
        text = text.replace(" : ", ":")
    kept, shown = min(len(text), width) // 2, text
    while cell_len(shown) > width:
        shown, kept = f"{text[:kept]}…{text[len(text) - kept :]}", kept - 1
    return shown


def _stay_distinct(labels: set[str], width: int) -> bool:
    return len({shortened(label, width) for label in labels}) == len(labels)


def _padded(text: str, width: int, on_the_left: bool) -> str:
    text = shortened(text, width)
    padding = " " * (width - cell_len(text))
    return padding + text if on_the_left else text + padding


def _line_width() -> int:
    """The terminal's width, within limits. Output to a file or a pipe has a fixed width."""
    columns = shutil.get_terminal_size((WIDTH, 24)).columns if sys.stdout.isatty() else WIDTH
    return min(max(columns, 60), WIDTH)
