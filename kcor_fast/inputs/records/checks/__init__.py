"""Checks of the records. Each gives warnings or refuses the input, and none changes a count.

A check reads a column's distinct values or the groups of people, so it costs nothing for each
person. To add one, write a function of `Records` and put it into `CHECKS`.
"""

from collections.abc import Callable, Iterable

from . import births, columns, deaths, doses, follow_up
from .evidence import ReadTable, Records

__all__ = ["CHECKS", "ReadTable", "Records"]

CHECKS: tuple[Callable[[Records], Iterable[str]], ...] = (
    columns.misread_dates,
    births.placeholder_births,
    deaths.missing_flags,
    deaths.covid_deaths_on_reinfections,
    columns.repeated_ids,
    doses.doses_out_of_order,
    deaths.deaths_behind_exits,
    deaths.no_survivors,
    births.too_old,
    births.born_after_the_records,
    follow_up.files_that_end_early,
)
