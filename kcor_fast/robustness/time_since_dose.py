"""Observed over expected deaths, by the weeks since each dose.

Expected deaths apply the death rate of the whole stratum, dosed or not, in the same calendar week.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats, Ints
from kcor_kernels.records.since import add_expected

from ..cohorts.histories import Histories, Weeks
from ..core import limits
from ..core.errors import KcorError

# The first week of each span. The week of the dose is only partly at risk, so it stands alone.
_SPAN_STARTS = (0, 1, 3, 5, 9, 17, 27, 53, 105)
_COUNTS = ("at_risk", "deaths", "expected")


def counts_since(histories: Histories) -> Floats:
    """[at_risk|deaths|expected, dose, stratum, weeks since]. There must be a dose in follow-up."""
    everyone = _stays(histories, histories.first)
    dosed = [_stays(histories, weeks) for weeks in histories.doses]
    # No earlier week has a dosed person at risk, so none needs a rate.
    start = min(int(stays["dose"].to_numpy().min()) for stays in dosed if len(stays))
    shape = len(histories.strata), int(histories.last.max()) - start + 1
    if len(dosed) * prod(shape) > limits.MAX_COHORT_WEEKS:
        raise KcorError(
            f"{len(dosed)} doses in {shape[0]:,} strata over {shape[1]:,} weeks are too many. "
            "Use a wider --band, or --by columns with fewer values, and check the earliest dose."
        )

    def since(stays: pl.DataFrame, week: int | pl.Expr, name: str) -> Ints:
        weeks = (pl.col(name).cast(pl.Int64) - week).clip(0)
        return stays.select(weeks).to_series().to_numpy(writable=True)

    def risk_sets(stays: pl.DataFrame, zero: int | pl.Expr) -> tuple[Floats, Floats]:
        """The people at risk and the deaths, [stratum, weeks since `zero`]."""
        row_starts = stays["stratum"].to_numpy() * shape[1]
        entering, leaving, deaths = (
            np.bincount(row_starts + since(stays, zero, weeks), stays[weights], prod(shape))
            .astype(np.float64)
            .reshape(shape)
            for weeks, weights in (("first", "people"), ("last", "people"), ("last", "deaths"))
        )
        return np.cumsum(entering - leaving, axis=1) + leaving, deaths

    at_risk, deaths = risk_sets(everyone.filter(pl.col("last") >= start), start)
    rates = np.divide(deaths, at_risk, out=np.zeros(shape), where=at_risk > 0)
    counts = np.zeros((len(_COUNTS), len(dosed), *shape))
    for k, stays in enumerate(dosed):
        counts[:2, k] = risk_sets(stays, pl.col("dose"))
        dose, first, last = (since(stays, start, name) for name in ("dose", "first", "last"))
        cell = stays["stratum"].to_numpy() * shape[1] + dose
        people, changes = stays["people"].to_numpy(writable=True), np.zeros(shape[1] + 1)
        add_expected(cell.argsort(), cell, first, last, people, rates, changes, counts[2, k])
    return counts


def _stays(histories: Histories, dose: Weeks) -> pl.DataFrame:
    """The `people` and their `deaths`, by stratum, week of the dose and weeks at risk after it."""
    names = ("stratum", "first", "last", "dies", "people")
    groups = pl.LazyFrame({"dose": dose} | {name: getattr(histories, name) for name in names})
    return (
        groups.filter(pl.col("dose") <= pl.col("last"))
        .group_by("stratum", "dose", "last", first=pl.max_horizontal("first", "dose"))
        .agg(pl.sum("people"), deaths=(pl.col("people") * pl.col("dies")).sum())
        .cast({"stratum": pl.Int64})
        .collect()
    )


def since_table(counts: Floats, strata: Sequence[str], confidence: float) -> pl.DataFrame:
    """A row for each dose, stratum and week in which anyone is at risk."""
    dose, stratum, week = cells = np.nonzero(counts[0])
    table = pl.DataFrame(
        {
            "dose": dose + 1,
            "stratum": pl.Series(strata, dtype=pl.String).gather(stratum),
            "weeks_since": week,
            **{name: values[cells] for name, values in zip(_COUNTS, counts, strict=True)},
        }
    )
    return _with_ratio(table.cast({"at_risk": pl.Int64, "deaths": pl.Int64}), confidence)


def span_table(since: pl.DataFrame, confidence: float) -> pl.DataFrame:
    """The weeks of `since_table` in spans, which have enough deaths to be read."""
    starts = np.array(_SPAN_STARTS)
    span = starts[starts.searchsorted(since["weeks_since"].to_numpy(), "right") - 1]
    table = (
        since.with_columns(first_week=span)
        .group_by("dose", "stratum", "first_week", maintain_order=True)
        .agg(
            last_week=pl.max("weeks_since"),
            person_weeks=pl.sum("at_risk"),
            deaths=pl.sum("deaths"),
            expected=pl.sum("expected"),
        )
    )
    return _with_ratio(table, confidence)


def _with_ratio(table: pl.DataFrame, confidence: float) -> pl.DataFrame:
    """Adds the ratio and its exact Poisson limits. They are empty where no death is expected."""
    from scipy.special import gammaincinv

    deaths, places = np.unique(table["deaths"].to_numpy(), return_inverse=True)
    tail = (1 - confidence) / 2
    lower = np.where(deaths > 0, gammaincinv(np.maximum(deaths, 1), tail), 0)
    upper = gammaincinv(deaths + 1, 1 - tail)
    expected = pl.when(pl.col("expected") > 0).then("expected")
    return table.with_columns(
        ratio=pl.col("deaths") / expected,
        lower=pl.lit(pl.Series(lower[places])) / expected,
        upper=pl.lit(pl.Series(upper[places])) / expected,
    )
