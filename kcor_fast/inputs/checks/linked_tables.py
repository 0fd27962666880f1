"""Checks of linked tables that need the IDs, and so run before the rows are merged.

They look at single rows only after the tables' columns have given a reason to.
"""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from string import digits

import polars as pl

from kcor_kernels.records.people import NEVER, NEVER_DAY

from ...core.errors import KcorError
from ...settings import Settings
from ..files.source_table import name_key
from ..formats import fact_of, is_date, named_columns
from ..records.facts import FactReader
from ..records.hints import column_words, columns_of_dates, name_pattern
from ..records.ids import ZERO_BITS
from ..records.linking import LinkedTable
from .dates import distant_piles

# Tables are of different people if they share under this part of the smaller one's IDs.
_FEW_SHARED = 0.1
# A table that lists this share of the people has empty rows for those without the event.
_EVERYONE = {"death": 0.9, "dose": 0.99, "dose1": 0.99}
# Two files overlap in part if each has this share of people whom the other lacks.
_OWN_PEOPLE = 0.01
_SAMPLED_ROWS = 500_000
_LATER_DOSE = re.compile(r"dose(?!1$)\d+")
_CONTENT = {"death": "deaths", "event": "deaths", "dose": "doses", "birth": "births", "age": "ages"}


@dataclass(eq=False)
class _Table:
    """Its `sample` has about one ID in `step`, and the same IDs as that of any other table."""

    columns: FactReader
    rows: LinkedTable
    step: int

    @cached_property
    def sample(self) -> pl.Series:
        return self.sampled().unique()

    def sampled(self, *conditions: pl.Expr) -> pl.Series:
        """The ID of each of the sample's rows that meets the conditions."""
        return self.ids((pl.col("id") // (1 << ZERO_BITS)).hash() % self.step == 0, *conditions)

    def about(self, sampled: int) -> str:
        return f"{'about ' if self.step > 1 else ''}{sampled * self.step:,}"

    @property
    def roles(self) -> set[str]:
        return set(map(fact_of, self.columns.roles)) - {"id", "coded_sex", "of_covid", "infection"}

    @property
    def dated(self) -> list[str]:
        """The roles that hold dates."""
        return list(dict.fromkeys(map(fact_of, self.columns.dates)))

    def ids(self, *conditions: pl.Expr) -> pl.Series:
        blocks = (each.filter(*conditions) for each in self.rows.blocks)
        return pl.concat([block["id"] for block in blocks]) // (1 << ZERO_BITS)

    def has_empty_cells(self, role: str) -> bool:
        column = self.columns.dates.get(role)
        return column is None or column.has_empty_cells


def _sampled_ids(tables: Iterable[_Table]) -> pl.Series:
    return pl.concat([table.sample for table in tables]).unique()


def _is_empty(role: str) -> pl.Expr:
    return pl.col(role) == (NEVER_DAY if role.startswith("dose") else NEVER)


def check_tables(
    readers: Sequence[FactReader], linked: Sequence[LinkedTable], settings: Settings
) -> list[str]:
    """Refuses what would be misread, and gives warnings."""
    step = sum(len(block) for rows in linked for block in rows.blocks) // _SAMPLED_ROWS + 1
    tables = [_Table(*pair, step) for pair in zip(readers, linked, strict=True)]
    tables = [table for table in tables if any(map(len, table.rows.blocks))]
    _count_piles_by_person(tables)
    checks = _undated_events, _undated_doses_in_long_tables, _open_ends_beside_doses
    return [*_missing_columns(tables, settings), *(x for check in checks for x in check(tables))]


def _missing_columns(tables: Sequence[_Table], settings: Settings) -> Iterator[str]:
    """A table need not have every role, but one that is like another should have the same."""
    by = (f"by{k}" for k in range(1, len(settings.by) + 1))
    needed = {*named_columns(settings), *by, "birth", "death", "dose1"}
    for table in tables:
        alike = [
            other
            for other in tables
            if other.rows.is_joined == table.rows.is_joined
            and (other.roles & table.roles or not table.rows.is_joined)
        ]
        lacking = sorted(needed & {role for other in alike for role in other.roles} - table.roles)
        warnings = [_judge_missing_column(table, role, alike, tables) for role in lacking]
        yield from islice(filter(None, warnings), 1)


def _judge_missing_column(
    table: _Table, role: str, alike: Sequence[_Table], tables: Sequence[_Table]
) -> str | None:
    """Refuses, gives a warning, or gives None where another table fills the gap."""
    holders = [other for other in alike if role in other.roles]
    # A table of deaths is no faulty table of doses, even if it has hardly any of their people.
    is_other_kind = all(set(table.dated) - other.roles for other in holders)
    if is_other_kind and not _has_other_people(table, [x for x in tables if x is not table]):
        return None
    others = [other for other in tables if role in other.roles and other not in alike]
    is_uncovered = all(_has_other_people(table, each) for each in (holders, others) if each)
    new_name = _new_name(table, holders[0], role)
    if not (is_uncovered or new_name or (not others and _overlaps_in_part(table, holders, role))):
        return None
    # Survivors may have a file of their own beside one in which all have died. So too for doses.
    has_doses = any(each.startswith("dose") for each in table.roles)
    first = "dose1" if _LATER_DOSE.fullmatch(role) and not has_doses else role
    is_mixed = any(first in each.roles and each.has_empty_cells(first) for each in holders)
    has_fitting_name = new_name and re.search(name_pattern(role), column_words(new_name))
    text = _missing_column_text(table, holders[0], role, new_name)
    if has_fitting_name or (is_uncovered and (is_mixed or new_name)):
        raise KcorError(text)
    return text


def _overlaps_in_part(table: _Table, holders: Sequence[_Table], role: str) -> bool:
    """Whether files of one kind, such as two years' residents, each have people of their own."""
    is_same_kind = (x.roles > table.roles and x.has_empty_cells(role) for x in holders)
    if table.rows.is_joined or not any(is_same_kind):
        return False
    own, others = table.sample, _sampled_ids(holders)
    shared = own.is_in(others.implode()).sum()
    # A file with only some of the people, living and dead, leaves the deaths of the rest unknown.
    larger = len(own) if role in ("death", "event") else min(len(own), len(others))
    return bool(shared < (1 - _OWN_PEOPLE) * larger)


def _new_name(table: _Table, holder: _Table, role: str) -> str | None:
    """A column of dates that stands in for the role's, in a header that is otherwise the same."""
    sheet, other = table.columns.sheet, holder.columns.sheet
    if not is_date(role) or table.roles - holder.roles or len(sheet.header) != len(other.header):
        return None
    shared = {
        *map(name_key, other.header),
        *(name_key(sheet.header[at]) for at in table.columns.roles.values()),
    }
    own = [name for name in sheet.header if name_key(name) not in shared]
    if len(own) != len(holder.roles - table.roles):
        return None
    dated = columns_of_dates(sheet).intersection(own)
    fitting = (name for name in dated if re.search(name_pattern(role), column_words(name)))
    return min(fitting, default=min(dated, default=None))


def _has_other_people(table: _Table, holders: Sequence[_Table]) -> bool:
    own, others = table.sample, _sampled_ids(holders)
    return bool(own.is_in(others.implode()).sum() < _FEW_SHARED * min(len(own), len(others)))


def _missing_column_text(table: _Table, holder: _Table, role: str, new_name: str | None) -> str:
    name = holder.columns.sheet.header[holder.columns.roles[role]]
    both = f"{name},{new_name or 'OTHER'}"
    flag = ("--by", both) if role.startswith("by") else ("--column", f"{role}={both}")
    return (
        f"{table.rows.name} has no column '{name}', which {holder.rows.name} has, so it gives no "
        f"{_CONTENT.get(role.rstrip(digits), 'values for it')}. If the column has another name "
        f"there, give both, like {shlex.join(flag)}. If it does not apply there, add it as an "
        "empty column."
    )


def _undated_events(tables: Sequence[_Table]) -> Iterator[str]:
    """In a table of deaths or doses, a row without a date is still an event."""
    for table in tables:
        role, *others = [x for x in table.dated if not _LATER_DOSE.fullmatch(x)] or [""]
        if others or role not in _EVERYONE or not table.has_empty_cells(role):
            continue
        if count := _undated_rows(table, role, tables):
            event = "death" if role == "death" else "dose"
            yield (
                f"{table.columns.dates[role].name} has no date in {count:,} of "
                f"{sum(map(len, table.rows.blocks)):,} rows, which count as no {event}. If "
                f"they are {event}s, give each a date, even one that is only likely."
            )


def _undated_rows(table: _Table, role: str, tables: Sequence[_Table]) -> int:
    holders = [each for each in tables if role in each.roles]
    population = [each for each in tables if not each.rows.is_joined]
    if not table.rows.is_joined and table.roles & {"birth", "age"}:
        return 0
    undated = table.ids(*map(_is_empty, table.dated))
    if any(role not in each.roles for each in population):
        listed, people = len(_sampled_ids(holders)), len(_sampled_ids(population))
        if listed < _EVERYONE[role] * people:
            return len(undated)
    # Everyone has a row. An empty one is a dose only beside others of the same person.
    dated = table.ids(~_is_empty(role))
    return int(undated.is_in(dated.implode()).sum()) if role == "dose" else 0


def _undated_doses_in_long_tables(tables: Sequence[_Table]) -> Iterator[str]:
    """Someone with a dose needs no row without one, unless the table gives everyone such a row."""
    for table in tables:
        is_long = "dose" in table.roles and table.roles & {"birth", "age", "death"}
        if not is_long or not table.has_empty_cells("dose"):
            continue
        if table.rows.is_joined and len(table.dated) == 1:
            continue  # `_undated_events` has counted its rows
        dosed = table.sampled(~_is_empty("dose")).unique()
        undated = table.sampled(*map(_is_empty, table.dated)).unique()
        if 0 < (count := int(undated.is_in(dosed.implode()).sum())) < len(dosed) / 2:
            yield (
                f"{table.columns.dates['dose'].name}: {table.about(count)} of the people with a "
                "dose also have a row without a date, which counts as no dose. If it is one, give "
                "it a date, even one that is only likely."
            )


def _open_ends_beside_doses(tables: Sequence[_Table]) -> Iterator[str]:
    """An empty exit there may be an open spell, or a cell that only one of the rows fills."""
    for table in tables:
        if not {"dose", "exit"} <= table.roles or not table.has_empty_cells("exit"):
            continue
        is_open = _is_empty("exit")
        ended, stays = (table.sampled(x).unique() for x in (~is_open, is_open))
        if count := int(ended.is_in(stays.implode()).sum()):
            yield (
                f"{table.columns.dates['exit'].name}: {table.about(count)} of the people have an "
                "exit in one row, and none in another. They are censored at that exit. If the "
                "other row is an open spell, give the spells a table of their own, with --join."
            )


def _count_piles_by_person(tables: Sequence[_Table]) -> None:
    """One person's rows of one day, such as three products, are no sign of a placeholder."""
    owners = {
        x: (table, fact_of(role))
        for table in tables
        for role, x in table.columns.dates.items()
        if role != "entry"
    }
    for pile in list(distant_piles(owners)):
        table, role = owners[pile.column]
        week = pl.col(role) // (7 if role.startswith("dose") else 1)
        pile.column.by_week.lower(pile.week, table.ids(week == pile.week).n_unique())
