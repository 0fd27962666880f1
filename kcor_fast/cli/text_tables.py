"""Printing the laboratory's tables."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..simulation.display import TextTable


def show_table(table: "TextTable") -> None:
    """Columns are never cut or wrapped, so that a narrow terminal or a pipe loses no digit."""
    from .summary import aligned

    lines = aligned([table.header, *table.rows], right=range(table.labels, len(table.header)))
    print(table.title, *lines, sep="\n  ", end="\n\n", flush=True)
