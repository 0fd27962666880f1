"""Loading result folders as registries, and detecting a registry that is given twice."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ..cohorts.table import ALL, POOLED, CohortTable, Counts, Enrollment, Floats, Stratum
from ..core.errors import KcorError, listed
from ..core.weeks import parse_week
from ..results.columns import CONTRAST, PAIR
from ..results.migration import comparable_summary
from ..results.result import Registry, load_tables
from ..runtime import progress
from ..settings import Settings

# Quiet windows from the summed deaths of all registries. A small one alone can hide a wave.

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


# Two series of weekly deaths come from the same registry if they agree wherever both are known,
# over at least this many weeks and deaths. Series are indexed by blocks of that many weeks.
_SAME_WEEKS, _SAME_DEATHS = 13, 30
# A warning may quote one person's date, and the combined files are meant to be shared.
_QUOTED_DATE = re.compile(r"(?<!\w)(?<!column )(?<!sheet )'(?:\d|[^'\n]*\d{4})[^'\n]*'(?!\w)")


def name_folders(folders: Sequence[Path]) -> dict[str, Path]:
    """Name each folder. If names repeat, use as much of the path as tells them apart."""
    whole = [Path(os.path.abspath(each)) for each in folders]  # noqa: PTH100
    if repeated := [path for path, count in Counter(whole).items() if count > 1]:
        raise KcorError(f"{repeated[0]} is named twice. Give the same registry only once.")
    depth = 1
    while len({path.parts[-depth:] for path in whole}) < len(whole):
        depth += 1
    return {Path(*x.parts[-depth:]).as_posix(): y for x, y in zip(whole, folders, strict=True)}


def load_registries(folders: Mapping[str, Path]) -> tuple[list[Registry], list[tuple[Path, Path]]]:
    """The registries, and the pairs of folders that hold the same one."""
    registries, duplicates, seen = [], [], _SeenCounts()
    with progress.track("Combining", len(folders)) as advance:
        for name, folder in folders.items():
            tables, run = load_tables(folder, {"hazards", "curves"})
            run["warnings"] = [_QUOTED_DATE.sub("'…'", each) for each in run["warnings"]]
            summary, hazards = comparable_summary(tables, run), tables["hazards"]
            if duplicate := seen.add(folder, hazards, summary):
                duplicates.append((duplicate, folder))
            curves = tables["curves"].select(*CONTRAST, "t", "kcor")
            curves = curves.filter(pl.col("stratum").is_in([POOLED, ALL]))
            registries.append(Registry(name, folder, run, summary, curves, weekly_totals(hazards)))
            advance(1)
    return registries, duplicates


def _deaths(hazards: pl.DataFrame) -> dict[tuple[str | None, str], dict[str, Floats]]:
    """Weekly deaths by enrollment and stratum, then by level. NaN where there are no counts."""
    keys = ["enrollment", "stratum", "cohort"]
    deaths = hazards["deaths"].to_numpy()
    rows = hazards.with_row_index().group_by(keys, maintain_order=True)
    found: dict[tuple[str | None, str], dict[str, Floats]] = defaultdict(dict)
    for enrollment, stratum, level, index in rows.agg(pl.col("index").sort_by("t")).rows():
        found[enrollment, stratum][level] = deaths[index]
    return found


class _SeenCounts:
    """Recognises a registry by its counts, even with another name, seed, end or enrollment."""

    def __init__(self) -> None:
        self._whole: dict[bytes, Path] = {}
        self._series: dict[Hashable, list[tuple[Path, int, Floats]]] = defaultdict(list)

    def add(self, folder: Path, hazards: pl.DataFrame, summary: pl.DataFrame) -> Path | None:
        """Remember the folder, and return an earlier one with the same people, if any."""
        values = hazards.select("at_risk", "deaths", "hazard").to_numpy()
        duplicate = self._whole.setdefault(hashlib.sha256(values.tobytes()).digest(), folder)
        if duplicate != folder:
            return duplicate
        for stratum, first, deaths in _series(hazards, summary):
            for start in range(-first % _SAME_WEEKS, len(deaths) - _SAME_WEEKS + 1, _SAME_WEEKS):
                stretch = deaths[start : start + _SAME_WEEKS]
                # blocks with few deaths would all look alike
                if not stretch.sum() >= _SAME_WEEKS / 2:
                    continue
                alike = self._series[stratum, first + start, stretch.round(6).tobytes()]
                for other, other_first, other_deaths in alike:
                    if other != folder and _agree(first, deaths, other_first, other_deaths):
                        return other
                alike.append((folder, first, deaths))
        return None


def _series(hazards: pl.DataFrame, summary: pl.DataFrame) -> Iterator[tuple[str, int, Floats]]:
    """A stratum, a first week, and the deaths of each pair together and of all levels together."""
    pairs = summary.select(PAIR).unique().rows()
    for (enrollment, stratum), by_level in _deaths(hazards).items():
        for levels in {frozenset(by_level), *map(frozenset, pairs)}:
            if levels <= by_level.keys():
                deaths = np.sum([by_level[level] for level in levels], axis=0)
                yield stratum, parse_week(enrollment) if enrollment else 0, deaths


def _agree(first: int, deaths: Floats, other_first: int, other: Floats) -> bool:
    ours, theirs = deaths[max(other_first - first, 0) :], other[max(first - other_first, 0) :]
    ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
    return bool(ours.sum() >= _SAME_DEATHS and np.allclose(ours, theirs, rtol=1e-9, atol=1e-6))
