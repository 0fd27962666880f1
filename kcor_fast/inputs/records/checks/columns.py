"""Checks of whole columns of dates and IDs."""

from collections.abc import Iterator

from ...cells.date_checks import check_dates
from ...formats import is_linked
from .evidence import Records


def misread_dates(records: Records) -> Iterator[str]:
    each_table = [list(table.columns.dates.values()) for table in records.tables]
    together = [[column for columns in each_table for column in columns]]
    for columns in together if is_linked(records.settings) else each_table:
        yield from check_dates(columns)


def repeated_ids(records: Records) -> Iterator[str]:
    for column in records.ids:
        yield from column.warnings()
