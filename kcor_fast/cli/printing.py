"""A page's tables and paragraphs, printed in the terminal."""

import shutil
import textwrap
from typing import TYPE_CHECKING

from .terminal import say

if TYPE_CHECKING:
    from ..cohorts.table import Provenance
    from ..report.pages.page import Table
    from ..results.result import StoredTables


def show_text(text: str, indent: str = "") -> None:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 60), 100)
    print(textwrap.fill(text, width, initial_indent=indent, subsequent_indent=indent), flush=True)


def show_table(table: "Table", about: str | None = None) -> None:
    """A table without rows prints nothing. Columns are never cut, so that no digit is lost."""
    if not table.rows:
        return
    if about:
        print()
        show_text(about)
    header, *lines = _aligned(table)
    print(f"\n{header}")
    for line, row in zip(lines, table.rows, strict=True):
        print(line, flush=True)
        for note in (row.note or "").splitlines():
            show_text(note, indent="    ")


def _aligned(table: "Table") -> list[str]:
    rows = [table.header, *(row.cells for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if index in table.numeric else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def show_later_warnings(result: "StoredTables", provenance: "Provenance") -> None:
    """The warnings that the account of the rows has not shown already."""
    for warning in result.run["warnings"][len(provenance.warnings) :]:
        say(f"Warning: {warning}")
