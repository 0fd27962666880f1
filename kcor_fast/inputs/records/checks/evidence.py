"""What the checks can see of the records."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from ....settings import Settings
from ...cells.births import BirthYears
from ...cells.dates import DateColumn
from ..facts import FactReader
from ..file_ends import FileEnd
from ..hints import MARKED, Hint
from ..ids import RepeatedIds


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

    @property
    def date_columns(self) -> list[DateColumn]:
        return [column for table in self.tables for column in table.columns.dates.values()]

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
