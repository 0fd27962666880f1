"""The report of the search for quiet windows."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from ..analysis.quiet_windows import GIVEN, PROPOSED, QUIET, Windows
from ..core.weeks import parse_span, parse_week
from .document import PageElement, Paragraph, Row, Section, Table, number_text, write_page
from .draw import marks
from .draw.files import save_charts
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
from .draw.svg import gallery_of
from .run.checklist import input_names, warning_paragraphs
from .view import Record

# The search for quiet windows in words and a table, for its page and the terminal.

ABOUT = (
    "The search uses the deaths of all cohorts together, so it is blind to exposure. The calm "
    "level is the death rate that is expected without waves. Excess and drift are relative to it, "
    "and the bound adds their random error: smaller is better. A shock to one small cohort does "
    "not show here, so the checks of `kcor run` still apply."
)
HOW_TO_USE = "To use the proposed windows, add:"
_STYLES = {"weeks": "d", "deaths": ",.0f", "excess": "+.1%", "drift": "+.1%", "bound": ".1%"}


def window_table(summary: pl.DataFrame) -> Table:
    rows = [Row(_cells(row), note=row["reasons"]) for row in summary.to_dicts()]
    return Table(["rank", "window", *_STYLES, "assessment"], rows, range(2, 2 + len(_STYLES)))


def window_flags(windows: Iterable[str]) -> str:
    return " ".join(f"--quiet-window {each}" for each in windows)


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


def write_windows_extras(folder: Path, result: Windows, page: bool, figures: str | None) -> None:
    chart = weeks_chart(result)
    if figures:
        save_charts([chart], folder, figures, jobs=1)
    if not page:
        return
    blocks: list[PageElement] = [
        gallery_of(chart),
        Paragraph(ABOUT),
        *warning_paragraphs(result.run),
        window_table(result.summary),
    ]
    if result.proposed:
        blocks.append(Paragraph(f"{HOW_TO_USE} {window_flags(result.proposed)}"))
    sections = [Section(chart.title, blocks)]
    write_page(folder / "windows.html", "KCOR quiet windows", input_names(result.run), sections)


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
    title = "Weekly death rate and quiet windows"
    return Chart("windows", title, title, "", keys, [panel])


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
