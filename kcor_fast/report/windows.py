"""The report of the search for quiet windows."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ..core.weeks import parse_span, parse_week
from ..results.columns import GIVEN, PROPOSED, QUIET, proposed_in
from ..results.result import StoredTables, table_of
from .document import Block, Code, Figure, Paragraph, Row, Section, Table, number_text
from .draw import marks
from .draw.panel import (
    COLOURS,
    DASHED,
    FULL_WIDTH,
    INK,
    QUIET_SHADE,
    SKIPPED_SHADE,
    WAVE_SHADE,
    Chart,
    Key,
    Line,
    Mark,
    Panel,
    Shade,
    finite,
    linear_scale,
    week_scale,
)
from .view import Record

TITLE = "Quiet windows"
_ABOUT = (
    "The search uses the deaths of all cohorts together, so it is blind to exposure. The calm "
    "level is the death rate that is expected without waves. Excess and drift are relative to it, "
    "and the bound adds their random error: smaller is better. A shock to one small cohort does "
    "not show here, so a run's own checks still apply."
)
_TITLE = "Weekly death rate and quiet windows"
_STYLES = {"weeks": "d", "deaths": ",.0f", "excess": "+.1%", "drift": "+.1%", "bound": ".1%"}


def _window_table(summary: pl.DataFrame) -> Table:
    rows = [Row(_cells(row), note=row["reasons"]) for row in summary.to_dicts()]
    return Table(["rank", "window", *_STYLES, "assessment"], rows, range(2, 2 + len(_STYLES)))


def _cells(row: Record) -> list[str]:
    numbers = (number_text(row[name], style) for name, style in _STYLES.items())
    return [str(row["rank"] or row["origin"]), row["window"], *numbers, row["assessment"]]


_PER_PEOPLE = 100_000
_SIZE = FULL_WIDTH, 190
# Each shade's colour, its name in the legend, and the states of windows_weeks.csv that it covers.
_SHADES = (
    (QUIET_SHADE, "proposed as quiet", [PROPOSED]),
    (WAVE_SHADE, "disturbed, or the given wave", ["disturbed", "declared wave"]),
    (SKIPPED_SHADE, "skipped, or late reports", ["skipped", "late reports"]),
)


def gist(result: StoredTables) -> str:
    summary = table_of(result, "summary")
    given = summary.filter(origin=GIVEN)
    kind, rows = (GIVEN, given) if len(given) else (PROPOSED, summary)
    counts = sorted(rows["assessment"].value_counts().rows())
    found = ", ".join(f"{count} {assessment}" for assessment, count in counts)
    if len(given) and set(given["window"]) == set(proposed_in(summary)):
        found += ". The search proposes these same windows, so that is no independent test"
    return f"Of the {kind} windows: {found}." if found else "No window is proposed."


def opening(result: StoredTables) -> list[Block]:
    table = _window_table(table_of(result, "summary"))
    return [Figure(lambda: charts(result)), Paragraph(_ABOUT), table]


def advice(result: StoredTables) -> list[Block]:
    flags = " ".join(f"--quiet-window {x}" for x in proposed_in(table_of(result, "summary")))
    return [Paragraph("To use the proposed windows, add:"), Code([flags])] if flags else []


def details(result: StoredTables) -> list[Section]:
    return []


def charts(result: StoredTables) -> list[Chart]:
    weeks = table_of(result, "weeks")
    t, rate, calm = (weeks[name].to_numpy() for name in ("t", "rate", "calm_level"))
    origin = parse_week(weeks["week"][0]) if weeks["week"][0] else None
    y = linear_scale(_PER_PEOPLE * finite(rate, calm), "deaths per 100,000 a week")
    drawn: list[Mark] = []
    keys: list[Key] = [
        marks.line_key("observed", INK, 1.0),
        marks.line_key("calm level", COLOURS[2], 1.3, DASHED),
    ]
    for colour, name, states in _SHADES:
        if shades := marks.shaded_weeks(t, weeks["state"].is_in(states).to_numpy(), colour):
            drawn += shades
            keys.append((name, Shade(0, 1, colour)))
    drawn += [
        Line(t, _PER_PEOPLE * calm, COLOURS[2], 1.3, DASHED),
        Line(t, _PER_PEOPLE * rate, INK, 1.0),
    ]
    for name, bars in _given_windows(table_of(result, "summary"), origin):
        drawn.append(bars)
        keys.append(marks.line_key(name, bars.colour, bars.width))
    panel = Panel("all cohorts together", week_scale(origin, len(t), 12), y, drawn, size=_SIZE)
    return [Chart("windows", _TITLE, _TITLE, "", keys, [panel])]


def _given_windows(summary: pl.DataFrame, origin: int | None) -> Iterator[tuple[str, Line]]:
    """Bars along the bottom of the panel, each kind with its name for the legend."""
    given, is_quiet = summary.filter(origin=GIVEN), pl.col("assessment") == QUIET
    for name, rows, colour in (
        ("given window, quiet", given.filter(is_quiet), COLOURS[4]),
        ("given window, not shown to be quiet", given.filter(~is_quiet), COLOURS[3]),
    ):
        if spans := [[end.since(origin) for end in parse_span(x)] for x in rows["window"]]:
            first, last = np.transpose(spans)
            yield name, marks.bars(first, last, np.zeros(len(spans)), colour, 3)
