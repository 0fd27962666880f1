"""Checks of deaths and censoring."""

from collections.abc import Iterator

import polars as pl

from kcor_kernels.records.people import NEVER

from ....settings.model import is_non_covid
from ..facts import BLANK, NO
from .evidence import Records, count_in, people_have

_SHORTLY = 4  # weeks
_ENOUGH_PEOPLE = 20
_NEARLY_ALL = 0.98

_DEATH, _EXIT = pl.col("death"), pl.col("exit")


def missing_flags(records: Records) -> Iterator[str]:
    for table in (each for each in records.tables if "event" in each.columns.roles):
        alive, blank = (
            count_in(table.rows, _EXIT < NEVER, pl.col("event") == x) for x in (NO, BLANK)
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
