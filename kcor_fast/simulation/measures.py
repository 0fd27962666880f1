"""Performance measures of an estimator over many data sets, with their Monte Carlo errors."""

from collections.abc import Sequence

import polars as pl

from ..cohorts.table import IDENTIFIED, UNCHECKED

TRUTH_IS_ONE = (pl.col("true_kcor") - 1).abs() < 1e-9


def released_first(table: pl.DataFrame) -> pl.DataFrame:
    """Put the columns that later releases added last, so that older ones keep their places."""
    added = pl.selectors.matches("^(dispersion|wide_|selection_|depends_on_selection)")
    return table.select(~added, added)


def summarize(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """One row for each group of data sets. docs/sweeps.md describes the columns."""
    error = _log("kcor") - _log("true_kcor")
    excludes_1 = ~_inside(pl.lit(1.0))
    identified = pl.when(pl.col("verdict") != UNCHECKED).then(pl.col("verdict") == IDENTIFIED)
    measures = [
        pl.len().alias("data_sets"),
        error.count().alias("defined"),
        pl.first("t", "true_kcor", "true_ratio"),
        *_geometric_mean("kcor"),
        *_mean("bias", error),
        *_spread("spread", error),
        *_root_mean_square("rmse", error),
        *_share("coverage", _inside(pl.col("true_kcor"))),
        *_share("coverage_identified", _inside(pl.col("true_kcor")).filter(identified)),
        *_share("excludes_1", excludes_1),
        *_share("not_identified", ~identified),
        *_share(
            "identified_and_excludes_1",
            pl.when(_both(identified, excludes_1)).then(identified & excludes_1),
        ),
        *_share("theta_reset", pl.col("uncorrected")),
        *_mean("theta_treated", pl.col("theta_treated")),
        *_mean("theta_control", pl.col("theta_control")),
        *_mean("drift", pl.col("drift")),
        *_geometric_mean("ratio"),
        *_geometric_mean("raw_ratio"),
        *_geometric_mean("ratio_at_true_theta"),
    ]
    if "cox" in rows.columns:
        for name in ("cox", "frailty_cox", "cox_first", "cox_last"):
            measures += _geometric_mean(name)
        for name in ("rmst", "rmst_neutralized"):
            measures += _mean(name, pl.col(name))
        for name in ("cox", "frailty_cox", "rmst"):
            measures += _share(f"{name}_significant", pl.col(f"{name}_p") < 0.05)
    if "wide_lower" in rows.columns:  # older checkpoints lack it
        measures += _share("wide_coverage", _inside(pl.col("true_kcor"), "wide_"))
    if "selection_kcor" in rows.columns:
        measures += [
            *_geometric_mean("selection_kcor"),
            *_share("selection_coverage", _inside(pl.col("true_kcor"), "selection_")),
            *_share("selection_excludes_1", ~_inside(pl.lit(1.0), "selection_")),
            *_share("depends_on_selection", pl.col("depends_on_selection")),
        ]
    # polars adds in another order if it knows that the key is sorted, and a table that was read
    # from a checkpoint has lost that mark. A key that is sorted here gives the same last digits.
    first_row = pl.col("first_row")
    in_order = rows.with_row_index("first_row").with_columns(first_row.min().over(by))
    groups = in_order.sort(first_row, maintain_order=True).group_by(first_row, maintain_order=True)
    return groups.agg(pl.first(*by), *measures).drop("first_row").fill_nan(None)


def summarize_power(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """How often the confidence interval excludes 1 on the side of the truth.

    Where the truth is 1, either side counts. A data set without an interval detects nothing,
    and a group without any has no row.
    """
    above, below, truth = pl.col("wide_lower") > 1, pl.col("wide_upper") < 1, pl.col("true_kcor")
    detects = pl.when(TRUTH_IS_ONE).then(above | below).when(truth > 1).then(above).otherwise(below)
    rows = rows.filter(above.count().over(by) > 0).with_columns(detects=detects.fill_null(False))
    identified = pl.when(pl.col("verdict") != UNCHECKED).then(
        pl.col("detects") & (pl.col("verdict") == IDENTIFIED)
    )
    return rows.group_by(*by, maintain_order=True).agg(
        *_share("power", pl.col("detects")), *_share("power_identified", identified)
    )


def summarize_recovery(fits: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """The relative errors of θ over a grid of fits. A reset θ is 0, and so is 100% off."""
    return fits.group_by(*by, maintain_order=True).agg(
        pl.len().alias("fits"),
        pl.col("error").abs().max().alias("worst_error"),
        pl.col("error").abs().median().alias("median_error"),
        *_mean("mean_error", pl.col("error")),
        *_share("theta_reset", pl.col("uncorrected")),
    )


def _log(column: str) -> pl.Expr:
    values = pl.col(column)
    return pl.when((values > 0) & values.is_finite()).then(values.log())


def _both(first: pl.Expr, second: pl.Expr) -> pl.Expr:
    return first.is_not_null() & second.is_not_null()


def _inside(value: pl.Expr, kind: str = "") -> pl.Expr:
    """Whether the interval holds the value; null without an interval."""
    lower, upper = pl.col(f"{kind}lower"), pl.col(f"{kind}upper")
    return pl.when(_both(lower, upper)).then((lower <= value) & (value <= upper))


def _named(name: str, value: pl.Expr, error: pl.Expr) -> list[pl.Expr]:
    return [value.alias(name), error.alias(f"{name}_se")]


def _standard_error(values: pl.Expr) -> pl.Expr:
    return values.std() / values.count().sqrt()


def _mean(name: str, values: pl.Expr) -> list[pl.Expr]:
    return _named(name, values.mean(), _standard_error(values))


def _geometric_mean(column: str) -> list[pl.Expr]:
    mean = _log(column).mean().exp()
    return _named(column, mean, mean * _standard_error(_log(column)))


def _share(name: str, hits: pl.Expr) -> list[pl.Expr]:
    share = hits.mean()
    return _named(name, share, (share * (1 - share) / hits.count()).sqrt())


def _root_mean_square(name: str, values: pl.Expr) -> list[pl.Expr]:
    root = values.pow(2).mean().sqrt()
    return _named(name, root, _standard_error(values.pow(2)) / (2 * root))


def _spread(name: str, values: pl.Expr) -> list[pl.Expr]:
    """The standard deviation. Its error does not assume normality, which resets of θ break."""
    deviation = values.std()
    return _named(name, deviation, _standard_error((values - values.mean()).pow(2)) / 2 / deviation)
