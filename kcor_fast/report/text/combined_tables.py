"""A combination of registries in words and tables, for the page and the terminal."""

import polars as pl

from ...cohorts.table import ALL, POOLED
from ...results.columns import CONTRAST
from ...results.combination import EVERY, Combination
from ..view import Record, contrast_cells, interval_header
from .blocks import Row, Table, number_text, ratio_text, share_text

CAUTION = (
    "Combining does not make a contrast identified, and a bias that the registries share does not "
    "average out. These numbers are descriptive, not causal effects."
)
SCOPES = (
    "every: all registries with a confidence interval. identified: only those whose contrast is "
    "identified, which need not be typical of the rest. selection: the estimates if selection "
    "fades, which also erase a real effect that builds up slowly."
)


def heading(combination: Combination) -> str:
    count = len(combination.registries)
    return f"{count:,} {'registry' if count == 1 else 'registries'}, method {combination.method}"


def headline(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of `pooled` and then `all`, if there are any."""
    derived = pl.concat(rows.filter(stratum=name) for name in (POOLED, ALL))
    return rows if derived.is_empty() else derived


def with_support(rows: pl.DataFrame) -> list[Record]:
    """The rows, each with its `share` of the registries in words, and whether it `stands_out`.

    A row stands out only if it includes most registries, and all of its weight is identified.
    """
    count = pl.col("registries")
    total = count.filter(pl.col("scope") == EVERY).max().over(CONTRAST)
    is_most = (2 * count > total).fill_null(True)
    return rows.with_columns(
        share=pl.when(count < total).then(pl.format("{} of {}", count, total)).otherwise(count),
        stands_out=(pl.col("identified_weight") == 1) & is_most,
    ).to_dicts()


def combined_table(rows: pl.DataFrame, confidence: float) -> Table:
    """KCOR and the identified weight come first, where a narrow screen shows them."""
    header = ["enrollment", "stratum", "pair", "scope", f"KCOR [{interval_header(confidence)}]"]
    header += ["weight identified", "registries", "I²", "prediction", "t"]
    first = 0 if rows["enrollment"].n_unique() > 1 else 1
    listed = [
        Row(_cells(row)[first:], "plain" if row["stands_out"] else "warning")
        for row in with_support(rows)
    ]
    return Table(header[first:], listed, range(4 - first, len(header) - first))


def _cells(row: Record) -> list[str]:
    predicted = [row[f"prediction_{side}"] for side in ("lower", "upper")]
    return [
        row["enrollment"] or "",
        *contrast_cells(row),
        row["scope"],
        ratio_text(row["kcor"], row["lower"], row["upper"]),
        share_text(row["identified_weight"]),
        row["share"],
        number_text(row["i2"], ".0%"),
        "–" if None in predicted else f"[{', '.join(map(ratio_text, predicted))}]",
        str(row["t"]),
    ]
