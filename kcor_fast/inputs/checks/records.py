"""Checks of the records. Each gives warnings or refuses the input, and none changes a count.

A check reads a column's distinct values or the groups of people, so it costs nothing for each
person. To add one, write a function of `Records` and put it into `CHECKS`. The checks that need
the IDs of linked tables are in `linked_tables`.
"""

import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import polars as pl

from kcor_kernels.records.people import DOSES_A_DAY_APART, DOSES_OUT_OF_ORDER, NEVER

from ...cohorts.table import UNCHOSEN
from ...core.errors import KcorError, listed
from ...core.weeks import format_week, monday_of
from ...settings import Settings
from ...settings.model import enrolls_at_entry, is_non_covid
from ..cells.births import BirthColumn, BirthYears
from ..cells.columns import UNKNOWN, as_whole
from ..cells.dates import ORIGIN, DateColumn
from ..cells.flags import BLANK, NO, YES, EventColumn, code_of
from ..files.source_table import name_key
from ..formats import find_named, is_linked
from ..records.facts import FactReader
from ..records.file_ends import FileEnd, end_warnings, weeks_without_deaths
from ..records.grouping import dose_names
from ..records.hints import (
    DEAD,
    DIED,
    DOSED,
    MARKED,
    START,
    Hint,
    column_words,
    is_cause,
    name_pattern,
)
from ..records.ids import RepeatedIds
from ..records.membership import NO_SPELL, why_absent
from .dates import (
    check_dates,
    warn_of_midnight_in_utc,
)


@dataclass(frozen=True)
class ReadTable:
    """A table that has been read. `columns` keeps the distinct values of its dates and births.

    `rows` groups its rows by `death`, `exit` and `event`, and counts them as `people`.
    """

    columns: FactReader
    end: FileEnd
    rows: pl.DataFrame
    is_joined: bool = False


@dataclass(frozen=True)
class Records:
    """All that the checks see. Weeks count from ORIGIN.

    `people` has the groups of `with_follow_up`, and `births` and `labels` what their codes mean.
    `latest` is the input's last week, and `followed_until` the last of any follow-up.
    """

    settings: Settings
    tables: Sequence[ReadTable]
    people: pl.DataFrame
    births: Sequence[BirthYears]
    labels: Sequence[str]
    ids: Iterable[RepeatedIds]
    first_enrollment: int
    latest: int
    followed_until: int

    @property
    def date_columns(self) -> list[DateColumn]:
        return [column for table in self.tables for column in table.columns.dates.values()]

    @property
    def is_member(self) -> pl.Expr:
        return pl.coalesce("reason", why_absent(self.first_enrollment)).is_null()

    def marked(self, kind: str, *conditions: pl.Expr) -> Iterator[tuple[Hint, int]]:
        """The columns without a role that mark people who meet the conditions, and how many."""
        hints = [hint for table in self.tables for hint in table.columns.hints]
        for hint in {each.fact: each for each in reversed(hints) if each.kind == kind}.values():
            is_usable = hint.is_usable and hint.fact in self.people.columns
            if is_usable and (count := self.count(pl.col(hint.fact) == MARKED, *conditions)):
                yield hint, count

    def count(self, *conditions: pl.Expr) -> int:
        """The people who meet all conditions."""
        return count_in(self.people, pl.col("rows") > 0, *conditions)


def count_in(groups: pl.DataFrame, *conditions: pl.Expr) -> int:
    return int(groups.select(pl.col("people").filter(*conditions).sum()).item())


def people_have(count: int) -> str:
    return "1 person has" if count == 1 else f"{count:,} people have"


# Checks of whole columns of dates and IDs.

_MOST_PLACEHOLDERS = 5


def misread_dates(records: Records) -> Iterator[str]:
    together = [records.tables] if is_linked(records.settings) else [[x] for x in records.tables]
    for tables in together:
        dates = [each for table in tables for each in table.columns.dates.items()]
        # Many people enter on the day on which a register began, and that changes no cohort.
        is_calendar = not enrolls_at_entry(records.settings)
        entries = [column for role, column in dates if role == "entry" and is_calendar]
        bounds = [column for role, column in dates if role in ("entry", "exit")]
        yield from check_dates([column for _, column in dates], entries, bounds)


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
        flags = (x.position for x in table.columns.hints if x.is_usable and x.kind != DIED)
        used = {*roles.values(), *flags}
        unused = [name for at, name in enumerate(sheet.header) if at not in used]
        for role, fate in (("death", "count as alive"), ("dose1", "are at level 0")):
            names = [x for x in unused if re.search(name_pattern(role), column_words(x))]
            is_elsewhere = any(role in other.columns.roles for other in records.tables)
            if names and is_elsewhere and role not in roles:
                yield (
                    f"{sheet.name} has no column for {role}, so its people {fate}. "
                    f"If '{names[0]}' is that column, name it as in the other files."
                )


def names_of_no_column(records: Records) -> Iterator[str]:
    """A misspelt second name would lose the deaths or exits of its column."""
    sheets = [table.columns.sheet for table in records.tables]
    for role, names in records.settings.columns:
        if role in ("death", "exit") and all(x.find(names) is None for x in sheets):
            for name in names.split(","):
                if all(find_named(sheet, name) is None for sheet in sheets):
                    yield f"No table has the column '{name}', which --column gives for {role}."


def shared_ids(records: Records) -> Iterator[str]:
    """In linked tables, people who share an ID such as 0 become one, with very many rows."""
    for column in records.ids:
        yield from column.warnings()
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


# Checks of births.

_OLDEST = 115


def doubtful_births(records: Records) -> Iterator[str]:
    for table in records.tables:
        if column := table.columns.birth_column:
            yield from column.check()
    if {"time", "birth"} <= dict(records.settings.columns).keys():
        return  # there is no calendar to compare them with
    year = monday_of(records.first_enrollment + ORIGIN).year - _OLDEST
    codes = [code for code, (_, last) in enumerate(records.births) if 0 < last < year]
    if codes and (count := records.count(pl.col("birth").is_in(codes), records.is_member)):
        yield (
            f"{people_have(count)} a birth year before {year}, and would be over {_OLDEST} at "
            "enrollment. Name a placeholder with --missing, or leave them out with --birth-years."
        )
    year = monday_of(records.latest + ORIGIN + 1).year
    codes = [code for code, (first, _) in enumerate(records.births) if first > year]
    is_present = pl.col("reason").is_null() & (pl.col("leaves") >= records.first_enrollment)
    if codes and (count := records.count(pl.col("birth").is_in(codes), is_present)):
        yield (
            f"{people_have(count)} a birth year after {year}, when the records end. Check the "
            "century, or leave them out with --birth-years."
        )


# Checks of the dates from which people are observed.

_ENTRY = pl.col("entry")


def missing_entries(records: Records) -> Iterator[str]:
    if count := records.count(_ENTRY == NO_SPELL):
        yield (
            f"{people_have(count)} no row in the table of spells, and so no time in which they "
            "are observed. They are left out. If they were there all along, give each a spell."
        )
    has_role = any("entry" in table.columns.roles for table in records.tables)
    if has_role and (count := records.count(_ENTRY == NEVER)):
        fate = "left out" if enrolls_at_entry(records.settings) else "observed from the start"
        yield f"{people_have(count)} no entry date. They are {fate}."


def exits_before_entries(records: Records) -> Iterator[str]:
    is_early = pl.min_horizontal("death", "exit") < _ENTRY
    if count := records.count(_ENTRY < NO_SPELL, is_early):
        yield (
            f"{people_have(count)} a death or an exit before their entry, and are in no cohort. "
            "If they left and came back, give each spell a row, with --column id=NAME."
        )


# Checks of doses.

# After a brand of one dose, some registers call the booster dose 3. That is 2% in the Czech one.
_OFTEN_SKIPPED = 0.05
# Every large register has a few doses that were recorded twice.
_OFTEN_REPEATED = 0.001
_FEWEST_PEOPLE = 3


def _is_common(count: int, share: float, records: Records) -> bool:
    """Whether so many people are over this share of those with a dose."""
    is_dosed = pl.any_horizontal(pl.col(dose_names(records.people)) < NEVER)
    return count >= _FEWEST_PEOPLE and count > share * records.count(is_dosed)


def doses_out_of_order(records: Records) -> Iterator[str]:
    if count := records.count(pl.col("marks") & DOSES_OUT_OF_ORDER > 0):
        yield (
            f"{people_have(count)} a dose dated before the one before it. Their "
            "level is the highest dose before enrollment. Check the order of the columns."
        )


def doses_recorded_twice(records: Records) -> Iterator[str]:
    count = records.count(pl.col("marks") & DOSES_A_DAY_APART > 0)
    if _is_common(count, _OFTEN_REPEATED, records) and records.settings.dose_gap is None:
        yield (
            f"{people_have(count)} two doses whose dates are at most a day apart. If one dose "
            "was recorded twice, add --dose-gap 1."
        )


def skipped_doses(records: Records) -> Iterator[str]:
    has = [pl.col(name) < NEVER for name in dose_names(records.people)]
    if len(has) < 2:
        return
    count = records.count(pl.any_horizontal(later & ~earlier for earlier, later in pairwise(has)))
    if _is_common(count, _OFTEN_SKIPPED, records):
        yield (
            f"{people_have(count)} a dose without the one before it. Their level is still the "
            "highest dose before enrollment. If earlier doses were not recorded, some people at "
            "level 0 may have had one. Check the columns of the doses."
        )


def empty_dose_column(records: Records) -> Iterator[str]:
    columns = [
        column
        for table in records.tables
        for role, column in table.columns.dates.items()
        if role.startswith("dose") and column.name
    ]
    if columns and all(column.latest < 0 for column in columns):
        yield f"{columns[0].name} has no dates, so everyone is at level 0. Check that column."


def doses_without_a_date(records: Records) -> Iterator[str]:
    if undated := [pl.col(name) == NEVER for name in dose_names(records.people)]:
        for hint, count in records.marked(DOSED, *undated):
            yield (
                f"{people_have(count)} no date of a dose, although {hint.name} marks them as "
                "vaccinated. They are at level 0. Give each a date, or leave them out."
            )


# Checks of deaths and censoring.

_SHORTLY = 4  # weeks
_ENOUGH_PEOPLE = 20
_NEARLY_ALL = 0.98
# No real week holds this share of all deaths, and at least so many, with hardly anyone left alive.
_PILED_SHARE, _PILED_DEATHS = 0.25, 10

_DEATH, _EXIT = pl.col("death"), pl.col("exit")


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


def doubtful_flags(records: Records) -> Iterator[str]:
    codes = records.settings.event_codes
    for table in records.tables:
        if column := table.columns.event_column:
            yield from _unclear_codes(column, codes)
            yield from _reversed_flags(table, column, codes)
            flags = (pl.col("event") == each for each in (NO, BLANK))
            alive, blank = (count_in(table.rows, _EXIT < NEVER, each) for each in flags)
            if alive and blank:
                yield (
                    f"{table.columns.sheet.name}: the flag '{column.title}' is missing in "
                    f"{blank:,} of the rows with an exit. They count as alive."
                )
            exits = [table.columns.tally["exits", x] for x in ("first", "further", "both")]
            if all(exits):
                yield (
                    f"{column.name}: {exits[-1]:,} of the dead have two exits, and die at the "
                    "earlier. If that one is a censoring, give the dates of death a column of "
                    "their own, and name it with --column death=NAME in place of event."
                )


def _unclear_codes(column: EventColumn, codes: Sequence[str]) -> Iterator[str]:
    texts = sorted(code for code in column.seen if as_whole(code) is None)
    if codes and texts and not column.labels and all(code_of(x).isdecimal() for x in codes):
        yield (
            f"{column.name} has '{texts[0]}' among its numbers, which counts as no death. "
            "Correct it, or add it to --event-codes."
        )
    if not codes and column.seen == {"0", "1"} and "vital" in name_key(column.title):
        yield (
            f"{column.name}: 1 is read as a death, but many cancer registries write 0 for dead "
            "and 1 for alive. Say which it is with --event-codes 1 or --event-codes 0."
        )
    # Censoring may be 1 beside 2, and a code like 9 is mostly for those who were lost.
    numbers = sorted(int(code) for code in column.seen if code.isdecimal())
    if column.numbers_causes and numbers[-1:] > [1] and numbers != list(range(len(numbers))):
        raise KcorError(
            f"{column.name} has the codes {listed(list(map(str, numbers)), 10)}, and not 0 for "
            "censoring with 1, 2, ... for causes. Name those that mean death with --event-codes."
        )


def _reversed_flags(table: ReadTable, column: EventColumn, codes: Sequence[str]) -> Iterator[str]:
    """Survivors leave together when the study ends, and the dead do not, whatever a flag's name."""
    is_dead = pl.col("event") == YES
    by_week = table.rows.filter(is_dead).group_by("exit").agg(pl.sum("people"))
    if not (busiest := by_week.top_k(1, by=["people", "exit"]).rows()):
        return
    (week, piled), dead = busiest[0], count_in(table.rows, is_dead)
    others, staying = (count_in(table.rows, ~is_dead, x <= _EXIT) for x in (-1, week))
    if piled < max(_PILED_DEATHS, _PILED_SHARE * dead) or 4 * staying * dead >= piled * others:
        return
    when = "one week" if table.columns.time_column else f"week {format_week(week + ORIGIN)}"
    text = (
        f"{column.name} seems to mark the survivors: {piled:,} of its {dead:,} deaths fall in "
        f"{when}, when nearly everyone else has left."
    )
    if not codes:
        raise KcorError(f"{text} Name the values that mean death with --event-codes.")
    yield f"{text} Check --event-codes."


def deaths_without_a_date(records: Records) -> Iterator[str]:
    for hint, count in records.marked(DEAD, _DEATH == NEVER):
        yield (
            f"{people_have(count)} no date of death, although {hint.name} marks them as dead. "
            "They count as alive. Give each a date, even one that is only likely."
        )


def deaths_in_another_column(records: Records) -> Iterator[str]:
    named = dict(records.settings.columns).get("death")
    for hint, count in records.marked(DIED, _DEATH == NEVER):
        columns = (x.columns.dates.get("death") for x in records.tables)
        both = f"death={named or next((x.title for x in columns if x), 'NAME')},{hint.title}"
        # A column that dates all of the living too holds something else.
        if count < _NEARLY_ALL * records.count(_DEATH == NEVER):
            yield (
                f"{people_have(count)} a date in {hint.name}, but no date of death. They count as "
                f"alive. If it dates their deaths, add it: --column {shlex.quote(both)}."
            )


# Checks of what is known only after enrollment.

_OF_THE_DEAD = 0.95


def labels_of_the_dead(records: Records) -> Iterator[str]:
    flags = {f"by{k}": f"--by {name}" for k, name in enumerate(records.settings.by, 1)}
    flags["group"] = f"--column group={dict(records.settings.columns).get('group')}"
    if UNKNOWN not in records.labels:
        return
    for role in (role for role in flags if role in records.people.columns):
        is_known = pl.col(role) != records.labels.index(UNKNOWN)
        known, dead = records.count(is_known), records.count(is_known, _DEATH < NEVER)
        chance = (records.count(_DEATH < NEVER) / records.count()) ** dead
        if dead >= _OF_THE_DEAD * known and chance < 0.01:
            yield (
                f"{flags[role]}: {dead:,} of the {known:,} people with a value have died, and the "
                "living count as 'unknown'. Such a column tells the future. Take one that has "
                "everyone's value at enrollment, or use --column cause=NAME to split the deaths."
            )


def conditions_on_deaths(records: Records) -> Iterator[str]:
    for columns in (table.columns for table in records.tables):
        sheet, roles = columns.sheet, columns.roles
        people, deaths = (columns.tally[kind, UNCHOSEN] for kind in ("people", "deaths"))
        drops_the_dead = _ENOUGH_PEOPLE <= people <= deaths / _NEARLY_ALL
        drops_the_dead &= len(columns.filter.columns) == 1
        for number, at in columns.filter.columns.items():
            if at == roles.get("of_covid") or is_cause(at, sheet.header[at], roles):
                what, remedy = "cause of death", "To count one cause, use --outcome or --causes"
            elif at in (roles.get("death"), roles.get("event")):
                what, remedy = "death", "To cut the follow-up, use --enroll and --end"
            elif drops_the_dead and columns.filter.conditions[number].excludes:
                what, remedy = "values that only the dead have", "For a cause, use --outcome"
            else:
                continue
            yield (
                f"--where {records.settings.where[number]} chooses by the {what} in {sheet.name}, "
                f"which is not known at enrollment. That biases the cohorts. {remedy}."
            )


# Checks of when follow-up starts and ends.


def unnamed_entries(records: Records) -> Iterator[str]:
    for hint, count in records.marked(START, records.is_member):
        yield (
            f"{people_have(count)} a date after enrollment in {hint.name}, but all are at risk "
            "from enrollment on. If they were observed only from that date, the time before it is "
            f"immortal time. Add --column {shlex.quote(f'entry={hint.title}')} to leave them out, "
            "and also --enroll entry to follow each person from their own date."
        )


def records_that_end_early(records: Records) -> Iterator[str]:
    if durations := [x.columns.time_column for x in records.tables if x.columns.time_column]:
        yield from (warning for column in durations for warning in column.warnings())
        return
    files = [table.end for table in records.tables]
    until, dates = records.followed_until, records.date_columns
    yield from list(end_warnings(files, until)) or weeks_without_deaths(
        records.people, records.first_enrollment, until, dates
    )


CHECKS: tuple[Callable[[Records], Iterable[str]], ...] = (
    misread_dates,
    midnights_in_utc,
    doubtful_births,
    misnamed_columns,
    names_of_no_column,
    unseen_event_codes,
    doubtful_flags,
    deaths_without_a_date,
    deaths_in_another_column,
    labels_of_the_dead,
    conditions_on_deaths,
    covid_deaths_on_reinfections,
    shared_ids,
    doses_out_of_order,
    doses_recorded_twice,
    skipped_doses,
    empty_dose_column,
    doses_without_a_date,
    deaths_just_after_censoring,
    no_survivors,
    missing_entries,
    exits_before_entries,
    unnamed_entries,
    records_that_end_early,
)
