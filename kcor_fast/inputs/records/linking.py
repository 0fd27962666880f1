"""Merging the rows that share an ID into one person, with their spells and their labels."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER, NEVER_DAY, number_doses

from ...cohorts.table import REPEATED, UNCHOSEN
from ..formats import MOST_DOSES, is_date, is_label
from ..where import EMPTY, LISTED, Where
from .facts import Tally
from .ids import ZERO_BITS
from .membership import NO_SPELL, next_enrollment

# A birth or a label is merged by its rank, and this is the rank of an unknown one.
UNKNOWN_RANK = (1 << 31) - 1
UNMATCHED = "ID without a match"
# The facts of a table whose rows choose people start with this.
CHOSEN = "chosen by"

# So many rows are merged at a time, which keeps the tables of polars small and in the cache.
ROWS_A_PART = 500_000

_BLOCKS_AT_ONCE = 8
_USUAL_DOSES = 8
_EXITS = ("exit in the population", "exit in the joined tables")
_ID, _ENTRY, _EXIT, _WEEK = pl.col("id"), pl.col("entry"), pl.col("exit"), pl.col("week")
_SINCE = pl.when(_ENTRY < NEVER).then(_ENTRY).otherwise(-1)
_IS_FIRST = _ID.ne_missing(_ID.shift())
_WEEKS = NEVER + 1


@dataclass
class LinkedTable:
    """The rows of a table, a few bytes each. Only a table that is not joined adds people.

    `dropped` has the `id`, `lost deaths` and `lost doses` of rows that --where drops, where it
    matters whose they are.
    """

    name: str
    is_joined: bool
    end: int
    roles: list[str]
    blocks: list[pl.DataFrame] = field(default_factory=list)
    dropped: list[pl.DataFrame] = field(default_factory=list)

    @property
    def has_open_ends(self) -> bool:
        """Whether an empty exit says that the person stays. Beside a dose, it says nothing."""
        return "exit" in self.roles and "dose" not in self.roles

    @property
    def has_spells(self) -> bool:
        return self.has_open_ends and "entry" in self.roles

    @property
    def dates_labels(self) -> bool:
        """Whether a row's labels hold from its entry on."""
        return "entry" in self.roles and "dose" not in self.roles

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
        while blocks := table.blocks or table.dropped:
            rows = pl.concat(blocks[:_BLOCKS_AT_ONCE], how="diagonal", rechunk=True)
            del blocks[:_BLOCKS_AT_ONCE]
            rows = rows.with_columns(
                *(rank.alias(role) for role, rank in ranked.items() if role in rows.columns),
                id=ids,
                table=pl.lit(number, pl.UInt16),
                part=ids.hash() % count,
            )
            for (part,), own in rows.partition_by("part", as_dict=True, include_key=False).items():
                parts[int(str(part))].append(own)
    every_role = pl.DataFrame(schema={role: pl.Int32 for table in tables for role in table.roles})
    while parts:
        if blocks := parts.pop():
            yield pl.concat([every_role, *blocks], how="diagonal", rechunk=True)


def tally_of(rows: pl.DataFrame, reason: str) -> Tally:
    """The rows, and the deaths and doses in them."""
    deaths = rows.select(pl.col("^death$") < NEVER)
    doses = rows.select(pl.col(r"^dose\d*$") < NEVER_DAY)
    counts = {"deaths": sum(x.sum() for x in deaths), "doses": sum(x.sum() for x in doses)}
    return Counter({(kind, reason): int(n) for kind, n in {"rows": len(rows), **counts}.items()})


class Merger:
    """Merges rows into people, and counts what it leaves out and the conflicts that it finds.

    `varying` are the facts that may change in a person's life.
    """

    def __init__(
        self,
        tables: Sequence[LinkedTable],
        where: Where,
        varying: Sequence[str],
        dose_gap: int,
        enrollments: Sequence[int],
    ) -> None:
        self.people = 0
        self.open_ends = 0  # people with an exit that an open end overrules
        self.backward_spells = 0
        self.switchers = 0  # people whose group differs between spells
        self.tally: Tally = Counter()
        self.conflicts: Counter[str] = Counter()  # people, by role
        # By table: its `unmatched rows` and `unmatched IDs`. Of the people who are kept: its
        # `deaths`, what --where drops as `lost deaths`, `lost doses` and `losers`, and last week.
        self.found: list[Counter[str]] = [Counter() for _ in tables]
        self.latest = [-1 for _ in tables]
        self._tables = tables
        self._where = where
        self._varying = varying
        self._dose_gap = dose_gap
        self._enrollments = enrollments

    def merge(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, Values]:
        """A row for each person and spell, and the days of the doses as [number, row]."""
        dropped = None
        if "lost deaths" in rows.columns:
            is_dropped = pl.col("lost deaths").is_not_null()
            dropped, rows = rows.filter(is_dropped), rows.filter(~is_dropped)
        rows = self._of_chosen_people(rows).drop("^lost .*$", "^where.*$", f"^{CHOSEN}.*$")
        undated, labelled = self._apart_from_spells(rows)
        people = self._people(undated)
        if (is_unmatched := people["end"] < 0).any():
            rows, unmatched = self._leave_out(rows, people.filter(is_unmatched), UNMATCHED)
            self._count(unmatched, **{"unmatched rows": pl.len(), "unmatched IDs": _ID.n_unique()})
            people = people.filter(~is_unmatched)
        people = self._settled(people, _merged_roles(undated))
        doses = self._numbered_doses(people)
        self._account_for(rows, people, doses, dropped)
        if any("entry" in table.roles for table in self._tables):
            people = self._in_spells(people.with_row_index(), rows, labelled)
            doses = doses.take(people["index"].to_numpy(), axis=1)
        return people, doses

    def _is_from(self, is_meant: Callable[[LinkedTable], bool]) -> pl.Expr:
        return pl.lit(pl.Series(map(is_meant, self._tables))).gather(pl.col("table"))

    def _count(self, rows: pl.DataFrame, **counts: pl.Expr) -> None:
        for row in rows.group_by("table").agg(**counts).iter_rows(named=True):
            self.found[row.pop("table")].update(row)

    def _leave_out(
        self, rows: pl.DataFrame, people: pl.DataFrame, reason: str
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The rows of all others, and those of these people."""
        is_theirs = rows["id"].is_in(people["id"].implode())
        theirs = rows.filter(is_theirs)
        self.tally += tally_of(theirs, reason)
        return rows.filter(~is_theirs), theirs

    def _of_chosen_people(self, rows: pl.DataFrame) -> pl.DataFrame:
        """A condition on the population passes those whose files do not have its column."""
        if not (facts := [x for x in rows.columns if x.startswith(("where", CHOSEN))]):
            return rows
        is_known = pl.col(facts) < EMPTY
        is_listed = self._is_from(lambda table: not table.is_joined)
        deciding = rows.select("id", *facts, is_listed=is_listed).filter(
            pl.any_horizontal("is_listed", pl.col(facts).is_not_null())
        )
        people = deciding.group_by("id").agg(
            pl.min(*facts),
            pl.when(is_known).then(pl.col(facts)).max().name.prefix("greatest "),
            pl.col("is_listed").any(),
        )
        people, passes = people.filter("is_listed"), []
        for fact in facts:
            if fact.startswith(CHOSEN):
                passes.append(pl.col(fact).is_not_null())
                continue
            excludes = self._where.conditions[int(fact.removeprefix("where"))].excludes
            passes.append(((pl.col(fact) == LISTED) != excludes).fill_null(True))
            self.conflicts[fact] += int((people[fact] < people[f"greatest {fact}"]).sum())
        others = people.filter(~pl.all_horizontal(passes))
        rows, _ = self._leave_out(rows, others, UNCHOSEN)
        self.tally["people", UNCHOSEN] += len(others)
        return rows

    def _account_for(
        self, rows: pl.DataFrame, people: pl.DataFrame, doses: Values, dropped: pl.DataFrame | None
    ) -> None:
        """`rows` are those of the `people`."""
        self.people += len(people)
        repeats = tally_of(rows, REPEATED) - tally_of(people.drop("^dose$"), REPEATED)
        repeats["doses", REPEATED] -= int(np.count_nonzero(doses < NEVER_DAY))
        del repeats["rows", REPEATED]
        self.tally += repeats
        dates = {x: 7 if x.startswith("dose") else 1 for x in rows.columns if is_date(x)}
        weeks = (pl.when(pl.col(x) < NEVER * n).then(x).max() // n for x, n in dates.items())
        for table, *latest in rows.group_by("table").agg(*weeks).iter_rows():
            self.latest[table] = max(x for x in (self.latest[table], *latest) if x is not None)
        if "death" in rows.columns:
            self._count(rows.filter(pl.col("death") < NEVER), deaths=pl.len())
        if dropped is not None:
            # A death is not lost if another row has it too.
            lives = pl.col("death") == NEVER if "death" in people.columns else pl.lit(True)
            lost = dropped.join(people.select("id", lives=lives), on="id")
            deaths = _ID.filter(pl.col("lost deaths") > 0, "lives").n_unique()
            counts = {"lost deaths": deaths, "lost doses": pl.sum("lost doses")}
            self._count(lost, **counts, losers=_ID.n_unique())

    def _apart_from_spells(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame | None]:
        """The rows without what only a spell can tell, and the labels of people with several."""
        labelled = None
        dating = [table for table in self._tables if table.dates_labels]
        if labels := [x for x in self._varying if any(x in table.roles for table in dating)]:
            is_dated = self._is_from(lambda table: table.dates_labels)
            is_one_of_several = rows.select(is_dated & (is_dated.sum().over("id") > 1)).to_series()
            exits = pl.col("exit") if "exit" in rows.columns else pl.lit(NEVER).alias("exit")
            labelled = rows.filter(is_one_of_several).select("id", "entry", exits, *labels)
            rows = rows.with_columns(pl.when(~is_one_of_several).then(pl.col(labels)))
        if any(table.has_spells for table in self._tables):
            is_spell = self._is_from(lambda table: table.has_spells)
            rows = rows.with_columns(pl.when(~is_spell).then(pl.col("entry", "exit")))
        return rows, labelled

    def _in_spells(
        self, people: pl.DataFrame, rows: pl.DataFrame, labelled: pl.DataFrame | None
    ) -> pl.DataFrame:
        if any(table.has_spells for table in self._tables):
            spells = rows.filter(self._is_from(lambda table: table.has_spells))
            is_backward = pl.col("entry").is_between(pl.col("exit") + 1, NEVER - 1)
            self.backward_spells += len(spells.filter(is_backward))
            people = _by_spell(people, spells, self._enrollments)
        if labelled is not None:
            labelled = labelled.join(people, on="id", how="semi")
            people = _with_labels_at_enrollment(people, labelled, self._enrollments, self.conflicts)
            if "group" in labelled.columns:
                groups = labelled.select("id", "group").drop_nulls().unique()
                self.switchers += groups.filter(_ID.is_duplicated())["id"].n_unique()
        if "entry_year" in rows.columns:
            years = rows.group_by("id", "entry").agg(pl.min("entry_year"))
            people = people.join(years, on=["id", "entry"], how="left")
            people = people.with_columns(pl.col("entry_year").fill_null(0))
        return people

    def _people(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Someone whom only joined tables have gets an `end` below 0."""
        roles = _merged_roles(rows)
        ends = pl.Series([-1 if x.is_joined else x.end for x in self._tables], dtype=pl.Int32)
        merged = [each for role in roles for each in self._merged(role, "dose" in rows.columns)]
        if "dose" in rows.columns:
            merged.append(pl.col("dose").fill_null(NEVER_DAY))
        if "exit" in roles:
            rows = rows.with_columns(self._exits_by_side())
        return (
            rows.with_columns(end=ends.gather(rows["table"]))
            .group_by("id")
            .agg(*merged, pl.max("end"), rows=pl.len().cast(pl.Int32))
        )

    def _settled(self, people: pl.DataFrame, roles: Sequence[str]) -> pl.DataFrame:
        if "exit" in roles:
            people = self._with_open_ends(people)
        for role in roles:
            if f"least {role}" in people.columns:
                differs = people[f"least {role}"] < people[f"greatest {role}"]
                self.conflicts[role] += int(differs.sum())
        return people.with_columns(map(self._value, roles))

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
            if role in self._varying and has_doses:
                # The label beside the first dose, since a later one would come from the future.
                is_dose = (pl.col("dose") < NEVER_DAY).fill_null(False)
                order = pl.when(is_dose).then(pl.col("dose") + 1).otherwise(0).cast(pl.Int64)
                counts = is_known | (is_dose & (role == "group"))
                yield pl.when(counts).then(order * (1 << 32) + value).min().alias(role)

    def _value(self, role: str) -> pl.Expr:
        if role == "infection" or _takes_highest(role):
            return pl.col(role).fill_null(0)
        value = pl.col(f"{'greatest' if role == 'exit' else 'least'} {role}")
        if role in self._varying and any("dose" in table.roles for table in self._tables):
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
        return doses[:most]


def _merged_roles(rows: pl.DataFrame) -> list[str]:
    return [name for name in rows.columns if name not in ("id", "table", "dose", "entry_year")]


def _takes_highest(role: str) -> bool:
    return role in ("of_covid", "born") or role.startswith(("brand", "hint"))


def _unknown(role: str) -> int:
    if role == "birth" or is_label(role):
        return UNKNOWN_RANK
    return NEVER_DAY if role.startswith("dose") else NEVER


def _whole_spells(rows: pl.DataFrame) -> pl.DataFrame:
    """The `id`, `entry` and `exit` of each spell, after those that overlap or touch are joined.

    A row without either date counts only for someone who has no other, and is then the whole time.
    """
    start = pl.when((_ENTRY == NEVER) & (_EXIT < NEVER)).then(-1).otherwise(_ENTRY)
    rows = rows.select("id", start.alias("entry"), "exit").sort("id", "entry")
    rows = rows.filter(_IS_FIRST | (_ENTRY < NEVER))
    # With the person's number in front, one running maximum serves all people.
    reach = (_IS_FIRST.cum_sum().cast(pl.Int64) * _WEEKS + _EXIT).cum_max() % _WEEKS
    rows = rows.with_columns(exit=reach.cast(pl.Int32))
    starts = _IS_FIRST | (_EXIT.shift() + 1 < _ENTRY)
    return rows.select(
        _ID.filter(starts),
        _ENTRY.replace(-1, NEVER).filter(starts),
        _EXIT.filter(starts.shift(-1, fill_value=True)),
    )


def _by_spell(people: pl.DataFrame, spells: pl.DataFrame, weeks: Sequence[int]) -> pl.DataFrame:
    """A row for each of a person's spells, within any entry and exit that other tables give.

    One of them keeps the person's `rows`: the first that holds one of the enrollment `weeks`.
    Without such weeks, people are enrolled at their entry, and only their first spell is kept.
    """
    own_entry, own_exit = pl.col("entry_right"), pl.col("exit_right")
    latest = pl.max_horizontal(pl.when(each < NEVER).then(each) for each in (_ENTRY, own_entry))
    people = people.join(_whole_spells(spells), on="id", how="left").with_columns(
        entry=pl.when(own_entry.is_null()).then(NO_SPELL).otherwise(latest.fill_null(NEVER)),
        exit=pl.min_horizontal(_EXIT, own_exit),
    )
    if weeks:
        order = [next_enrollment(_SINCE, weeks) > _EXIT, _EXIT.lt(weeks[0]), _SINCE]
    else:
        order = [_SINCE > _EXIT, _SINCE]
    people = people.sort("id", *order)
    return people.with_columns(pl.col("rows") * _IS_FIRST) if weeks else people.filter(_IS_FIRST)


def _with_labels_at_enrollment(
    people: pl.DataFrame, spells: pl.DataFrame, weeks: Sequence[int], conflicts: Counter[str]
) -> pl.DataFrame:
    """Gives the rows of `people` the labels, and any age, of the `spells` that enroll them.

    Where a label changes between two enrollments, a row is split. Each part then stands for the
    enrollments that come `after` one week, up to the week `until`.
    """
    labels = [name for name in spells.columns if name not in ("id", "entry", "exit")]
    people, is_held = people.with_row_index("row"), (_SINCE < _WEEK) & (_WEEK <= _EXIT)
    enrollments = pl.DataFrame({"week": weeks}, {"week": pl.Int32})
    ends = people if "exit" in people.columns else people.with_columns(exit=NEVER)
    held = ends.select("row", "entry", "exit").join(enrollments, how="cross").filter(is_held)
    # Those whom no week enrolls have the labels of their entry.
    people = people.join(held.select("row", "week"), on="row", how="left").sort("row", "week")
    people = people.with_columns(week=_WEEK.fill_null(_SINCE), by=(_WEEK - 1).fill_null(_SINCE))
    for label in labels:
        found = _labels_in(people.select("id", "week", "by").unique(), spells, label)
        conflicts[label] += found.filter(pl.col("least") < pl.col("greatest"))["id"].n_unique()
        people = people.join(found, on=["id", "week", "by"], how="left", maintain_order="left")
        people = people.with_columns(pl.coalesce("least", label).alias(label))
        people = people.drop("least", "greatest")
    if "birth" in labels:  # the role `age` holds the age at the first enrollment
        people = people.with_columns(pl.col("birth").first().over("id"))
    continues = pl.col("row").eq_missing(pl.col("row").shift())
    changes = pl.any_horizontal(pl.col(labels) != pl.col(labels).shift())
    people = people.with_columns(after=pl.when(continues).then(_WEEK.shift()).otherwise(0))
    return people.filter(~continues | changes).with_columns(
        pl.col("rows") * ~continues,
        until=pl.when(continues).then("after").shift(-1).fill_null(NEVER),
    )


def _labels_in(moments: pl.DataFrame, spells: pl.DataFrame, label: str) -> pl.DataFrame:
    """The `least` and `greatest` label of the spell that holds a `week` and had started `by` then.

    Of several such spells the latest counts, and without any, the last that had ended.
    """
    # A stratum's value need not be repeated in each spell, but an unknown group is one of its own.
    is_stated = pl.col(label).is_not_null() if label == "group" else pl.col(label) < UNKNOWN_RANK
    started = moments.join(spells.filter(is_stated), on="id").filter(pl.col("by") >= _SINCE)
    reach = _EXIT.fill_null(NEVER).clip(upper_bound=_WEEK).cast(pl.Int64)
    # Of two spells that start in the week of an entry, one that ends in it came first.
    is_brief = (_EXIT.eq_missing(_WEEK) & (pl.col("by") == _WEEK)).cast(pl.Int64)
    ranked = started.with_columns(rank=2 * (reach * _WEEKS + _SINCE) + is_brief)
    best = ranked.filter(pl.col("rank") == pl.max("rank").over(moments.columns))
    return best.group_by(moments.columns).agg(least=pl.min(label), greatest=pl.max(label))
