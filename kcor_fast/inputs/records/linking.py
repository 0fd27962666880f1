"""Matching the rows of several tables by ID, and merging each person's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..cells.dates import NEVER, NEVER_DAY, Weeks
from .facts import Facts
from .ids import ZERO_BITS, Keys

# For each row, the number of its person. The number after the last takes the rows without one.
Persons = NDArray[np.uint32]

_DAY_BITS = 18
_ZEROS = (1 << ZERO_BITS) - 1


@dataclass
class LinkedTable:
    """The rows of a table, a few bytes each. Only a table that is not `joined` adds people."""

    name: str
    joined: bool
    end: int | None
    keys: Keys
    facts: Facts
    persons: Persons = field(init=False)

    @cached_property
    def is_padded(self) -> bool:
        return bool(np.bitwise_or.reduce(self.keys) & _ZEROS)


def settle_leading_zeros(tables: Sequence[LinkedTable]) -> list[str]:
    """Make 007 the same ID as 7, unless a table of people has both. Gives the names of those."""
    both = [
        each.name
        for each in tables
        if each.is_padded
        and not each.joined
        and pl.Series(each.keys >> ZERO_BITS).n_unique() < pl.Series(each.keys).n_unique()
    ]
    for table in [] if both else tables:
        table.keys >>= ZERO_BITS
    return both


def match_rows(tables: Sequence[LinkedTable]) -> int:
    """Set each table's `persons`. Gives the number of people."""
    frames = [pl.LazyFrame({"key": table.keys}) for table in tables]
    own = pl.concat(frame for frame, each in zip(frames, tables, strict=True) if not each.joined)
    is_single = sum(not table.joined for table in tables) == 1
    first = tables[0]
    if is_single and _all_differ(first.keys):
        people, count = own.with_row_index("person"), len(first.keys)
        first.persons = np.arange(count, dtype=np.uint32)
        tables, frames = tables[1:], frames[1:]
    else:
        distinct = own.unique().collect(engine="streaming")
        people, count = distinct.lazy().with_row_index("person"), distinct.height
    if tables:
        matched = pl.concat(frames).join(people, on="key", how="left", maintain_order="left")
        numbers = matched.select(pl.col("person").fill_null(count)).collect(engine="streaming")
        ends = np.cumsum([len(table.keys) for table in tables])
        parts = np.split(numbers.to_series().to_numpy(), ends[:-1])
        for table, persons in zip(tables, parts, strict=True):
            table.persons = persons
    return count


def _all_differ(keys: Keys) -> bool:
    ordered = np.sort(keys)
    return not (ordered[1:] == ordered[:-1]).any()


class Merged(NamedTuple):
    """For each person, the least and the greatest of the values that their rows give."""

    least: NDArray[Any]
    greatest: NDArray[Any]

    @property
    def conflicts(self) -> int:
        return int(np.count_nonzero(self.least < self.greatest))


def merge(parts: Sequence[tuple[Persons, NDArray[Any]]], people: int, missing: int) -> Merged:
    """`missing` lies above all values. Someone without a value has it as `least`, and else -1."""
    dtype = parts[0][1].dtype
    least, greatest = np.full(people + 1, missing, dtype), np.full(people + 1, -1, dtype)
    for persons, values in parts:
        if not (known := values != missing).all():
            persons, values = persons[known], values[known]
        np.minimum.at(least, persons, values)
        np.maximum.at(greatest, persons, values)
    return Merged(least[:people], greatest[:people])


class DoseHistories:
    """Everyone's doses in the order of their dates. The same date twice is one dose."""

    def __init__(self, parts: Sequence[tuple[Persons, NDArray[np.int32]]]) -> None:
        self.repeats = 0
        self._doses = np.empty(sum(len(days) for _, days in parts), np.int64)
        start = 0
        for persons, days in parts:
            own = self._doses[start : start + len(days)]
            own[:] = persons
            own <<= _DAY_BITS
            own |= days
            start += len(days)
        self._doses.sort()

    def weeks(self, start: int, stop: int) -> Iterator[Weeks]:
        """The weeks of the first dose, of the second and so on, for these people."""
        first, last = np.searchsorted(self._doses, [start << _DAY_BITS, stop << _DAY_BITS])
        doses = self._doses[first:last]
        days = doses.astype(np.int32) & ((1 << _DAY_BITS) - 1)
        is_dose = days != NEVER_DAY
        dated = int(np.count_nonzero(is_dose))
        is_dose[1:] &= doses[1:] != doses[:-1]
        if not is_dose.all():
            doses, days = doses[is_dose], days[is_dose]
        self.repeats += dated - len(doses)
        weeks = np.append((days // 7).astype(np.int16), np.int16(NEVER))
        counts = np.bincount((doses >> _DAY_BITS) - start, minlength=stop - start)
        people, places = np.arange(stop - start), np.cumsum(counts) - counts
        for k in range(int(counts.max(initial=0))):
            more = np.flatnonzero(counts > k)
            people, places, counts = people[more], places[more], counts[more]
            column = np.full(stop - start, NEVER, np.int16)
            column[people] = weeks[places + k]
            yield column
