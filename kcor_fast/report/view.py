"""The part of a result that figures and the page show: one view for each enrollment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ..cohorts.table import ALL, POOLED, sort_levels
from ..core.weeks import format_week, parse_week
from ..results.result import Result
from .figures.palette import level_colours

Pair = tuple[str, str]
Record = dict[str, Any]
Columns = dict[str, np.ndarray]

IDENTIFIED, NOT_IDENTIFIED = "identified", "not identified"

MOST_STRATA, MOST_PAIRS = 20, 10
# The page's size is estimated from these, to choose how many strata it has room for.
_PAGE_BYTES, _POINT_BYTES, _PANEL_BYTES = 12_000_000, 12, 4000

_OF_COHORT, _OF_CONTRAST = ("stratum", "cohort"), ("stratum", "numerator", "denominator")


@dataclass(frozen=True, eq=False)
class View:
    """`described` is the enrollment's entry in run.json; `summary` has all of its contrasts."""

    result: Result
    described: Record
    settings: Record
    summary: pl.DataFrame
    strata: list[str]
    pairs: list[Pair]
    colours: dict[str, str]

    @property
    def enrollment(self) -> str | None:
        return self.described["enrollment"]

    @cached_property
    def origin(self) -> int | None:
        return parse_week(self.enrollment) if self.enrollment else None

    def name_week(self, t: int) -> str:
        return f"t = {t}" if self.origin is None else format_week(self.origin + t)

    def name_span(self, span: Sequence[int]) -> str:
        first, last = map(self.name_week, span)
        return first if first == last else f"{first} to {last.removeprefix('t = ')}"

    @property
    def interval_name(self) -> str:
        return f"{100 * self.settings['confidence']:g}% interval"

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return sort_levels(level for pair in self.pairs for level in pair)

    def table(self, name: str) -> pl.DataFrame:
        """The rows of one of the result's tables that this view shows."""
        table = self.result._tables[name]
        shown = pl.col("stratum").is_in(self.strata) & _in_enrollment(self.enrollment)
        return table.filter(shown).cast({pl.Categorical: pl.String})

    def records(self, name: str) -> list[Record]:
        """As `table`, in the view's order of strata, and with its pairs or levels only."""
        rows = self.table(name).to_dicts()
        if rows and "cohort" in rows[0]:
            rows = [row for row in rows if row["cohort"] in self.levels]
        else:
            rows = [row for row in rows if (row["numerator"], row["denominator"]) in self.pairs]
        return sorted(rows, key=lambda row: self.strata.index(row["stratum"]))

    @cached_property
    def contrasts(self) -> dict[tuple[str, ...], Record]:
        return {tuple(row[key] for key in _OF_CONTRAST): row for row in self.records("summary")}

    @cached_property
    def fits(self) -> dict[tuple[str, ...], Record]:
        return {(row["stratum"], row["cohort"]): row for row in self.records("fits")}

    @cached_property
    def curves(self) -> dict[tuple[str, ...], Columns]:
        return _split(self.table("curves"), _OF_CONTRAST)

    @cached_property
    def hazards(self) -> dict[tuple[str, ...], Columns]:
        return self.by_cohort("hazards")

    def by_cohort(self, name: str) -> dict[tuple[str, ...], Columns]:
        return _split(self.table(name), _OF_COHORT)

    @property
    def omissions(self) -> str | None:
        """What the view leaves out, as a sentence."""
        strata, pairs = ([x for x in each if x not in (ALL, POOLED)] for each in self._everything)
        shown = [x for x in self.strata if x not in (ALL, POOLED)]
        which = "largest" if self.summary["deaths"].count() else "first"
        parts = [
            f"the {len(some):,} {which} of {len(every):,} {name}"
            for some, every, name in ((shown, strata, "strata"), (self.pairs, pairs, "pairs"))
            if len(some) < len(every)
        ]
        return (
            f"Shown here: {' and '.join(parts)}. The CSV tables have them all." if parts else None
        )

    @property
    def _everything(self) -> tuple[list[Any], list[Any]]:
        return strata_of(self.summary), pairs_of(self.summary)


def views(result: Result, most_strata: int = MOST_STRATA) -> list[View]:
    """Each enrollment with its largest strata, as many as a page has room for."""
    run, summary = result.run, result.summary
    colours = level_colours(level for pair in pairs_of(summary) for level in pair)
    parts = [
        (each, summary.filter(_in_enrollment(each["enrollment"]))) for each in run["enrollments"]
    ]
    pairs = [_largest(rows, ["numerator", "denominator"], MOST_PAIRS) for _, rows in parts]
    stratum_bytes = sum(map(_stratum_bytes, (each["weeks"] for each, _ in parts), pairs))
    room = min(max(_PAGE_BYTES // stratum_bytes - 2, 1), most_strata)
    return [
        View(result, described, run["settings"], rows, _strata(rows, room), own_pairs, colours)
        for (described, rows), own_pairs in zip(parts, pairs, strict=True)
    ]


def strata_of(summary: pl.DataFrame) -> list[str]:
    return summary["stratum"].unique(maintain_order=True).to_list()


def pairs_of(summary: pl.DataFrame) -> list[Pair]:
    return summary.select("numerator", "denominator").unique(maintain_order=True).rows()


def _in_enrollment(enrollment: str | None) -> pl.Expr:
    return pl.col("enrollment").eq_missing(enrollment)


def _stratum_bytes(weeks: int, pairs: list[Pair]) -> int:
    lines = 4 * (len(pairs) + len({level for pair in pairs for level in pair}))
    return _POINT_BYTES * weeks * lines + _PANEL_BYTES * (len(pairs) + 6)


def _strata(summary: pl.DataFrame, room: int) -> list[str]:
    derived = [name for name in (POOLED, ALL) if name in summary["stratum"]]
    others = summary.filter(~pl.col("stratum").is_in(derived))
    return derived + [name for (name,) in _largest(others, ["stratum"], room)]


def _largest(summary: pl.DataFrame, keys: list[str], most: int) -> list[Any]:
    """The keys with the most deaths, in the table's order."""
    totals = summary.group_by(keys, maintain_order=True).agg(pl.col("deaths").sum())
    return totals.filter(pl.col("deaths").neg().rank("ordinal") <= most).select(keys).rows()


def _split(table: pl.DataFrame, keys: tuple[str, ...]) -> dict[tuple[str, ...], Columns]:
    """The numeric columns of each cohort or contrast, with NaN for null."""
    numbers = table.select(pl.selectors.numeric(), pl.selectors.boolean()).cast(pl.Float64)
    values = numbers.to_numpy().T
    groups = table.with_row_index().group_by(keys).agg("index")
    return {
        tuple(key): dict(zip(numbers.columns, values[:, rows], strict=True))
        for *key, rows in groups.rows()
    }
