"""Charts of `doses`: observed over expected deaths since each dose, and crossover."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ...cohorts.table import ALL, sort_levels
from ...core.weeks import parse_week
from ..figures import marks
from ..figures.palette import COLOURS, MUTED, SET_APART
from ..figures.panel import Chart, Dots, Key, Line, Mark, Panel, Ribbon, Shade
from ..figures.scales import Scale, linear_scale, week_scale
from ..text.dose_tables import is_informative
from ..view import Record, interval_header

_COLOUR = COLOURS[2]
_TICKS = (0, 2, 4, 8, 16, 26, 52, 104, 156, 260, 520, 1040, 2080)
_MOST_TICKS = 14
# With fewer expected deaths a week's ratio is mostly noise. So is a share of fewer people.
_WEEK_DEATHS = _FEWEST_PEOPLE = 10


def since_chart(since: pl.DataFrame, spans: pl.DataFrame, settings: Record) -> Chart:
    """A panel for each dose of `spans`, which has one stratum. They share their axes."""
    skip, x = settings["skip"], _root_scale(int(spans["last_week"].to_numpy().max()))
    solid = spans.filter(pl.col("expected") >= 1, pl.col("first_week") > 0)
    limits = marks.positive(solid.select("lower", "upper").to_numpy())
    y = marks.ratio_axis([*solid["ratio"], 0.5, 2], limits, "observed / expected")
    is_drawn = (pl.col("expected") >= _WEEK_DEATHS) & (pl.col("deaths") > 0)
    dots = since.filter(is_drawn, stratum=spans["stratum"][0]).partition_by("dose", as_dict=True)
    panels = []
    for (dose,), own in spans.partition_by("dose", as_dict=True).items():
        drawn: list[Mark] = [Shade(x.low, _root(skip).item(), SET_APART), marks.level_line(x, 1)]
        if (single := dots.get((dose,))) is not None:
            at = _root(single["weeks_since"].to_numpy() + 0.5)
            drawn.append(Dots(at, single["ratio"].to_numpy(), MUTED, 1.4))
        deaths = int(own["deaths"].sum())
        name = f"dose {dose}: {deaths:,} {'death' if deaths == 1 else 'deaths'}"
        panels.append(Panel(name, x, y, [*drawn, *_steps(own, y)]))
    keys: list[Key] = [
        marks.line_key("span of weeks", _COLOUR, 1.8),
        marks.ribbon_key(interval_header(settings["confidence"]), _COLOUR),
    ]
    if dots:
        keys.append(marks.dot_key("single week", MUTED, 2.4))
    if skip:
        keys.append(("skipped", Shade(0, 1, SET_APART)))
    title = "Observed over expected deaths since each dose"
    caption = (
        f"A single week is drawn if it has deaths, and {_WEEK_DEATHS} or more are expected. "
        "A span without deaths has only its interval. Week 0, and spans in which less than one "
        "death is expected, may lie outside the axis."
    )
    return Chart("doses_since", title, title, caption, keys, panels)


def _root(weeks: ArrayLike) -> np.ndarray:
    """Where a week starts on the axis, which gives the first weeks the most room."""
    return np.sqrt(np.asarray(weeks, float))


def _root_scale(last: int) -> Scale:
    high = _root(last + 1).item()
    ticks: list[tuple[float, str]] = []
    for week in (each for each in _TICKS if each <= last):
        at = _root(week + 0.5).item()
        if not ticks or at - ticks[-1][0] >= high / _MOST_TICKS:
            ticks.append((at, str(week)))
    return Scale(0, high, tuple(ticks), "weeks since the dose (square-root scale)")


def _steps(spans: pl.DataFrame, y: Scale) -> list[Mark]:
    known = spans.filter(is_informative())
    edges = _root(known.select("first_week", pl.col("last_week") + 1).to_numpy())
    ratio, lower, upper = known.select("ratio", "lower", "upper").to_numpy().T
    bands = np.column_stack([lower, upper]).clip(y.low, y.high)
    drawn: list[Mark] = [
        Ribbon(ends, np.full(2, low), np.full(2, high), _COLOUR)
        for ends, (low, high) in zip(edges, bands, strict=True)
    ]
    return [*drawn, marks.bars(edges[:, 0], edges[:, 1], marks.positive(ratio), _COLOUR, 1.8)]


def crossover_chart(crossover: pl.DataFrame, colours: Mapping[str, str], settings: Record) -> Chart:
    """A panel for each enrollment and stratum, with a line for each cohort."""
    y, panels = linear_scale([100], "took a later dose, %"), []
    is_drawn = pl.col("at_risk") >= _FEWEST_PEOPLE
    for own in crossover.partition_by("enrollment", "stratum"):
        enrollment, stratum, week = own.select("enrollment", "stratum", "week").row(0)
        x = week_scale(parse_week(week) if week else None, int(own["t"].to_numpy().max()) + 1)
        lines = [
            Line(each["t"].to_numpy(), 100 * each["share"].to_numpy(), colours[each["cohort"][0]])
            for each in own.filter(is_drawn).partition_by("cohort")
        ]
        panels.append(
            Panel(f"enrollment {enrollment}" if week and stratum == ALL else stratum, x, y, lines)
        )
    names = dict(settings["level_names"])
    keys = [
        marks.line_key(names.get(level, f"cohort {level}"), colours[level], 2.5)
        for level in sort_levels(crossover.filter(is_drawn)["cohort"].unique())
    ]
    title = "Crossover to a later dose"
    caption = f"A cohort is drawn while {_FEWEST_PEOPLE} or more of its people are at risk."
    return Chart("doses_crossover", title, title, caption, keys, panels)
