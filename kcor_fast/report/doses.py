"""The report of `doses`: mortality by the time since each dose, and crossover."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..cohorts.table import ALL, sort_levels
from ..core.weeks import WEEKS_A_YEAR, parse_week
from ..results.result import StoredTables, table_of
from ..settings.model import is_non_covid
from .document import (
    Block,
    Figure,
    Folded,
    Paragraph,
    Row,
    Section,
    Table,
    cut_text,
    number_text,
    ratio_text,
)
from .draw import marks
from .draw.panel import (
    COLOURS,
    INK,
    SKIPPED_SHADE,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    Scale,
    Shade,
    level_colours,
    linear_scale,
    week_scale,
)
from .run.tables import cut_notice
from .view import Record, cohort_name, first_strata, interval_header, largest, of_enrollment

TITLE = "Doses"
CROSSOVER = (
    "Crossover: the share of those still at risk who have taken a later dose. They stay in their "
    "cohort, so as a share grows, the cohort's level says less about its exposure."
)
WHO_COUNTS = (
    "Everyone with the dose counts, whatever they take later, and even if they are in no cohort. "
    "Week 0 is the week of the dose, and is only partly at risk."
)
DASH = "A dash means that nobody died and less than one death was expected."
_HORIZONS = (4, WEEKS_A_YEAR // 4, WEEKS_A_YEAR // 2, WEEKS_A_YEAR, 2 * WEEKS_A_YEAR)


def about_since(settings: Record) -> str:
    deaths = "non-COVID deaths" if is_non_covid(settings["outcome"]) else "deaths"
    return (
        f"Observed over expected {deaths} by weeks since the dose, with "
        f"{100 * settings['confidence']:g}% confidence intervals. Expected deaths apply the rate "
        "of the whole stratum, dosed or not, in the same calendar week."
    )


def how_to_read(skip: int) -> str:
    return (
        "Read the shape, not the level: the ratio tends to 1 as the dosed become the whole "
        f"stratum. The analysis, by its skip, assumes that it is flat from week {skip}. A later "
        "rise may be selection that fades or protection that wanes: the ratio cannot tell which."
    )


def is_informative() -> pl.Expr:
    """Without a death, and with less than one expected, the interval says next to nothing."""
    return (pl.col("deaths") > 0) | (pl.col("expected") >= 1)


def span_table(spans: pl.DataFrame) -> Table:
    """One stratum's spans, with a column for each dose."""
    doses = spans["dose"].unique(maintain_order=True).to_list()
    rows = []
    for own in spans.sort("first_week").partition_by("first_week"):
        first, last = own["first_week"][0], own["last_week"].max()
        texts = {row["dose"]: _ratio(row) for row in own.filter(is_informative()).to_dicts()}
        name = str(first) if first == last else f"{first} to {last!s}"
        rows.append(Row([name, *(texts.get(dose, "–") for dose in doses)]))
    return Table(["weeks since", *(f"dose {x}" for x in doses)], rows, range(1, len(doses) + 1))


def _ratio(row: Record) -> str:
    # `ratio_text` would call a lower limit of 0 undetermined, but zero deaths can be informative.
    ratio, lower, upper = (ratio_text(row[x], decimals=2) for x in ("ratio", "lower", "upper"))
    return f"{ratio} [{lower}, {upper}]"


def crossover_table(crossover: pl.DataFrame, names: Mapping[str, str]) -> Table:
    """One stratum's cohorts of one enrollment, with a column for each of a few weeks."""
    last = int(crossover["t"].to_numpy().max(initial=0))
    weeks = [*(t for t in _HORIZONS if t < last), last]
    rows = []
    for level in sort_levels(crossover["cohort"].unique()):
        own = crossover.filter(cohort=level)
        # Rounded down, so that 100% means all.
        shares = dict(
            own.select("t", 1000 * pl.col("later_dosed") // pl.col("at_risk") / 1000).rows()
        )
        texts = (number_text(shares.get(t), ".1%") for t in weeks)
        rows.append(Row([names.get(level, level), f"{own['at_risk'][0]:,}", *texts]))
    header = ["cohort", "people", *(f"{t} weeks" for t in weeks)]
    return Table(header, rows, range(1, len(header)))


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
        drawn: list[Mark] = [
            Shade(x.low, _root(skip).item(), SKIPPED_SHADE),
            marks.level_line(x, 1),
        ]
        if (single := dots.get((dose,))) is not None:
            at = _root(single["weeks_since"].to_numpy() + 0.5)
            drawn.append(Dots(at, single["ratio"].to_numpy(), INK, 1.2))
        deaths = int(own["deaths"].sum())
        name = f"dose {dose}: {deaths:,} {'death' if deaths == 1 else 'deaths'}"
        panels.append(Panel(name, x, y, [*drawn, *_steps(own, y)]))
    keys: list[Key] = [
        marks.line_key("span of weeks", _COLOUR, 1.8),
        marks.ribbon_key(interval_header(settings["confidence"]), _COLOUR),
    ]
    if dots:
        keys.append(marks.dot_key("single week", INK, 2.4))
    if skip:
        keys.append(("skipped", Shade(0, 1, SKIPPED_SHADE)))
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
        marks.line_key(cohort_name(level, names), colours[level], 2.5)
        for level in sort_levels(crossover.filter(is_drawn)["cohort"].unique())
    ]
    title = "Crossover to a later dose"
    caption = f"A cohort is drawn while {_FEWEST_PEOPLE} or more of its people are at risk."
    return Chart("doses_crossover", title, title, caption, keys, marks.filling(panels))


_MOST_DOSES = _MOST_COHORTS = 10
# As many columns as fit the terminal's width.
_DOSES_A_TABLE = 4


def charts(result: StoredTables) -> list[Chart]:
    settings, (crossover, colours) = result.run["settings"], _main_cohorts(result)
    spans = _main_doses(table_of(result, "spans")).filter(stratum=ALL)
    return [
        since_chart(table_of(result, "since"), spans, settings),
        crossover_chart(crossover.filter(stratum=ALL), colours, settings),
    ]


def gist(result: StoredTables) -> str:
    count = table_of(result, "spans")["dose"].n_unique()
    doses = "the dose" if count == 1 else f"each of {count} doses"
    return f"The page has the mortality since {doses}, and the crossover."


def opening(result: StoredTables) -> Iterator[Block]:
    run, settings = result.run, result.run["settings"]
    crossover, colours = _main_cohorts(result)
    whole = crossover.filter(stratum=ALL)
    first = of_enrollment(whole, run["enrollments"][0]["enrollment"])
    which = f" This is enrollment {first['enrollment'][0]}." if len(run["enrollments"]) > 1 else ""
    yield from (*_since(result, settings), Paragraph(CROSSOVER + which))
    yield crossover_table(first, dict(settings["level_names"]))
    yield _omitted(crossover, table_of(result, "crossover"), "cohort", "doses_crossover.csv")
    yield Figure(lambda: crossover_chart(whole, colours, settings))


def details(result: StoredTables) -> Iterator[Section]:
    crossover, colours = _main_cohorts(result)
    yield Section("Time since a dose in each stratum", _since_by_stratum(result))
    enrollments, settings = crossover.partition_by("enrollment"), result.run["settings"]
    yield Section("Crossover in detail", (_enrollment(x, colours, settings) for x in enrollments))


def _main_cohorts(result: StoredTables) -> tuple[pl.DataFrame, dict[str, str]]:
    """The crossover of the largest cohorts, and their colours."""
    crossover = largest(table_of(result, "crossover"), ["cohort"], pl.col("at_risk"), _MOST_COHORTS)
    lowest, *others = sort_levels(crossover["cohort"].unique())
    return crossover, level_colours([(level, lowest) for level in others or [lowest]])


def _main_doses(spans: pl.DataFrame) -> pl.DataFrame:
    return largest(spans, ["dose"], pl.col("person_weeks"), _MOST_DOSES)


def _omitted(shown: pl.DataFrame, whole: pl.DataFrame, key: str, file: str) -> Paragraph:
    some, every = shown[key].n_unique(), whole[key].n_unique()
    return Paragraph(cut_text(some, every, f"{key}s, the largest", file), "warning")


def _since(result: StoredTables, settings: Record) -> Iterator[Block]:
    every = table_of(result, "spans")
    spans = _main_doses(every).filter(stratum=ALL)
    yield Paragraph(f"{about_since(settings)} {WHO_COUNTS}")
    yield Figure(lambda: since_chart(table_of(result, "since"), spans, settings))
    doses = spans["dose"].unique(maintain_order=True).to_list()
    for start in range(0, len(doses), _DOSES_A_TABLE):
        yield span_table(spans.filter(pl.col("dose").is_in(doses[start : start + _DOSES_A_TABLE])))
    yield Paragraph(f"{how_to_read(settings['skip'])} {DASH}")
    yield _omitted(spans, every, "dose", "doses_spans.csv")


def _since_by_stratum(result: StoredTables) -> Iterator[Block]:
    since, settings = table_of(result, "since"), result.run["settings"]
    spans = _main_doses(table_of(result, "spans")).filter(pl.col("stratum") != ALL)
    yield cut_notice(spans, "doses_since.csv")
    for own in first_strata(spans).partition_by("stratum"):
        figure = Figure(partial(since_chart, since, own, settings))
        yield Folded(f"Stratum {own['stratum'][0]}", [figure, span_table(own)])


def _enrollment(crossover: pl.DataFrame, colours: Mapping[str, str], settings: Record) -> Folded:
    numbers = crossover_table(crossover.filter(stratum=ALL), dict(settings["level_names"]))
    blocks: list[Block] = [numbers]
    if len(strata := crossover.filter(pl.col("stratum") != ALL)):
        blocks.append(cut_notice(strata, "doses_crossover.csv"))
        blocks.append(Figure(lambda: crossover_chart(first_strata(strata), colours, settings)))
    enrollment = crossover["enrollment"][0]
    name = f"Enrollment {enrollment}" if enrollment else "Crossover"
    return Folded(f"{name} as numbers" + ", and by stratum" * (len(blocks) > 1), blocks)
