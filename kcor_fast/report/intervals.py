"""The one interval that pages, figures and the terminal show: the wide one."""

from typing import Any

import polars as pl

from ..cohorts.formulas import widened
from ..results.combination import CONTRAST

# An estimate, a plain limit of it, and the wide one.
_LIMITS = [
    (value, f"{prefix}{side}", f"{prefix}wide_{side}")
    for value, prefix in (("kcor", ""), ("ratio", "ratio_"))
    for side in ("lower", "upper")
]
PLAIN_LIMITS = [plain for _, plain, _ in _LIMITS]


def with_wide_limits(table: pl.DataFrame, summary: pl.DataFrame | None = None) -> pl.DataFrame:
    """Add the wide limits that a table lacks, by its own dispersion or by that of `summary`."""
    wanted = [names for names in _LIMITS if names[0] in table and names[1] in table]
    known = table
    if summary is not None:
        by_contrast = summary.select(*CONTRAST, "dispersion")
        known = table.join(by_contrast, CONTRAST, "left", nulls_equal=True, maintain_order="left")
    dispersion = known["dispersion"].to_numpy() if "dispersion" in known else 1.0
    for value, plain, wide in wanted:
        limits = widened(table[plain].to_numpy(), table[value].to_numpy(), dispersion)
        made = pl.Series(wide, limits, nan_to_null=True)
        table = table.with_columns(pl.coalesce(wide, made) if wide in table else made)
    return table


def as_shown(table: pl.DataFrame, summary: pl.DataFrame | None = None) -> pl.DataFrame:
    """The table with the wide limits under the plain ones' names."""
    table = with_wide_limits(table, summary)
    return table.with_columns(**{plain: wide for _, plain, wide in _LIMITS if wide in table})


def has_older_interval(run: dict[str, Any]) -> bool:
    """The first release widened by the cohorts' own dispersion, and not by the pair's."""
    return run.get("dispersion_of") != "pair"
