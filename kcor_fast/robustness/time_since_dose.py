"""Observed over expected deaths, by the weeks since each dose.

Expected deaths apply the death rate of the whole stratum, dosed or not, in the same calendar week.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats, Ints
from kcor_kernels.records.since import add_expected

from ..cohorts.histories import Histories
from ..core import limits
from ..core.errors import KcorError

# The first week of each span. The week of the dose is only partly at risk, so it stands alone.
_SPAN_STARTS = (0, 1, 3, 5, 9, 17, 27, 53, 105)
_COUNTS = ("at_risk", "deaths", "expected")


def counts_since(histories: Histories) -> Floats:
    """[at_risk|deaths|expected, dose, stratum, weeks since]. There must be a dose in follow-up."""
    taken = [np.flatnonzero(weeks <= histories.last) for weeks in histories.doses]
    # No earlier week has a dosed person at risk, so none needs a rate.
    start = min(
        int(x[rows].min()) for x, rows in zip(histories.doses, taken, strict=True) if len(rows)
    )
    shape = len(histories.strata), int(histories.last.max()) - start + 1
    if len(taken) * prod(shape) > limits.MAX_COHORT_WEEKS:
        raise KcorError(
            f"{len(taken)} doses in {shape[0]:,} strata over {shape[1]:,} weeks are too many. "
            "Use a wider --band, or --by columns with fewer values, and check the earliest dose."
        )
    stratum = histories.stratum.astype(np.int64)
    first = np.maximum(histories.first.astype(np.int64) - start, 0)
    last = histories.last.astype(np.int64) - start
    dying = histories.people * histories.dies

    def risk_sets(rows: Ints, begins: Ints, ends: Ints) -> tuple[Floats, Floats]:
        """The people at risk and the deaths, [stratum, week]."""
        row_starts, people = stratum[rows] * shape[1], histories.people[rows]
        entering, leaving, deaths = (
            np.bincount(row_starts + weeks, weights, prod(shape)).reshape(shape)
            for weeks, weights in ((begins, people), (ends, people), (ends, dying[rows]))
        )
        return np.cumsum(entering - leaving, axis=1) + leaving, deaths.astype(np.float64)

    present = np.flatnonzero(last >= 0)
    at_risk, deaths = risk_sets(present, first[present], last[present])
    rates = np.divide(deaths, at_risk, out=np.zeros(shape), where=at_risk > 0)
    counts = np.zeros((len(_COUNTS), len(taken), *shape))
    for k, rows in enumerate(taken):
        dose = histories.doses[k][rows].astype(np.int64) - start
        begins, ends = np.maximum(first[rows], dose), last[rows]
        counts[:2, k] = risk_sets(rows, begins - dose, ends - dose)
        cell, people = stratum[rows] * shape[1] + dose, histories.people[rows]
        changes = np.zeros(shape[1] + 1)
        add_expected(cell.argsort(), cell, begins, ends, people, rates, changes, counts[2, k])
    return counts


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
