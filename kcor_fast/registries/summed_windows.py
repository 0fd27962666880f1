"""Quiet windows from the summed deaths of all registries. A small one alone can hide a wave."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ..cohorts.table import ALL, CohortTable, Counts, Enrollment, Stratum
from ..core.errors import KcorError, listed
from ..core.weeks import parse_week
from ..results.combination import Registry
from ..settings import Settings

_MOST_NAMED = 10
_SEARCH_SETTINGS = ("skip", "wave", "gamma", "min_quiet_deaths")


def weekly_totals(hazards: pl.DataFrame) -> pl.DataFrame:
    """The people at risk and the deaths of all cohorts, by calendar `week` or else by t.

    Enrollments hold the same people, so each week comes from the earliest that covers it.
    """
    has_sum = (pl.col("stratum") == ALL).any().over("enrollment")
    rows = hazards.filter((pl.col("stratum") == ALL) | ~has_sum).drop_nulls(["at_risk", "deaths"])
    starts = {week: parse_week(week) for week in rows["enrollment"].drop_nulls().unique()}
    start = pl.col("enrollment").replace_strict(starts, default=0, return_dtype=pl.Int64)
    return (
        rows.group_by(start=start, week=start + pl.col("t"))
        .agg(pl.col("at_risk", "deaths").sum())
        .sort("week", "start")
        .unique("week", keep="first", maintain_order=True)
        .drop("start")
    )


def warn_of_separate_searches(registries: Sequence[Registry]) -> Iterator[str]:
    """Warn of the registries that had `auto` windows, and suggest windows from the sum."""
    searched = [each for each in registries if each.run["quiet_windows_searched"]]
    if not searched or len(registries) < 2:
        return
    offer = "Name the windows from what is known of the waves."
    if proposed := _proposed_for_sum(registries, searched[0]):
        offer = (
            "If the registries had the same waves, use the windows that a search of their summed "
            f"deaths finds: quiet_windows: [{', '.join(proposed)}]"
        )
    yield (
        f"The quiet windows of {listed([each.name for each in searched], _MOST_NAMED)} were "
        "searched for in each registry alone (auto). In a small registry a wave can be mistaken "
        f"for a quiet period. {offer}"
    )


def _proposed_for_sum(registries: Sequence[Registry], searched: Registry) -> tuple[str, ...]:
    """Search the summed deaths, in the weeks that all registries cover."""
    from ..analysis.quiet_windows import windows

    counted = [each.weekly_totals for each in registries if len(each.weekly_totals)]
    if len(counted) < 2:
        return ()
    by_week = pl.concat(counted).group_by("week").agg(pl.all().sum(), registries=pl.len())
    summed = by_week.filter(registries=len(counted)).sort("week")
    # A gap between two enrollments ends the series.
    summed = summed.filter(pl.col("week") - pl.col("week").first() == pl.int_range(pl.len()))
    if summed.is_empty():
        return ()
    at_risk, deaths = (summed[x].to_numpy().reshape(1, 1, -1) for x in ("at_risk", "deaths"))
    counts = Counts(at_risk, deaths, np.zeros_like(deaths))
    # Without a calendar the first week is t = 0.
    everyone = Enrollment(summed["week"][0] or None, (Stratum(),), ("0",), counts)
    settings = Settings(**{name: searched.run["settings"][name] for name in _SEARCH_SETTINGS})
    try:
        return windows(CohortTable((everyone,)), settings).proposed
    except KcorError:  # they share too few weeks
        return ()
