"""Checks of linked tables that need the IDs, and so run before the rows are merged.

They look at single rows only after the tables' columns have given a reason to.
"""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from kcor_kernels.records.people import NEVER, NEVER_DAY

from ....core.errors import KcorError
from ....settings import Settings
from ...cells.date_checks import distant_piles
from ...files.source_table import name_key
from ..facts import FactReader
from ..ids import ZERO_BITS
from ..linking import LinkedTable
from ..proposal import column_words, name_pattern
from ..roles import is_date, named_columns

# Tables are of different people if they share under this part of the smaller one's IDs.
_FEW_SHARED = 0.1
# A table that lists this share of the people has empty rows for those without the event.
_EVERYONE = {"death": 0.9, "dose": 0.99, "dose1": 0.99}
_WITHOUT = {
    "death": "count as alive",
    "event": "count as alive",
    "dose": "have no doses",
    "dose1": "have no doses",
    "birth": "be left out",
    "age": "be left out",
}


class Table(NamedTuple):
    columns: FactReader
    rows: LinkedTable

    @property
    def roles(self) -> set[str]:
        return self.columns.roles.keys() - {"id", "coded_sex", "of_covid", "infection"}

    def ids(self, *conditions: pl.Expr) -> pl.Series:
        blocks = (each.filter(*conditions) if conditions else each for each in self.rows.blocks)
        return pl.concat([block["id"] for block in blocks]) // (1 << ZERO_BITS)

    def has_empty_cells(self, role: str) -> bool:
        column = self.columns.dates.get(role)
        return column is None or column.has_empty_cells


def _distinct_ids(tables: Iterable[Table]) -> pl.Series:
    return pl.concat([table.ids() for table in tables]).unique()


def _is_empty(role: str) -> pl.Expr:
    return pl.col(role) == (NEVER_DAY if role.startswith("dose") else NEVER)


def check_tables(tables: Sequence[Table], settings: Settings) -> list[str]:
    """Refuses what would be misread, and gives warnings."""
    tables = [table for table in tables if any(map(len, table.rows.blocks))]
    _refuse_missing_columns(tables, settings)
    _count_piles_by_person(tables)
    return list(_undated_events(tables))


def _refuse_missing_columns(tables: Sequence[Table], settings: Settings) -> None:
    """A table need not have every role, but one that is like another must have the same."""
    named = named_columns(settings) | {f"by{k}": x for k, x in enumerate(settings.by, 1)}
    needed = {*named, "birth", "death", "dose1"}
    for table in tables:
        alike = [
            other
            for other in tables
            if other.rows.is_joined == table.rows.is_joined
            and (other.roles & table.roles or not table.rows.is_joined)
        ]
        for role in sorted(needed & {x for other in alike for x in other.roles} - table.roles):
            holders = [other for other in alike if role in other.roles]
            if _is_renamed(table, holders[0], role) or _needs_column(table, holders, role, tables):
                raise _missing_column(table, holders[0], role)


def _own_columns(table: Table, other: Table) -> list[str]:
    """The table's columns without a role that the other table lacks."""
    others, used = set(map(name_key, other.columns.sheet.header)), table.columns.roles.values()
    header = enumerate(table.columns.sheet.header)
    return [name for at, name in header if name and at not in used and name_key(name) not in others]


def _namesake(table: Table, holder: Table, role: str) -> str | None:
    flags = {hint.title for hint in table.columns.hints if hint.is_telling}
    own = [name for name in _own_columns(table, holder) if name not in flags]
    return next((x for x in own if re.search(name_pattern(role), column_words(x))), None)


def _is_renamed(table: Table, holder: Table, role: str) -> bool:
    """Whether the two headers are the same but for this column, which seems to mean the same."""
    return (
        is_date(role)
        and table.roles == holder.roles - {role} != set()
        and len(table.columns.sheet.header) == len(holder.columns.sheet.header)
        and _own_columns(table, holder) == [_namesake(table, holder, role)]
    )


def _has_other_people(table: Table, holders: Sequence[Table]) -> bool:
    own, others = _distinct_ids([table]), _distinct_ids(holders)
    return bool(own.is_in(others.implode()).sum() < _FEW_SHARED * min(len(own), len(others)))


def _needs_column(
    table: Table, holders: Sequence[Table], role: str, tables: Sequence[Table]
) -> bool:
    """A file of survivors may stand beside one of the dead, and another table may fill the gap."""
    has_doses = any(each.startswith("dose") for each in table.roles)
    first = "dose1" if re.fullmatch(r"dose\d+", role) and not has_doses else role
    has_gaps = any(first in each.roles and each.has_empty_cells(first) for each in holders)
    if not (has_gaps or _namesake(table, holders[0], role)):
        return False
    rest = [x for x in tables if role in x.roles and x.rows.is_joined != table.rows.is_joined]
    return all(_has_other_people(table, each) for each in (holders, rest) if each)


def _missing_column(table: Table, holder: Table, role: str) -> KcorError:
    name = holder.columns.sheet.header[holder.columns.roles[role]]
    both = f"{name},{_namesake(table, holder, role) or 'OTHER'}"
    flag = (
        f"--by {shlex.quote(both)}"
        if role[:2] == "by"
        else f"--column {shlex.quote(f'{role}={both}')}"
    )
    return KcorError(
        f"{table.rows.name} has no column '{name}', which {holder.rows.name} has. Its people "
        f"would {_WITHOUT.get(role, 'have no value for it')}. If the column has another name "
        f"there, give both, like {flag}. If it does not apply to them, add it as an empty column."
    )


def _undated_events(tables: Sequence[Table]) -> Iterator[str]:
    """In a table of deaths or doses, a row without a date is still an event."""
    for table in tables:
        role, *others = table.columns.dates or [""]
        if others or role not in _EVERYONE or not table.has_empty_cells(role):
            continue
        if count := _undated_rows(table, role, tables):
            event = "death" if role == "death" else "dose"
            yield (
                f"{table.columns.dates[role].name} has no date in {count:,} of "
                f"{sum(map(len, table.rows.blocks)):,} rows, which count as no {event}. If "
                f"they are {event}s, give each a date, even one that is only likely."
            )


def _undated_rows(table: Table, role: str, tables: Sequence[Table]) -> int:
    holders = [each for each in tables if role in each.roles]
    population = [each for each in tables if not each.rows.is_joined]
    if not table.rows.is_joined and table.roles & {"birth", "age"}:
        return 0
    undated = table.ids(_is_empty(role))
    if any(role not in each.roles for each in population):
        listed, people = len(_distinct_ids(holders)), len(_distinct_ids(population))
        if listed < _EVERYONE[role] * people:
            return len(undated)
    # Everyone has a row. An empty one is a dose only beside others of the same person.
    dated = table.ids(~_is_empty(role))
    return int(undated.is_in(dated.implode()).sum()) if role == "dose" else 0


def _count_piles_by_person(tables: Sequence[Table]) -> None:
    """One person's rows of one day, such as three products, are no sign of a placeholder."""
    owners = {
        x: (table, role)
        for table in tables
        for role, x in table.columns.dates.items()
        if role != "entry"
    }
    for pile in list(distant_piles(owners)):
        table, role = owners[pile.column]
        week = pl.col(role) // (7 if role.startswith("dose") else 1)
        pile.column.by_week.lower(pile.week, table.ids(week == pile.week).n_unique())
