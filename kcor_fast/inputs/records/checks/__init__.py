"""Checks of the records. Each gives warnings or refuses the input, and none changes a count.

A check reads a column's distinct values or the groups of people, so it costs nothing for each
person. To add one, write a function of `Records` and put it into `CHECKS`. The checks that need
the IDs of linked tables have a list of their own, in `linked_tables`.
"""

from collections.abc import Callable, Iterable

from . import births, columns, deaths, doses, entries, follow_up
from .evidence import ReadTable, Records

__all__ = ["CHECKS", "ReadTable", "Records"]

CHECKS: tuple[Callable[[Records], Iterable[str]], ...] = (
    columns.misread_dates,
    columns.shifted_dates,
    columns.midnights_in_utc,
    births.placeholder_births,
    columns.misnamed_columns,
    deaths.unseen_event_codes,
    deaths.reversed_flags,
    deaths.unclear_vital_status,
    deaths.missing_flags,
    deaths.deaths_without_a_date,
    deaths.covid_deaths_on_reinfections,
    columns.repeated_ids,
    columns.placeholder_ids,
    doses.doses_out_of_order,
    doses.doses_recorded_twice,
    doses.skipped_doses,
    doses.empty_dose_column,
    doses.doses_without_a_date,
    deaths.deaths_just_after_censoring,
    deaths.no_survivors,
    births.too_old,
    births.born_after_the_records,
    entries.missing_entries,
    entries.exits_before_entries,
    follow_up.unnamed_entries,
    follow_up.records_that_end_early,
)
