"""`doses`: mortality by the time since each dose, and crossover to later doses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats, Ints
from kcor_kernels.records.since import add_expected

from ..analysis.record import record
from ..cohorts.bands import bands_of, select
from ..cohorts.table import (
    ALL,
    CohortTable,
    Enrollment,
    Histories,
    Stratum,
    TableWithHistories,
    Weeks,
)
from ..core import limits
from ..core.errors import KcorError
from ..core.weeks import format_week
from ..inputs.dispatch import read_with_histories
from ..inputs.format_reader import sort_strata
from ..results.columns import with_dates
from ..results.result import NamedTables
from ..settings import Settings
from ..settings.model import require_settings

# Observed over expected deaths, by the weeks since each dose.
#
# Expected deaths apply the death rate of the whole stratum, dosed or not, in the same calendar
# week.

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


_NEARLY_ALL = 0.99


class Doses(NamedTables):
    """The outcome of `doses`. docs/doses.md describes each table's columns."""

    _NAME = "doses"

    @property
    def since(self) -> pl.DataFrame:
        """Observed over expected deaths in each week since each dose."""
        return self._table("since")

    @property
    def spans(self) -> pl.DataFrame:
        """Observed over expected deaths in spans of weeks since each dose."""
        return self._table("spans")

    @property
    def crossover(self) -> pl.DataFrame:
        """In each cohort and week, the share of those at risk who have taken a later dose."""
        return self._table("crossover")


def doses(source: Any, settings: Settings) -> Doses:
    """Mortality by the weeks since each dose, and each cohort's crossover to later doses.

    Args:
        source: Records with dates of doses, in any form that `read` takes. Counts have no dates.
        settings: The enrollments, the strata, and how to read the records. Nothing is fitted.

    Returns:
        The tables `since`, `spans` and `crossover`, as polars frames, with `.save(folder)`.
        docs/doses.md describes their columns.

    Example:
        >>> import polars as pl
        >>> people = pl.DataFrame({"died": ["2021-40", None], "dosed": ["2021-30", None]})
        >>> settings = kcor.Settings(enroll="2021-24", columns={"death": "died", "dose1": "dosed"})
        >>> kcor.doses(people, settings).since.select("weeks_since", "deaths", "expected").row(-1)
        (10, 1, 0.5)
    """
    require_settings(settings, "doses")
    return doses_of(read_with_histories(source, settings), settings)


def doses_of(table: CohortTable, settings: Settings) -> Doses:
    """The table must come from `read_with_histories`."""
    assert isinstance(table, TableWithHistories)
    histories = _in_bands(table, settings)
    if not any((weeks <= histories.last).any() for weeks in histories.doses):
        raise KcorError(
            f"Nobody in {table.provenance.inputs[0]} takes a dose before their follow-up ends. "
            "Check --end, and name the dates of the doses: --column dose1=NAME."
        )
    counts = _with_all(counts_since(histories), histories.strata, axis=2)
    since = since_table(counts, _labels(histories.strata), settings.confidence)
    in_bands = select(table, settings)
    tables = {
        "since": since,
        "spans": span_table(since, settings.confidence),
        "crossover": with_dates(pl.concat(map(_crossover, in_bands.enrollments))),
    }
    described = [{"enrollment": x.label, "weeks": x.weeks} for x in in_bands.enrollments]
    of_counts = {"aggregate_digests": record(in_bands, settings, [], [])["digests"]}
    return Doses(tables, record(table, settings, described, list(_warnings(histories))) | of_counts)


def _in_bands(table: TableWithHistories, settings: Settings) -> Histories:
    histories = table.histories
    targets = bands_of(set(histories.strata), table, settings)
    # Reading has already left out the other birth years, so each stratum has a band.
    strata, places = sort_strata([targets[each] or each for each in histories.strata])
    return replace(histories, strata=strata, stratum=places[histories.stratum])


def _labels(strata: Sequence[Stratum]) -> list[str]:
    return list(dict.fromkeys([*(each.label for each in strata), ALL]))


def _with_all(counts: Floats, strata: Sequence[Stratum], axis: int) -> Floats:
    if [each.label for each in strata] == [ALL]:
        return counts
    return np.concatenate([counts, counts.sum(axis, keepdims=True)], axis)


def _crossover(enrollment: Enrollment) -> pl.DataFrame:
    assert enrollment.counts and enrollment.until_next_dose
    at_risk, at_first_level = (
        _with_all(each.at_risk, enrollment.strata, axis=0)
        for each in (enrollment.counts, enrollment.until_next_dose)
    )
    stratum, level, t = cells = np.nonzero(at_risk)
    start = enrollment.week
    weeks = [None if start is None else format_week(start + x) for x in range(enrollment.weeks)]
    table = pl.DataFrame(
        {
            "stratum": pl.Series(_labels(enrollment.strata)).gather(stratum),
            "cohort": pl.Series(enrollment.levels).gather(level),
            "week": pl.Series(weeks, dtype=pl.String).gather(t),
            "t": t,
            "at_risk": at_risk[cells].astype(np.int64),
            "later_dosed": (at_risk - at_first_level)[cells].astype(np.int64),
        }
    )
    return table.select(
        pl.lit(enrollment.label, pl.String).alias("enrollment"),
        pl.all(),
        share=pl.col("later_dosed") / pl.col("at_risk"),
    )


def _warnings(histories: Histories) -> Iterator[str]:
    first_dose = np.minimum.reduce(histories.doses)
    waits = (histories.first < first_dose) & (first_dose <= histories.last)
    if histories.people[waits].sum() >= _NEARLY_ALL * histories.people.sum():
        yield (
            "Nearly everyone in the records takes a dose. If the records hold only such people, "
            "nobody can die before their first dose, so too few deaths are expected while some "
            "still wait for it. Start each person's time at risk with --column entry=NAME."
        )
