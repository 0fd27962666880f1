"""A page's tables and paragraphs, as lines for the terminal."""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich.cells import cell_len

from ..report.figures.lettering import printable

if TYPE_CHECKING:
    from ..report.text.blocks import Table

WIDTH = 100

_SHORTEST_LABEL = 12
_INSIDE_AN_INTERVAL = re.compile(r"(?<=\d) (?=\[\d)|(?<=\d,) (?=[\d.]+\])")


def show_lines(lines: Iterable[str]) -> None:
    print("".join(f"{line}\n" for line in lines), end="", flush=True)


def show_text(text: str) -> None:
    show_lines(wrapped(text))


def show_table(table: "Table", about: str | None = None) -> None:
    """A table without rows prints nothing."""
    if table.rows:
        show_lines([*(["", *wrapped(about)] if about else []), "", *table_lines(table)])


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """`first` and `rest` indent the lines. A value stays on one line with its interval."""
    text, room = _INSIDE_AN_INTERVAL.sub("\0", printable(text)), line_width()
    # textwrap counts letters, and some scripts' letters take two columns.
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
        if lines and cell_len(joined := lines[-1] + separator + printable(item)) <= line_width():
            lines[-1] = joined
        else:
            lines += wrapped(item, rest="  ")
    return lines


def widest(lines: Iterable[str]) -> int:
    return max(map(cell_len, lines), default=0)


def table_lines(table: "Table") -> list[str]:
    """In a table that is too wide, long labels are shortened as long as they stay distinct."""
    rows = [list(map(printable, cells)) for cells in (table.header, *(x.cells for x in table.rows))]
    widths = [widest(column) for column in zip(*rows, strict=True)]
    labels = {x: {cells[x] for cells in rows} for x in range(min(table.numeric, default=0))}
    while labels and sum(widths) + 2 * (len(widths) - 1) > WIDTH:
        longest = max(labels, key=widths.__getitem__)
        if widths[longest] > _SHORTEST_LABEL and _stay_distinct(
            labels[longest], widths[longest] - 1
        ):
            widths[longest] -= 1
        else:
            del labels[longest]
    lines = []
    for cells, note in zip(rows, [None, *(row.note for row in table.rows)], strict=True):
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


def line_width() -> int:
    """What goes to a file or a pipe is the same from any terminal."""
    columns = shutil.get_terminal_size((WIDTH, 24)).columns if sys.stdout.isatty() else WIDTH
    return min(max(columns, 60), WIDTH)
