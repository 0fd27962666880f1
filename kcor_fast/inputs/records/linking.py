"""Merging the rows that share an ID into one person, with polars."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER, NEVER_DAY, number_doses

from .ids import ZERO_BITS
from .membership import NO_SPELL, next_enrollment
from .roles import MOST_DOSES, is_label

# The spells in which people are observed, from linked tables that pair an entry with an exit.

_SPELL_ID, _ENTRY, _EXIT = pl.col("id"), pl.col("entry"), pl.col("exit")
_WEEKS = NEVER + 1


def joined_spells(rows: pl.DataFrame) -> pl.DataFrame:
    """The `id`, `entry` and `exit` of each spell, after those that overlap or touch are joined.

    A row without either date counts only for someone who has no other, and is then the whole time.
    """
    start = pl.when((_ENTRY == NEVER) & (_EXIT < NEVER)).then(-1).otherwise(_ENTRY)
    is_first = _SPELL_ID.ne_missing(_SPELL_ID.shift())
    rows = rows.select("id", start.alias("entry"), "exit").sort("id", "entry")
    rows = rows.filter(is_first | (_ENTRY < NEVER))
    # With the person's number in front, one running maximum serves all people.
    reach = (is_first.cum_sum().cast(pl.Int64) * _WEEKS + _EXIT).cum_max() % _WEEKS
    rows = rows.with_columns(exit=reach.cast(pl.Int32))
    starts = is_first | (_EXIT.shift() + 1 < _ENTRY)
    return rows.select(
        _SPELL_ID.filter(starts),
        _ENTRY.replace(-1, NEVER).filter(starts),
        _EXIT.filter(starts.shift(-1, fill_value=True)),
    )


def by_spell(people: pl.DataFrame, spells: pl.DataFrame, weeks: Sequence[int]) -> pl.DataFrame:
    """A row for each of a person's spells, within any entry and exit that other tables give.

    One of them keeps the person's `rows`: the first that holds one of the enrollment `weeks`.
    Without such weeks, people are enrolled at their entry, and only their first spell is kept.
    """
    own_entry, own_exit = pl.col("entry_right"), pl.col("exit_right")
    latest = pl.max_horizontal(pl.when(each < NEVER).then(each) for each in (_ENTRY, own_entry))
    people = people.join(spells, on="id", how="left").with_columns(
        entry=pl.when(own_entry.is_null()).then(NO_SPELL).otherwise(latest.fill_null(NEVER)),
        exit=pl.min_horizontal(_EXIT, own_exit),
    )
    since = _ENTRY.replace(NEVER, -1)
    if weeks:
        order = [next_enrollment(since, weeks) > _EXIT, _EXIT.lt(weeks[0]), since]
    else:
        order = [since > _EXIT, since]
    people, is_first = people.sort("id", *order), _SPELL_ID.ne_missing(_SPELL_ID.shift())
    return people.with_columns(pl.col("rows") * is_first) if weeks else people.filter(is_first)


# So many rows are merged at a time, which keeps the tables of polars small and in the cache.
ROWS_A_PART = 500_000
# A birth or a label is merged by its rank, and this is the rank of an unknown one.
UNKNOWN_RANK = (1 << 31) - 1

_BLOCKS_AT_ONCE = 8
_USUAL_DOSES = 8
_ID = pl.col("id")
_EXITS = ("exit in the population", "exit in the joined tables")


@dataclass
class LinkedTable:
    """The rows of a table, a few bytes each. Only a table that is not joined adds people."""

    name: str
    is_joined: bool
    end: int
    roles: list[str]
    blocks: list[pl.DataFrame] = field(default_factory=list)

    @property
    def has_open_ends(self) -> bool:
        """Whether an empty exit says that the person stays. Beside a dose, it says nothing."""
        return "exit" in self.roles and "dose" not in self.roles

    @property
    def has_spells(self) -> bool:
        return self.has_open_ends and "entry" in self.roles

    @property
    def is_padded(self) -> bool:
        zeros = (1 << ZERO_BITS) - 1
        return any(np.bitwise_or.reduce(each["id"].to_numpy()) & zeros for each in self.blocks)

    def tells_zeros_apart(self) -> bool:
        """Whether it has both 007 and 7."""
        ids = pl.concat([block["id"] for block in self.blocks])
        return (ids // (1 << ZERO_BITS)).n_unique() < ids.n_unique()


def in_parts(
    tables: Sequence[LinkedTable], ranks: Mapping[str, pl.Series], keep_zeros: bool
) -> Iterator[pl.DataFrame]:
    """All tables' rows, with all of a person's in one part. It empties the tables."""
    count = sum(len(block) for table in tables for block in table.blocks) // ROWS_A_PART + 1
    parts: list[list[pl.DataFrame]] = [[] for _ in range(count)]
    ids = _ID if keep_zeros else _ID // (1 << ZERO_BITS)
    for number, table in enumerate(tables):
        ranked = {x: pl.lit(ranks[x]).gather(pl.col(x)) for x in table.roles if x in ranks}
        while table.blocks:
            rows = pl.concat(table.blocks[:_BLOCKS_AT_ONCE], how="diagonal", rechunk=True)
            del table.blocks[:_BLOCKS_AT_ONCE]
            rows = rows.with_columns(
                id=ids, table=pl.lit(number, pl.UInt16), part=ids.hash() % count, **ranked
            )
            for (part,), own in rows.partition_by("part", as_dict=True, include_key=False).items():
                parts[int(str(part))].append(own)
    every_role = pl.DataFrame(schema={role: pl.Int32 for table in tables for role in table.roles})
    while parts:
        if blocks := parts.pop():
            yield pl.concat([every_role, *blocks], how="diagonal", rechunk=True)


class Merger:
    """Merges rows into people, and counts the conflicts and unmatched rows that it finds."""

    def __init__(
        self, tables: Sequence[LinkedTable], dose_gap: int, enrollments: Sequence[int]
    ) -> None:
        self.people = 0
        self.open_ends = 0  # people with an exit that an open end overrules
        self.backward_spells = 0
        self.repeated_doses = 0
        self.conflicts: Counter[str] = Counter()  # people, by role
        self.unmatched_rows: Counter[int] = Counter()  # by table
        self.unmatched_ids: Counter[int] = Counter()
        self._tables = tables
        self._dose_gap = dose_gap
        self._enrollments = enrollments

    def merge(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, Values]:
        """A row for each person and spell, and the days of the doses as [number, row]."""
        if not any(table.has_spells for table in self._tables):
            return self._people(rows)
        is_spell, dates = self._is_from(lambda table: table.has_spells), pl.col("entry", "exit")
        people, doses = self._people(rows.with_columns(pl.when(~is_spell).then(dates)))
        spells = rows.filter(is_spell)
        self.backward_spells += len(
            spells.filter(pl.col("entry").is_between(pl.col("exit") + 1, NEVER - 1))
        )
        people = by_spell(people.with_row_index(), joined_spells(spells), self._enrollments)
        return people, doses.take(people["index"].to_numpy(), axis=1)

    def _is_from(self, is_meant: Callable[[LinkedTable], bool]) -> pl.Expr:
        return pl.lit(pl.Series(map(is_meant, self._tables))).gather(pl.col("table"))

    def _people(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, Values]:
        roles = [name for name in rows.columns if name not in ("id", "table", "dose")]
        ends = pl.Series([-1 if x.is_joined else x.end for x in self._tables], dtype=pl.Int32)
        merged = [each for role in roles for each in self._merged(role, "dose" in rows.columns)]
        if "dose" in rows.columns:
            merged.append(pl.col("dose").fill_null(NEVER_DAY))
        if "exit" in roles:
            rows = rows.with_columns(self._exits_by_side())
        people = (
            rows.with_columns(end=ends.gather(rows["table"]))
            .group_by("id")
            .agg(*merged, pl.max("end"), rows=pl.len().cast(pl.Int32))
        )
        if (is_unmatched := people["end"] < 0).any():
            unmatched = rows.join(people.filter(is_unmatched), on="id", how="semi").group_by(
                "table"
            )
            for table, count, ids in unmatched.agg(pl.len(), _ID.n_unique()).iter_rows():
                self.unmatched_rows[table] += count
                self.unmatched_ids[table] += ids
            people = people.filter(~is_unmatched)
        self.people += len(people)
        if "exit" in roles:
            people = self._with_open_ends(people)
        for role in roles:
            if f"least {role}" in people.columns:
                differs = people[f"least {role}"] < people[f"greatest {role}"]
                self.conflicts[role] += int(differs.sum())
        return people.with_columns(map(self._settled, roles)), self._numbered_doses(people)

    def _exits_by_side(self) -> Iterator[pl.Expr]:
        is_stated = (pl.col("exit") < NEVER) | self._is_from(lambda table: table.has_open_ends)
        is_joined = self._is_from(lambda table: table.is_joined)
        for name, side in zip(_EXITS, (~is_joined, is_joined), strict=True):
            yield pl.when(is_stated & side).then("exit").alias(name)

    def _with_open_ends(self, people: pl.DataFrame) -> pl.DataFrame:
        """An open end overrules the exits beside it, in the population or in the joined tables.

        It does not overrule the other side's: an empty column of the population says nothing.
        """
        sides = (pl.when(pl.col(name) < NEVER).then(name) for name in _EXITS)
        latest = pl.max_horizontal(sides).alias("greatest exit")
        self.open_ends += len(people.filter(latest.is_null(), pl.col("least exit").is_not_null()))
        return people.with_columns(latest)

    def _merged(self, role: str, has_doses: bool) -> Iterator[pl.Expr]:
        """What is taken from a person's rows for the role."""
        value = pl.col(role)
        if role == "infection":
            yield value.min()
        elif _takes_highest(role):
            yield value.max()
        elif role == "exit":
            yield pl.when(value < NEVER).then(value).min().alias("least exit")
            yield pl.col(_EXITS).max()
        else:
            is_known = value != _unknown(role)
            yield pl.when(is_known).then(value).min().alias(f"least {role}")
            yield pl.when(is_known).then(value).max().alias(f"greatest {role}")
            if is_label(role) and has_doses:
                # The label beside the first dose, since a later one would come from the future.
                is_dose = (pl.col("dose") < NEVER_DAY).fill_null(False)
                order = pl.when(is_dose).then(pl.col("dose") + 1).otherwise(0).cast(pl.Int64)
                counts = is_known | (is_dose & (role == "group"))
                yield pl.when(counts).then(order * (1 << 32) + value).min().alias(role)

    def _settled(self, role: str) -> pl.Expr:
        if role == "infection" or _takes_highest(role):
            return pl.col(role).fill_null(0)
        value = pl.col(f"{'greatest' if role == 'exit' else 'least'} {role}")
        if is_label(role) and any("dose" in table.roles for table in self._tables):
            value = (pl.col(role) % (1 << 32)).cast(pl.Int32)
        return value.fill_null(_unknown(role)).alias(role)

    def _numbered_doses(self, people: pl.DataFrame) -> Values:
        doses = np.full((_USUAL_DOSES, len(people)), NEVER_DAY, np.int32)
        if "dose" not in people.columns or people.is_empty():
            return doses[:0]
        days, counts = people["dose"].explode().to_numpy(), people["rows"].to_numpy(writable=True)
        most = number_doses(days.copy(), counts, self._dose_gap, doses)
        if len(doses) < most:
            doses = np.full((min(most, MOST_DOSES + 1), len(people)), NEVER_DAY, np.int32)
            number_doses(days.copy(), counts, self._dose_gap, doses)
        self.repeated_doses += int((days < NEVER_DAY).sum() - (doses < NEVER_DAY).sum())
        return doses[:most]


def _takes_highest(role: str) -> bool:
    return role in ("of_covid", "born") or role.startswith(("brand", "hint"))


def _unknown(role: str) -> int:
    if role == "birth" or is_label(role):
        return UNKNOWN_RANK
    return NEVER_DAY if role.startswith("dose") else NEVER
