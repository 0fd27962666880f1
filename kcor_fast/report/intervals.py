"""The wide limits of the unanchored ratio, which the stored tables do not hold."""

import polars as pl

from ..cohorts.formulas import widened
from ..results.columns import CONTRAST

BINOMIAL_LIMITS = ["lower", "upper", "ratio_lower", "ratio_upper"]


def with_ratio_limits(table: pl.DataFrame, summary: pl.DataFrame) -> pl.DataFrame:
    """Add `ratio_wide_lower` and `ratio_wide_upper`, by the dispersions in the summary."""
    known = table.select(CONTRAST).join(
        summary.select(*CONTRAST, "dispersion"),
        CONTRAST,
        "left",
        nulls_equal=True,
        maintain_order="left",
    )
    ratio, dispersion = table["ratio"].to_numpy(), known["dispersion"].to_numpy()
    return table.with_columns(
        pl.Series(
            f"ratio_wide_{side}",
            widened(table[f"ratio_{side}"].to_numpy(), ratio, dispersion),
            nan_to_null=True,
        )
        for side in ("lower", "upper")
    )
