"""A table with a column for each pair, cut to the width of the terminal."""

from ..report.text.blocks import Row, Table
from .printing import WIDTH, shortened, table_lines, widest

_LONGEST_LABEL = 24


def narrowed_table(table: Table) -> tuple[list[str], int]:
    """The table's lines with as many columns as fit, and that number of columns."""
    rows = [[shortened(x.cells[0], _LONGEST_LABEL), *x.cells[1:]] for x in table.rows]
    header = [shortened(name, _LONGEST_LABEL) for name in table.header]
    for columns in range(len(header), 1, -1):
        lines = table_lines(Table(header[:columns], [Row(cells[:columns]) for cells in rows]))
        if widest(lines) <= WIDTH:
            break
    return lines, columns
