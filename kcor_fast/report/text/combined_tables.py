"""A combination of registries in words and tables, for the page and the terminal."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ...cohorts.table import ALL, POOLED
from ...results.combination import Combination
from .blocks import Row, Table, ratio_text

NOT_A_CURE = (
    "A combination does not make unidentified contrasts identified, and a bias that registries "
    "share does not average out. These numbers describe the data. They are not causal effects."
)
SCOPES = (
    "every: all registries with a value and limits. identified: only those whose contrast is "
    "identified. selection: the readings if selection fades, which also erase a real effect that "
    "builds up slowly."
)


def heading(combination: Combination) -> str:
    count = len(combination.registries)
    return f"{count:,} {'registry' if count == 1 else 'registries'}, method {combination.method}"


def headline(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of `pooled` and `all`, if there are any."""
    derived = rows.filter(pl.col("stratum").is_in([POOLED, ALL]))
    return rows if derived.is_empty() else derived


def share_text(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(share * 100 + 1e-9)}%"


def combined_table(rows: pl.DataFrame, confidence: float) -> Table:
    header = ["enrollment", "stratum", "pair", "t", "scope", "registries"]
    header += [f"kcor [{100 * confidence:g}% interval]", "I²", "prediction", "weight identified"]
    first = 0 if rows["enrollment"].n_unique() > 1 else 1
    listed = [
        Row(_cells(row)[first:], "plain" if row["identified_weight"] == 1 else "warning")
        for row in rows.to_dicts()
    ]
    return Table(header[first:], listed, [place - first for place in (3, 5, 6, 7, 8, 9)])


def _cells(row: Mapping[str, Any]) -> list[str]:
    predicted = [row[f"prediction_{side}"] for side in ("lower", "upper")]
    return [
        row["enrollment"] or "",
        row["stratum"],
        f"{row['numerator']}:{row['denominator']}",
        str(row["t"]),
        row["scope"],
        f"{row['registries']:,}",
        ratio_text(row["kcor"], row["lower"], row["upper"]),
        "–" if row["i2"] is None else f"{row['i2']:.0%}",
        "–" if None in predicted else f"[{', '.join(map(ratio_text, predicted))}]",
        share_text(row["identified_weight"]),
    ]
