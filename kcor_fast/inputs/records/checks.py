"""Doubts about records. Each check gives warnings or refuses, and none changes a count.

A check reads a column's distinct values or the groups of people, so it costs nothing for each
person. To add one, write a function of `Records` and put it into `CHECKS`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from kcor_kernels.records.people import DOSES_OUT_OF_ORDER, NEVER

from ...core.weeks import monday_of
from ...settings import Settings
from ...settings.model import is_non_covid
from ..cells.births import BirthYears
from ..cells.date_checks import check_dates
from ..cells.dates import ORIGIN
from ..formats import is_linked
from .facts import BLANK, NO, FactReader
from .file_ends import FileEnd, end_warnings
from .ids import RepeatedIds
from .membership import why_absent

_OLDEST = 115
_SHORTLY = 4  # weeks
_ENOUGH_PEOPLE = 20
_NEARLY_ALL = 0.98

_DEATH, _EXIT = pl.col("death"), pl.col("exit")


@dataclass(frozen=True)
class ReadTable:
    """A table that has been read. `columns` keeps the distinct values of its dates and births.

    `rows` groups its rows, and counts them as `people`. In linked tables, only by the facts that
    are about a row: `death`, `exit` and `event`.
    """

    columns: FactReader
    end: FileEnd
    rows: pl.DataFrame
    is_joined: bool = False


@dataclass(frozen=True)
class Records:
    """All that the checks see. Weeks count from ORIGIN.

    `people` has the groups of `with_follow_up`, and `births` the years behind their codes.
    `latest` is the input's last week, and `followed_until` the last of any follow-up.
    """

    settings: Settings
    tables: Sequence[ReadTable]
    people: pl.DataFrame
    births: Sequence[BirthYears]
    ids: Iterable[RepeatedIds]
    first_enrollment: int
    latest: int
    followed_until: int

    def count(self, *conditions: pl.Expr) -> int:
        """The people who meet all conditions."""
        return _count(self.people, pl.col("rows") > 0, *conditions)


def _count(groups: pl.DataFrame, *conditions: pl.Expr) -> int:
    return int(groups.select(pl.col("people").filter(*conditions).sum()).item())


def people_have(count: int) -> str:
    return "1 person has" if count == 1 else f"{count:,} people have"


def misread_dates(records: Records) -> Iterator[str]:
    each_table = [list(table.columns.dates.values()) for table in records.tables]
    together = [[column for columns in each_table for column in columns]]
    for columns in together if is_linked(records.settings) else each_table:
        yield from check_dates(columns)


def placeholder_births(records: Records) -> Iterator[str]:
    for table in records.tables:
        if column := table.columns.birth_column:
            yield from column.check()


def missing_flags(records: Records) -> Iterator[str]:
    for table in (each for each in records.tables if "event" in each.columns.roles):
        alive, blank = (
            _count(table.rows, _EXIT < NEVER, pl.col("event") == x) for x in (NO, BLANK)
        )
        if alive and blank:
            sheet = table.columns.sheet
            yield (
                f"{sheet.name}: the flag '{sheet.header[table.columns.roles['event']]}' is "
                f"missing in {blank:,} rows with an exit, which count as alive."
            )


def covid_deaths_on_reinfections(records: Records) -> Iterator[str]:
    if not (is_non_covid(records.settings.outcome) or records.settings.causes):
        return
    is_marked = (pl.col("of_covid") == 1) & (pl.col("infection") == 1)
    if count := records.count(is_marked, _DEATH < NEVER, _DEATH <= _EXIT):
        yield (
            f"{count:,} COVID deaths are marked on reinfection rows. "
            "These cannot be linked to the person's first row, so they count as other deaths."
        )


def repeated_ids(records: Records) -> Iterator[str]:
    for column in records.ids:
        yield from column.warnings()


def doses_out_of_order(records: Records) -> Iterator[str]:
    if count := records.count(pl.col("marks") & DOSES_OUT_OF_ORDER > 0):
        yield (
            f"{people_have(count)} a dose dated before the one before it. Their "
            "level is the highest dose before enrollment. Check the order of the columns."
        )


def deaths_behind_exits(records: Records) -> Iterator[str]:
    if count := records.count(_DEATH < NEVER, (_DEATH - _EXIT).is_between(1, _SHORTLY)):
        yield (
            f"{people_have(count)} an exit up to {_SHORTLY} weeks before their death, "
            "which is then not counted. If the death caused the exit, empty that exit."
        )


def no_survivors(records: Records) -> Iterator[str]:
    dead, people = records.count(_DEATH < NEVER), records.count()
    if people >= _ENOUGH_PEOPLE and dead >= _NEARLY_ALL * people:
        share = "All" if dead == people else f"{dead:,} of"
        yield (
            f"{share} {people:,} people have a date of death. If the column is the end "
            "of follow-up, give it as --column exit=NAME, with --column event=NAME for deaths. "
            "A register of deaths alone lacks the survivors that cohorts need."
        )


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


def files_that_end_early(records: Records) -> Iterator[str]:
    return end_warnings([table.end for table in records.tables], records.followed_until)


CHECKS: tuple[Callable[[Records], Iterable[str]], ...] = (
    misread_dates,
    placeholder_births,
    missing_flags,
    covid_deaths_on_reinfections,
    repeated_ids,
    doses_out_of_order,
    deaths_behind_exits,
    no_survivors,
    too_old,
    born_after_the_records,
    files_that_end_early,
)
