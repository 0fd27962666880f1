"""From a row for each person to a row for each group of people who are counted alike.

A kernel packs all that matters of a person into one integer key, or a few, and polars counts the
keys. Everything after that costs nothing for each person.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
import polars as pl

from kcor_kernels.records import people as kernels
from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER, NEVER_DAY

from ..formats import numbered
from .facts import Facts

# In the groups, these stand for the weeks of doses that no cohort counts.
AFTER_FOLLOW_UP, AFTER_DEATH = NEVER - 2, NEVER - 1

_KEYS_AT_ONCE = 1_000_000
# These facts are turned into other fields, and are not packed as they are.
_CONVERTED = ("dose", "brand", "covid_death")
# What the groups hold where the input has no such column.
_WITHOUT_COLUMN = {
    **dict.fromkeys(("death", "exit", "entry", "end"), NEVER),
    **dict.fromkeys(("infection", "brand", "of_covid", "born", "event", "marks"), 0),
    "rows": 1,
}


class DosePeriods:
    """Doses between the same two `cuts` are counted alike, so each takes its period's first week.

    The cuts are the weeks with which a dose is ever compared.
    """

    def __init__(self, cuts: Sequence[int]) -> None:
        weeks = np.flatnonzero(np.bincount(np.clip(cuts, 0, AFTER_FOLLOW_UP - 1)))
        self.weeks = pl.Series(np.r_[NEVER, AFTER_FOLLOW_UP, AFTER_DEATH, weeks[0] - 1, weeks])
        self._before_cuts = int(weeks[0]) - 1
        first = kernels.AFTER_DEATH + 1
        dated = first + weeks.searchsorted(np.arange(NEVER), "right")
        uncounted = kernels.NO_DOSE, kernels.AFTER_FOLLOW_UP, kernels.AFTER_DEATH
        self._of_week = np.r_[dated, uncounted].astype(np.uint16)

    def fields(self, facts: Facts, end: Values | int) -> Facts:
        """What to group people by: the facts, with periods for doses, and marks for their order."""
        doses, death = numbered(facts, "dose"), facts["death"]
        fields = {role: each for role, each in facts.items() if not role.startswith(_CONVERTED)}
        if brands := [each for role, each in facts.items() if role.startswith("brand")]:
            fields["brand"] = np.maximum.reduce(brands)
        if "covid_death" in facts:
            fields["of_covid"] = (facts["covid_death"] < NEVER).astype(np.int32)
        leaves = np.minimum(death, facts["exit"]) if "exit" in facts else death
        if not isinstance(end, int) or end < NEVER:
            leaves = np.minimum(leaves, end)
        if "entry" in facts:
            # Entries before the first cut are alike, unless they follow the exit.
            entry = facts["entry"]
            fields["entry"] = np.maximum(entry, np.minimum(leaves, self._before_cuts))
        marks = fields["marks"] = np.zeros_like(death)
        earlier = [np.full_like(death, NEVER_DAY), *doses]
        for k, days in enumerate(doses):
            periods = fields[f"dose{k + 1}"] = np.empty_like(death)
            kernels.place_dose(days, earlier[k], leaves, death, self._of_week, periods, marks)
        return fields


# The fields of a key, and the bits that each takes.
_Layout = tuple[tuple[str, int], ...]


class Groups:
    """Counts the `people` who agree in every field. A field takes as many bits as it has needed.

    Any thread may add people, and the one that fills a batch counts it.
    """

    def __init__(self, like: "Groups | None" = None) -> None:
        self._widths: dict[str, int] = like._widths if like else {}
        self._new: defaultdict[_Layout, list[pl.DataFrame]] = defaultdict(list)
        self._counted: defaultdict[_Layout, list[pl.DataFrame]] = defaultdict(list)
        self._changing: threading.Lock = like._changing if like else threading.Lock()

    def add(self, fields: Facts) -> None:
        layout = tuple((name, self._widths.get(name, 0)) for name in fields)
        places = _places(layout)
        keys = np.zeros((places[-1][0] + 1, len(fields[layout[0][0]])), np.uint64)
        needed = {
            name: kernels.pack(values, shift, keys[word]).bit_length()
            for (name, values), (word, shift) in zip(fields.items(), places, strict=True)
        }
        if any(needed[name] > width for name, width in layout):
            with self._changing:
                self._widths |= {x: max(needed[x], self._widths.get(x, 0)) for x in fields}
            self.add(fields)
            return
        frame = pl.DataFrame([pl.Series(str(word), each) for word, each in enumerate(keys)])
        with self._changing:
            (new := self._new[layout]).append(frame)
            if sum(map(len, new)) < _KEYS_AT_ONCE:
                return
            del self._new[layout]
        self._count(layout, new)

    def frame(self) -> pl.DataFrame:
        """The groups, of which several may be equal. It has no columns if nobody was added."""
        while self._new:
            self._count(*self._new.popitem())
        for counted in self._counted.values():
            counted[:] = [_merged(counted)]
        unpacked = [_unpacked(each, layout) for layout, (each,) in self._counted.items()]
        return pl.concat(unpacked, how="diagonal") if unpacked else pl.DataFrame()

    def take_over(self, other: "Groups") -> None:
        """After `other.frame`. The keys merge only if `other` was made `like` these groups."""
        while other._counted:
            layout, (groups,) = other._counted.popitem()
            self._keep(layout, groups)

    def _count(self, layout: _Layout, new: list[pl.DataFrame]) -> None:
        keys, (first, *further) = pl.concat(new).lazy(), new[0].columns
        # polars groups by one key several times faster. Further keys are mostly 0, for no dose.
        is_short = pl.all_horizontal(True, *(pl.col(name) == 0 for name in further))
        people = pl.len().cast(pl.Int64).alias("people")
        zeros = [pl.lit(0, pl.UInt64).alias(name) for name in further]
        parts = [keys.filter(is_short).group_by(first).agg(people).select(first, *zeros, "people")]
        if further:
            parts.append(keys.filter(~is_short).group_by(first, *further).agg(people))
        self._keep(layout, pl.concat(parts).collect(engine="streaming"))

    def _keep(self, layout: _Layout, groups: pl.DataFrame) -> None:
        with self._changing:
            (counted := self._counted[layout]).append(groups)
            if sum(map(len, counted[1:])) <= max(2 * len(counted[0]), _KEYS_AT_ONCE // 4):
                return
            del self._counted[layout]
        groups = _merged(counted)
        with self._changing:
            self._counted[layout].insert(0, groups)


@cache
def _places(layout: _Layout) -> list[tuple[int, int]]:
    """For each field, which of the keys has it, and its lowest bit."""
    places, word, shift = [], 0, 0
    for _, width in layout:
        if shift + width > 63:
            word, shift = word + 1, 0
        places.append((word, shift))
        shift += width
    return places


def _merged(counted: list[pl.DataFrame]) -> pl.DataFrame:
    if len(counted) == 1:
        return counted[0]
    return (
        pl.concat(counted).lazy().group_by(pl.exclude("people")).sum().collect(engine="streaming")
    )


def _unpacked(groups: pl.DataFrame, layout: _Layout) -> pl.DataFrame:
    fields = {
        name: (pl.col(str(word)) // 2**shift & 2**width - 1).cast(pl.Int32)
        for (name, width), (word, shift) in zip(layout, _places(layout), strict=True)
    }
    return groups.lazy().select("people", **fields).collect()


def completed(groups: Sequence[pl.DataFrame], periods: DosePeriods | None = None) -> pl.DataFrame:
    """The groups of several tables as one frame, with every field, and with weeks for doses."""
    schema = {**dict.fromkeys(_WITHOUT_COLUMN, pl.Int32), "people": pl.Int64}
    frame = pl.concat([pl.DataFrame(schema=schema), *groups], how="diagonal")
    frame = frame.with_columns(pl.col(name).fill_null(x) for name, x in _WITHOUT_COLUMN.items())
    if periods is None:
        return frame
    weeks = periods.weeks.cast(pl.Int32)
    doses = [frame[name].fill_null(kernels.NO_DOSE) for name in dose_names(frame)]
    return frame.with_columns(weeks.gather(each).alias(each.name) for each in doses)


def dose_names(people: pl.DataFrame) -> list[str]:
    return numbered({name: name for name in people.columns}, "dose")
