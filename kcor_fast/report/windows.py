"""The report of the search for quiet windows."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ..analysis.quiet_windows import GIVEN, PROPOSED, QUIET, Windows
from ..core.weeks import parse_span, parse_week
from .document import Block, Code, Document, Figure, Paragraph, Row, Section, Table, number_text
from .draw import marks
from .draw.panel import (
    COLOURS,
    DASHED,
    INK,
    QUIET_SHADE,
    SET_APART,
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
from .run.checklist import input_names, warnings_of
from .view import Record

# The search for quiet windows in words and a table, for its page and the terminal.

_ABOUT = (
    "The search uses the deaths of all cohorts together, so it is blind to exposure. The calm "
    "level is the death rate that is expected without waves. Excess and drift are relative to it, "
    "and the bound adds their random error: smaller is better. A shock to one small cohort does "
    "not show here, so the checks of `kcor run` still apply."
)
_TITLE = "Weekly death rate and quiet windows"
_STYLES = {"weeks": "d", "deaths": ",.0f", "excess": "+.1%", "drift": "+.1%", "bound": ".1%"}


def _window_table(summary: pl.DataFrame) -> Table:
    rows = [Row(_cells(row), note=row["reasons"]) for row in summary.to_dicts()]
    return Table(["rank", "window", *_STYLES, "assessment"], rows, range(2, 2 + len(_STYLES)))


def _cells(row: Record) -> list[str]:
    numbers = (number_text(row[name], style) for name, style in _STYLES.items())
    return [str(row["rank"] or row["origin"]), row["window"], *numbers, row["assessment"]]


# windows.html and its figure: the weekly death rate, with the weeks that are proposed as quiet.

_PER_PEOPLE = 100_000
_SIZE = 560, 190
# Each shade's colour, its name in the legend, and the states of windows_weeks.csv that it covers.
_SHADES = (
    (QUIET_SHADE, "proposed as quiet", [PROPOSED]),
    (WAVE_SHADE, "disturbed, or the given wave", ["disturbed", "declared wave"]),
    (SET_APART, "skipped, or late reports", ["skipped", "late reports"]),
)


def document(result: Windows) -> Document:
    blocks: list[Block] = [
        Figure(lambda: weeks_chart(result)),
        Paragraph(_ABOUT),
        warnings_of(result.run),
        _window_table(result.summary),
    ]
    if flags := " ".join(f"--quiet-window {each}" for each in result.proposed):
        blocks += [Paragraph("To use the proposed windows, add:"), Code([flags])]
    return Document("KCOR quiet windows", input_names(result.run), [Section(_TITLE, blocks)])


def weeks_chart(result: Windows) -> Chart:
    weeks = result.weeks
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
    for name, bars in _given_windows(result.summary, origin):
        drawn.append(bars)
        keys.append(marks.line_key(name, bars.colour, bars.width))
    panel = Panel("all cohorts together", week_scale(origin, len(t), 12), y, drawn, size=_SIZE)
    return Chart("windows", _TITLE, _TITLE, "", keys, [panel])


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
