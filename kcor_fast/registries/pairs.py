"""Matching `2:0` with `0:2`, by inverting the ratios of registries with the rarer order."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from ..core.errors import listed
from ..results.columns import PAIR, SELECTION, WIDE
from ..results.combination import Registry

# The enrollment, or None where enrollments are not matched; the numerator; the denominator.
_Pair = tuple[str | None, str, str]

_MOST_NAMED = 10
# Each column that a combination reads, and the one whose reciprocal it becomes.
_RECIPROCAL_OF = {
    **{name: name for name in ("kcor", SELECTION[0])},
    **{x: y for limits in (WIDE, SELECTION[1:3]) for x, y in (limits, limits[::-1])},
}


def with_pairs_in_one_order(registries: Sequence[Registry]) -> tuple[list[Registry], list[str]]:
    """The registries, and a warning for each pair that was inverted in some of them.

    The order that most registries have is kept, or in a tie the one that comes first.
    """
    by_enrollment = any(len(each.run["enrollments"]) > 1 for each in registries)
    enrollment = pl.col("enrollment") if by_enrollment else pl.lit(None, pl.String)
    own_pairs: list[list[_Pair]] = [
        each.summary.select(enrollment, *PAIR).unique(maintain_order=True).rows()
        for each in registries
    ]
    counts = Counter(pair for pairs in own_pairs for pair in pairs)
    rank = {pair: place for place, (pair, _) in enumerate(counts.most_common())}
    aligned, inverted = [], defaultdict(list)
    for registry, pairs in zip(registries, own_pairs, strict=True):
        for pair in pairs:
            week, numerator, denominator = pair
            opposite = week, denominator, numerator
            if opposite not in pairs and rank.get(opposite, len(rank)) < rank[pair]:
                rows = enrollment.eq_missing(week) & (pl.col("numerator") == numerator)
                rows &= pl.col("denominator") == denominator
                summary, curves = (_inverted(x, rows) for x in (registry.summary, registry.curves))
                registry = replace(registry, summary=summary, curves=curves)
                inverted[numerator, denominator].append(registry.name)
        aligned.append(registry)
    return aligned, [
        f"The pair {first}:{second} of {listed(list(dict.fromkeys(names)), _MOST_NAMED)} is "
        f"inverted to {second}:{first}, to match the other registries."
        for (first, second), names in inverted.items()
    ]


def _inverted(table: pl.DataFrame, rows: pl.Expr) -> pl.DataFrame:
    changes = {
        "numerator": pl.col("denominator"),
        "denominator": pl.col("numerator"),
        **{x: 1 / pl.col(y) for x, y in _RECIPROCAL_OF.items() if x in table.columns},
    }
    return table.with_columns(
        pl.when(rows).then(value).otherwise(name).alias(name) for name, value in changes.items()
    )
