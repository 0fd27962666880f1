"""The pooled result within each value of a further column, for the page and the terminal."""

from collections.abc import Iterable

import polars as pl

from ...core.verdict import IDENTIFIED
from ...results.result import tables_of
from ..view import MOST_STRATA, Record, View, pair_label, pair_of
from .answer import IF_SELECTION_FADES, kcor_text, qualified_verdict, selection_text
from .blocks import Row, Table, ratio_text

ABOUT = (
    "Each subgroup pools its own strata. “Relative” is its KCOR divided by that of the column's "
    "first value, and can be trusted only if both are identified. Among many subgroups, some "
    "differ by chance."
)


def subgroup_rows(view: View, most: int = MOST_STRATA) -> list[Record]:
    """The first values of each column, for the view's pairs. Empty without subgroups."""
    rows = _table(view)
    if rows.is_empty():
        return []
    first = rows.filter(pl.col("value").rle_id().over("by") < most)
    return [row for row in first.to_dicts() if pair_of(row) in view.pairs]


def omitted_subgroups(view: View, most: int = MOST_STRATA) -> str:
    if _table(view).select(pl.col("value").n_unique().over("by").max()).item() <= most:
        return ""
    return f"The first {most} values of a column; subgroups.csv has all."


def _table(view: View) -> pl.DataFrame:
    if (table := tables_of(view.result).get("subgroups")) is None:
        return pl.DataFrame()
    table = table.cast({pl.Categorical: pl.String})
    return table.filter(pl.col("enrollment").eq_missing(view.enrollment))


def subgroup_name(row: Record) -> str:
    return f"{row['by']} {row['value']}"


def subgroup_table(rows: Iterable[Record]) -> Table:
    cells = [
        Row(
            [
                subgroup_name(row),
                pair_label(row),
                kcor_text(row),
                selection_text(row),
                ratio_text(row["relative"], row["relative_lower"], row["relative_upper"]),
                qualified_verdict(row),
            ],
            "plain" if row["verdict"] == IDENTIFIED else "warning",
        )
        for row in rows
    ]
    header = ["subgroup", "pair", "KCOR", IF_SELECTION_FADES, "relative", "verdict"]
    return Table(header, cells, range(2, 5))
