"""Printing the laboratory's tables."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..simulation.display import TextTable


def show_table(table: "TextTable") -> None:
    """Columns are never cut or wrapped, so that a narrow terminal or a pipe loses no digit."""
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(table.title)
    for line in lines:
        cells = (
            cell.ljust(width) if index < table.labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        print("  " + "  ".join(cells).rstrip())
    print(flush=True)
