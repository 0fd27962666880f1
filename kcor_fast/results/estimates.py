"""estimates.csv: what is to be quoted of each contrast. It holds no count and no file name."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ..cohorts.table import NOT_IDENTIFIED, POOLED
from .columns import COLUMNS, CONTRAST, PAIR, WIDE

# In every format, run.json tells of merged counts by the reader's warning.
_MERGED = "Rows that stand for more than one"


def estimates_table(
    summary: pl.DataFrame, diagnostics: pl.DataFrame, record: Mapping[str, Any]
) -> pl.DataFrame:
    settings, summary = record["settings"], summary.cast({pl.Categorical: pl.String})
    names = dict(settings["level_names"])
    corrections = {x["enrollment"] or "": _wave_correction(x) for x in record["enrollments"]}
    table = summary.with_columns(
        *(pl.col(side).replace(names).alias(f"{side}_name") for side in PAIR),
        *(pl.lit(settings[name]).alias(name) for name in ("method", "confidence", "skip")),
        outcome=pl.lit(record["outcome"] or settings["outcome"] or "all-cause"),
        ci_lower=WIDE[0],
        ci_upper=WIDE[1],
        failed_check=_failed_checks(summary, diagnostics),
        merged_counts=any(_MERGED in each for each in record["warnings"]),
        wave_correction=pl.col("enrollment").fill_null("").replace(corrections),
    )
    return table.select(pl.col(name).cast(dtype) for name, dtype in COLUMNS["estimates"].items())


def _wave_correction(enrollment: Mapping[str, Any]) -> str:
    if enrollment["wave_alpha"] is not None:
        return "exponent"
    return "factor" if enrollment["wave"] and enrollment["wave_factor"] != 1 else "none"


def _failed_checks(summary: pl.DataFrame, diagnostics: pl.DataFrame) -> pl.Series:
    """The check behind each contrast's first reason. For `pooled`, that of most of its weight."""
    failed = diagnostics.filter("enforced", ~pl.col("passed")).cast({pl.Categorical: pl.String})
    # For each cohort, and for each pair, of a stratum or a merged group.
    first: dict[tuple[str | None, ...], str] = {}
    for *key, check in failed.select("enrollment", "stratum", "cohort", "pair", "check").rows():
        first.setdefault((*key[:2], key[2] if key[2] is not None else key[3]), check)

    def of(enrollment: str | None, stratum: str, *pair: str) -> str | None:
        found = [first.get((enrollment, stratum, each)) for each in (*pair, ":".join(pair))]
        return "fit_status" if "fit_status" in found else next(filter(None, found), None)

    in_pool = summary.with_columns(stratum=pl.coalesce("pool_group", "stratum"))
    own, pooled = (
        pl.Series([of(*row) for row in each.select(CONTRAST).rows()], dtype=pl.String)
        for each in (summary, in_pool)
    )
    check, pair = pl.col("check"), ["enrollment", *PAIR]
    weighed = summary.with_columns(check=pooled).with_columns(
        weight=(pl.col("pool_weight") * check.is_not_null()).sum().over(*pair, "check")
    )
    heaviest = check.get(pl.col("weight").arg_max()).over(pair).fill_null("kcor_defined")
    is_failed_pool = (pl.col("stratum") == POOLED) & (pl.col("verdict") == NOT_IDENTIFIED)
    return weighed.select(pl.when(is_failed_pool).then(heaviest).otherwise(own)).to_series()
