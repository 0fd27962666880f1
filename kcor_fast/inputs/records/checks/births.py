"""Checks of births."""

from collections.abc import Iterator

import polars as pl

from ....core.weeks import monday_of
from ...cells.dates import ORIGIN
from ..membership import why_absent
from .evidence import Records, people_have

_OLDEST = 115


def placeholder_births(records: Records) -> Iterator[str]:
    for table in records.tables:
        if column := table.columns.birth_column:
            yield from column.check()


def too_old(records: Records) -> Iterator[str]:
    year = monday_of(records.first_enrollment + ORIGIN).year - _OLDEST
    codes = [code for code, (_, last) in enumerate(records.births) if 0 < last < year]
    is_member = pl.coalesce("reason", why_absent(records.first_enrollment)).is_null()
    if codes and (count := records.count(pl.col("birth").is_in(codes), is_member)):
        yield (
            f"{people_have(count)} a birth year before {year}, and would be over {_OLDEST} at "
            "enrollment. Name a placeholder with --missing, or leave them out with --birth-years."
        )


def born_after_the_records(records: Records) -> Iterator[str]:
    year = monday_of(records.latest + ORIGIN + 1).year
    codes = [code for code, (first, _) in enumerate(records.births) if first > year]
    is_present = pl.col("reason").is_null() & (pl.col("leaves") >= records.first_enrollment)
    if codes and (count := records.count(pl.col("birth").is_in(codes), is_present)):
        yield (
            f"{people_have(count)} a birth year after {year}, when the records end. Check the "
            "century, or leave them out with --birth-years."
        )
