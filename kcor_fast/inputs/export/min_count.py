"""Disclosure control: merge weeks until no small count is shown or can be worked out."""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...cohorts.table import CohortTable, Counts, Enrollment, Floats
from ...core.errors import KcorError
from ...core.weeks import WEEKS_A_YEAR, Moment, parse_span
from ...settings import Settings
from ...settings.values import AUTO


class Row(NamedTuple):
    t: int
    at_risk: int
    deaths: int
    exits: int


class Merged(NamedTuple):
    """The rows of each (stratum, level), and the cohorts that are cut short or left out."""

    rows: dict[tuple[int, int], list[Row]]
    left_out: list[str]


def merge_weeks(table: CohortTable, min_count: int, settings: Settings) -> Merged:
    """Each cohort's rows. The last is empty, and only says where follow-up ends."""
    enrollment, counts = _one_exact_enrollment(table)
    edges = _edges(enrollment, settings)
    merged = Merged({}, [])
    for stratum, level in np.argwhere(counts.at_risk[..., 0] > 0).tolist():
        weekly = (each[stratum, level] for each in counts.arrays.values())
        rows = _cohort_rows(*weekly, min_count=min_count, edges=edges)
        name = f"{enrollment.strata[stratum].label}, level {enrollment.levels[level]}"
        if rows:
            merged.rows[stratum, level] = rows
        if not rows or counts.at_risk[stratum, level, rows[-1].t :].any():
            merged.left_out.append(f"{name}, from t = {rows[-1].t} on" if rows else name)
    if not merged.rows:
        raise KcorError(
            f"No cohort reaches --min-count {min_count}. Use a wider --band, or fewer --by columns."
        )
    return merged


def _one_exact_enrollment(table: CohortTable) -> tuple[Enrollment, Counts]:
    enrollment, *others = table.enrollments
    counts = enrollment.counts
    if others:
        raise KcorError(
            "--min-count cannot protect several enrollments: they hold the same people, so the "
            "difference between two of them can be a small count. Give one --enroll."
        )
    if counts is None:
        raise KcorError(
            "--min-count needs counts, and a hazard summary has none. Give records or counts."
        )
    if counts.spread is not None or any((each % 1).any() for each in counts.arrays.values()):
        raise KcorError(
            "--min-count needs whole weekly counts. These were spread over weeks, so the input's "
            "small counts could be worked out from them. Give the records, or a weekly table."
        )
    if (np.diff(counts.at_risk) != -(counts.deaths + counts.exits)[..., :-1]).any():
        raise KcorError(
            "--min-count cannot protect this table: its risk sets change by more than deaths and "
            "exits, so their differences may be small counts. Give the records, or fixed cohorts."
        )
    return enrollment, counts


def _edges(enrollment: Enrollment, settings: Settings) -> set[int]:
    """The weeks at which the analysis starts or stops a sum. Merging avoids crossing them."""
    skip, first = settings.skip, settings.skip + settings.anchor_weeks
    edges = {skip, first, first + settings.normalization_weeks, skip + settings.normalization_weeks}
    spans = [parse_span(x) for x in (*settings.quiet_windows, settings.wave) if x and x != AUTO]
    bounds = [bound for start, end in spans for bound in ((start, 0), (end, 1))]
    for moment, after in [*bounds, (Moment.parse(settings.report_week or str(WEEKS_A_YEAR)), 1)]:
        if enrollment.week is not None or not moment.on_calendar:
            edges.add(moment.since(enrollment.week) + after)
    return edges


def _cohort_rows(
    at_risk: Floats, deaths: Floats, exits: Floats, *, min_count: int, edges: Collection[int]
) -> list[Row]:
    weeks, people = int(np.count_nonzero(at_risk)), int(at_risk[0])
    died_before, censored_before = (
        np.cumsum([0, *each]).astype(np.int64).tolist() for each in (deaths, exits)
    )

    def row(start: int, end: int, is_last: bool = False) -> Row:
        alive = people - died_before[start] - censored_before[start]
        dead, censored = (x[end] - x[start] for x in (died_before, censored_before))
        return Row(start, alive, dead, alive - dead if is_last else censored)

    def is_safe(start: int, end: int) -> bool:
        # Weeks without deaths are merged too. Otherwise a reader would know that the first week of
        # each merged row has a small count that is not 0.
        _, alive, dead, censored = row(start, end, end == weeks)
        return dead >= min_count and all(
            x == 0 or x >= min_count for x in (censored, alive - dead - censored)
        )

    if not died_before[-1]:
        return [row(0, weeks, True), Row(weeks, 0, 0, 0)] if people >= min_count else []
    bounds = [0]
    for end in range(1, weeks + 1):
        if is_safe(bounds[-1], end):
            bounds.append(end)
        elif end in edges or end == weeks:
            # A remainder with too few deaths joins the row before it, but not across an edge.
            may_move = len(bounds) > 1 and (bounds[-1] not in edges or end == weeks)
            if may_move and is_safe(bounds[-2], end):
                bounds[-1] = end
    rows = [row(start, end, end == bounds[-1]) for start, end in pairwise(bounds)]
    return [*rows, Row(bounds[-1], 0, 0, 0)] if rows else []
