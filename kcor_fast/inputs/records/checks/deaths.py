"""Checks of deaths and censoring."""

from collections.abc import Iterator

import polars as pl

from kcor_kernels.records.people import NEVER

from ....core.errors import KcorError
from ....core.weeks import format_week
from ....settings.model import is_non_covid
from ...cells.dates import ORIGIN
from ...cells.flags import BLANK, NO, YES, code_of
from ...files.source_table import name_key
from ..hints import DEAD
from .evidence import Records, count_in, people_have

_SHORTLY = 4  # weeks
_ENOUGH_PEOPLE = 20
_NEARLY_ALL = 0.98
# No real week holds this share of all deaths, and at least so many, with hardly anyone left alive.
_PILED_SHARE, _PILED_DEATHS = 0.25, 10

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
                f"missing in {blank:,} of the rows with an exit. They count as alive."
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


def deaths_just_after_censoring(records: Records) -> Iterator[str]:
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


def unseen_event_codes(records: Records) -> Iterator[str]:
    columns = [x.columns.event_column for x in records.tables if x.columns.event_column]
    seen = {code for column in columns for code in column.seen}
    codes = records.settings.event_codes
    if not (unseen := [code for code in codes if code_of(code) not in seen]):
        return
    if not columns:
        raise KcorError("--event-codes needs the column of the codes. Add --column event=NAME.")
    found = ", ".join(sorted(seen)[:10])
    text = f"{columns[0].name} never has '{unseen[0]}', which --event-codes names. It has: {found}."
    if len(unseen) == len(codes):
        raise KcorError(text)
    yield text


def unclear_vital_status(records: Records) -> Iterator[str]:
    for table in records.tables:
        column = table.columns.event_column
        is_unclear = column and column.seen == {"0", "1"} and not records.settings.event_codes
        if column and is_unclear and "vital" in name_key(column.title):
            yield (
                f"{column.name}: 1 is read as a death, but many cancer registries write 0 for dead "
                "and 1 for alive. Say which it is with --event-codes 1 or --event-codes 0."
            )


def reversed_flags(records: Records) -> Iterator[str]:
    """Survivors leave together when the study ends, and the dead do not, whatever a flag's name."""
    for table in records.tables:
        if not (column := table.columns.event_column):
            continue
        is_dead = pl.col("event") == YES
        by_week = table.rows.filter(is_dead).group_by("exit").agg(pl.sum("people"))
        if not (busiest := by_week.top_k(1, by=["people", "exit"]).rows()):
            continue
        (week, piled), dead = busiest[0], count_in(table.rows, is_dead)
        others, staying = (count_in(table.rows, ~is_dead, x <= _EXIT) for x in (-1, week))
        if piled < max(_PILED_DEATHS, _PILED_SHARE * dead) or 4 * staying * dead >= piled * others:
            continue
        text = (
            f"{column.name} seems to mark the survivors: {piled:,} of its {dead:,} deaths fall in "
            f"week {format_week(week + ORIGIN)}, when nearly everyone else has left."
        )
        if not records.settings.event_codes:
            raise KcorError(f"{text} Name the values that mean death with --event-codes.")
        yield f"{text} Check --event-codes."


def deaths_without_a_date(records: Records) -> Iterator[str]:
    for hint, count in records.marked(DEAD, _DEATH == NEVER):
        yield (
            f"{people_have(count)} no date of death, although {hint.name} marks them as dead. "
            "They count as alive. Give each a date, even one that is only likely."
        )
