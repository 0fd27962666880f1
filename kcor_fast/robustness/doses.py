"""`doses`: mortality by the time since each dose, and crossover to later doses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..analysis.record import record
from ..cohorts.bands import bands_of, select
from ..cohorts.histories import Histories, TableWithHistories
from ..cohorts.table import ALL, CohortTable, Enrollment, Floats, Stratum
from ..core.errors import KcorError
from ..core.weeks import format_week
from ..inputs import read_with_histories
from ..inputs.format_reader import sort_strata
from ..results.result import NamedTables
from ..settings import Settings
from ..settings.model import require_settings
from .time_since_dose import counts_since, since_table, span_table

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
        "crossover": pl.concat(map(_crossover, in_bands.enrollments)),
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
