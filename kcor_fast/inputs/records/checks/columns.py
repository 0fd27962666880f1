"""Checks of whole columns of dates and IDs."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise

import polars as pl

from ....settings.model import enrolls_at_entry
from ...cells.births import BirthColumn
from ...cells.date_checks import check_dates
from ...cells.dates import DateColumn
from ...cells.shifted_dates import (
    refuse_half_converted,
    warn_of_both_orders,
    warn_of_midnight_in_utc,
    warn_of_swapped_days,
)
from ...formats import is_linked
from ..proposal import column_words, name_pattern
from .evidence import Records

_MOST_PLACEHOLDERS = 5


def misread_dates(records: Records) -> Iterator[str]:
    together = [records.tables] if is_linked(records.settings) else [[x] for x in records.tables]
    for tables in together:
        dates = [each for table in tables for each in table.columns.dates.items()]
        # Many people enter on the day on which a register began, and that changes no cohort.
        is_calendar = not enrolls_at_entry(records.settings)
        entries = [column for role, column in dates if role == "entry" and is_calendar]
        yield from check_dates([column for _, column in dates], may_pile_up=entries)


def shifted_dates(records: Records) -> Iterator[str]:
    for column in records.date_columns:
        refuse_half_converted(column)
        yield from list(warn_of_both_orders(column)) or warn_of_swapped_days(column)


def midnights_in_utc(records: Records) -> Iterator[str]:
    births = [x.columns.birth_column for x in records.tables if x.columns.birth_column]
    columns: list[DateColumn | BirthColumn] = [*records.date_columns, *births]
    warnings = (each for x in columns for each in warn_of_midnight_in_utc(x.name, x.clocks))
    if not records.settings.time_zone:
        yield from islice(warnings, 1)


def misnamed_columns(records: Records) -> Iterator[str]:
    """In the format KRF, a file of survivors or of people without doses may lack those columns."""
    for table in () if is_linked(records.settings) else records.tables:
        sheet, roles = table.columns.sheet, table.columns.roles
        used = {*roles.values(), *(x.position for x in table.columns.hints if x.is_usable)}
        unused = [name for at, name in enumerate(sheet.header) if at not in used]
        for role, fate in (("death", "count as alive"), ("dose1", "are at level 0")):
            names = [x for x in unused if re.search(name_pattern(role), column_words(x))]
            is_elsewhere = any(role in other.columns.roles for other in records.tables)
            if names and is_elsewhere and role not in roles:
                yield (
                    f"{sheet.name} has no column for {role}, so its people {fate}. "
                    f"If '{names[0]}' is that column, name it as in the other files."
                )


def placeholder_ids(records: Records) -> Iterator[str]:
    """People who share an ID such as 0 are merged into one, who then has very many rows."""
    if not is_linked(records.settings):
        return
    ids_by_rows = records.people.filter(pl.col("rows") > 0).group_by("rows").agg(pl.sum("people"))
    ranked = ids_by_rows.sort("rows", descending=True).rows()
    ids = rows = 0
    for (most, count), (fewer, _) in pairwise(ranked):
        ids, rows = ids + count, rows + most * count
        if ids > min(_MOST_PLACEHOLDERS, records.count() / 20):
            return
        if most >= 3 * fewer + 2:
            yield (
                f"{'1 ID has' if ids == 1 else f'{ids} IDs have'} {rows:,} rows, and no other has "
                f"more than {fewer}. The rows of an ID count as one person. If it is a "
                "placeholder like 0 or 99999, give each of these people an ID of their own."
            )
            return


def repeated_ids(records: Records) -> Iterator[str]:
    for column in records.ids:
        yield from column.warnings()
