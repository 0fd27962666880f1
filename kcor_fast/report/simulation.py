"""The report of simulation studies."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import polars as pl

from ..settings.methods import DEFAULT_METHOD, LIKELIHOOD, METHODS
from ..simulation.catalog import STUDIES
from ..simulation.studies import (
    ANY_METHOD,
    METHOD_FREE,
    OF_KCOR,
    RATIOS,
    SHARES,
    TITLES,
    StudyResult,
)
from .document import LIMITS, Block, Document, Figure, Folded, Paragraph, Row, Section, Table
from .draw import save_charts
from .draw.marks import bars, dot_key, line_key, shaded_weeks, upright_line
from .draw.panel import (
    COLOURS,
    DASHED,
    INK,
    QUIET_SHADE,
    SET_APART,
    Boxes,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Scale,
    Shade,
    finite,
    gapped,
    linear_scale,
    ratio_scale,
    row_scale,
    week_scale,
    whole_ticks,
)
from .page import write_page


def list_document() -> Document:
    rows = [Row([study.name, study.title]) for study in STUDIES.values()]
    title = Paragraph("Run one with `kcor simulate STUDY --out DIR`, or all:", "strong")
    listing = Section("Studies", [title, Table(["study", "about"], rows)])
    return Document("Simulation studies", "", [listing])


def _table(title: str, header: list[str], rows: list[list[str]]) -> list[Block]:
    table = Table(["case", *header], list(map(Row, rows)), range(1, len(header) + 1))
    return [Paragraph(title, "strong"), table]


def _by_method(result: StudyResult, measure: str) -> tuple[list[str], list[list[str]]]:
    """One measure, with its Monte Carlo error: a column for each method, a row for each case."""
    measured = result.measured(measure).drop_nulls("value")
    methods = measured["method"].unique(maintain_order=True).to_list()
    cells = {(case, method): format_measure(measure, *x) for case, method, *x in measured.rows()}
    rows = [
        [case.name, *(cells.get((case.name, method), "") for method in methods)]
        for case in result.study.cases
    ]
    header = ["ours" if method == ANY_METHOD else method for method in methods]
    if measure == "kcor" and (result.table["true_kcor"].round(3) != 1).any():
        truths = dict(result.table.select("case", "true_kcor").rows())
        header.append(TITLES["true_kcor"])
        rows = [[*row, format_measure(measure, truths[row[0]])] for row in rows]
    return header, rows


def published_tables(result: StudyResult) -> Iterator[Block]:
    """A table for each published measure, with its values beside ours."""
    published = result.study.published
    for source, measure in dict.fromkeys((each.source, each.measure) for each in published):
        values = {
            x.case: format_measure(measure, x.value) for x in published if x.measure == measure
        }
        header, rows = _by_method(result, measure)
        rows = [[case, values[case], *ours] for case, *ours in rows if case in values]
        title = f"{TITLES[measure]}, beside the published ({source})"
        yield from _table(title, ["published", *header], rows)


def measure_tables(result: StudyResult) -> Iterator[Block]:
    """A table for each main measure, and one for the measures that are the same by any method."""
    study = result.study
    for name in study.shown:
        if name not in METHOD_FREE:
            yield from _table(TITLES[name], *_by_method(result, name))
    if shared := [name for name in study.shown if name in METHOD_FREE]:
        shown = ["true_kcor", "kcor", *shared] if study.selection else shared
        rows = [
            [row["case"], *(format_measure(name, row[name]) for name in shown)]
            for row in result.table.filter(method=LIKELIHOOD).iter_rows(named=True)
        ]
        title = study.remark or "The same for every method"
        yield from _table(title, [TITLES[name] for name in shown], rows)


def format_measure(measure: str, value: float | None, error: float | None = None) -> str:
    if value is None:
        return ""
    scale, digits, unit = (100, 1, "%") if measure in SHARES else (1, 3, "")
    if measure.endswith("_error"):
        digits = 2
    margin = "" if error is None else f" ± {scale * error:.{digits}f}"
    return f"{scale * value:z.{digits}f}{margin}{unit}"


# A study's chart: its measures by case and method, then curves or maps of θ's error.

_COLOURS = {
    **dict(zip(METHODS, cycle(COLOURS[index] for index in (2, 6, 1, 3, 5, 7, 8, 9)))),
    ANY_METHOD: COLOURS[4],
}
_BANDED = (DEFAULT_METHOD, LIKELIHOOD)
_LIMIT_WIDTH = 0.5
_SMALLEST_ERROR = 0.01  # percent
# The upper edge of each class of θ's error, its name and its colour.
_ERROR_CLASSES = (
    (1e-4, "θ off by under 0.01%", "#ffffd9"),
    (1e-3, "0.1%", "#c7e9b4"),
    (1e-2, "1%", "#41b6c4"),
    (1e-1, "10%", "#225ea8"),
    (np.inf, "more", "#081d58"),
)


def study_chart(result: StudyResult) -> Chart:
    study = result.study
    panels = [_measure_panel(result, measure) for measure in study.shown]
    for case in study.cases:
        if case.drawn:
            methods = result.detail.filter(case=case.name).partition_by("method")
            panels += map(_error_map, methods) if study.recovers_theta else [_curves(methods)]
    heading = f"{study.name}: {study.title}"
    return Chart(study.name, study.title, heading, result.extent, list(_keys(result)), panels)


def _measure_panel(result: StudyResult, measure: str) -> Panel:
    """Each case is a row, with a dot for each method and two Monte Carlo errors on each side."""
    names = [case.name for case in result.study.cases]
    unit = 100 if measure in SHARES else 1
    least = _SMALLEST_ERROR if measure.endswith("_error") else -np.inf

    def points(rows: pl.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
        x = np.maximum(unit * rows[column].to_numpy(), least)
        return x, np.array([names.index(case) for case in rows["case"]], float)

    marks: list[Mark] = []
    shown: list[np.ndarray] = []
    methods = result.measured(measure).drop_nulls("value").partition_by("method")
    for index, rows in enumerate(methods):
        x, y = points(rows, "value")
        y += 0.8 * (index - (len(methods) - 1) / 2) / len(methods)
        colour, margin = _COLOURS[rows["method"][0]], 2 * unit * rows["error"].to_numpy()
        marks += [bars(x - margin, x + margin, y, colour, 0.8), Dots(x, y, colour, 3.2)]
        shown += [x] if measure in RATIOS else [x, x - margin, x + margin]
    x, y = points(result.published.filter(measure=measure), "published")
    marks.insert(0, Dots(x, y, INK, 6, hollow=True))
    shown.append(x)
    if measure in OF_KCOR:
        x, y = points(result.table.unique("case", maintain_order=True), "true_kcor")
        marks.append(Line(gapped(x, x), gapped(y - 0.45, y + 0.45), INK, 1))
        shown.append(x)
    scale, ideal = _measure_scale(measure, finite(*shown))
    odd = [(scale.low, y - 0.5, scale.high, y + 0.5) for y in range(1, len(names), 2)]
    cases = row_scale(names)
    title = TITLES[measure] + (", %" if measure in SHARES else "")
    return Panel(title, scale, cases, [Boxes(odd, SET_APART), upright_line(ideal, cases), *marks])


def _measure_scale(measure: str, values: np.ndarray) -> tuple[Scale, float]:
    """The axis, and the value at which a reference line is drawn."""
    if measure in RATIOS:
        return ratio_scale(values), 1
    if measure.endswith("_error"):
        ticks = ((_SMALLEST_ERROR, f"≤ {_SMALLEST_ERROR}"), (1, "1"), (100, "100"))
        return Scale(_SMALLEST_ERROR / 2, 2 * values.max(initial=100), ticks, log=True), np.nan
    is_share = measure in SHARES and measure != "drift"
    target = 95 if measure.endswith("coverage") else 0
    return linear_scale([0, 100] if is_share else values), target


def _curves(methods: list[pl.DataFrame]) -> Panel:
    t, quiet, truth = (methods[-1][name].to_numpy() for name in ("t", "quiet", "true_kcor"))
    marks: list[Mark] = [*shaded_weeks(t, quiet, QUIET_SHADE)]
    # The first weeks are very noisy, so they do not set the axis.
    shown = [truth[4:]]
    for rows in methods:
        method = rows["method"][0]
        median, low, high = (rows[name].to_numpy() for name in ("median", "low", "high"))
        marks.append(Line(t, median, _COLOURS[method]))
        shown.append(median[4:])
        if method in _BANDED:
            # Two shaded bands would blend into grey, which means not identified.
            marks += [Line(t, each, _COLOURS[method], _LIMIT_WIDTH) for each in (low, high)]
            shown += [each[8:].clip(0.1, 10) for each in (low, high)]
    marks.append(Line(t, truth, INK, 1, DASHED))
    y = ratio_scale(finite(*shown).clip(0.02, 50), "KCOR")
    return Panel(methods[0]["case"][0], week_scale(None, int(t[-1]) + 1), y, marks)


def _error_map(fits: pl.DataFrame) -> Panel:
    x, y = 100 * fits["mortality"].to_numpy(), fits["true_theta"].to_numpy()
    cells = np.column_stack([x - 0.5, y - 0.5, x + 0.5, y + 0.5])
    classes = np.searchsorted([edge for edge, *_ in _ERROR_CLASSES], fits["error"].abs())
    marks = [
        Boxes(cells[classes == index].tolist(), _ERROR_CLASSES[index][2])
        for index in np.unique(classes)
    ]

    def axis(values: np.ndarray, label: str) -> Scale:
        low, high = values.min() - 0.5, values.max() + 0.5
        return Scale(low, high, whole_ticks(low, high), label)

    title = f"{fits['method'][0]}: {fits['case'][0]}"
    return Panel(title, axis(x, "yearly mortality, %"), axis(y, "true θ"), marks)


def _keys(result: StudyResult) -> Iterator[Key]:
    study = result.study
    used = {method for measure in study.shown for method in result.measured(measure)["method"]}
    for name, colour in _COLOURS.items():
        if name in used:
            yield dot_key("any method" if name == ANY_METHOD else name, colour)
    if any(each.measure in study.shown for each in study.published):
        yield dot_key("published", INK, 6, hollow=True)
    if study.recovers_theta:
        yield from ((name, Shade(0, 1, colour)) for _, name, colour in _ERROR_CLASSES)
    else:
        yield line_key("truth", INK, 1, DASHED)
        yield "quiet weeks", Shade(0, 1, QUIET_SHADE)
        for name in filter(used.__contains__, _BANDED):
            yield line_key(f"middle 95% by {name}", _COLOURS[name], _LIMIT_WIDTH)


_HOW_TO_READ = Section(
    "How to read this page",
    [
        Paragraph(
            "Every data set is simulated, so the truth is known: it comes from the scenario's "
            "own hazards, never from an estimator. Dots are means over the data sets in the "
            "reporting week, with two Monte Carlo standard errors on each side. In tables, one "
            f"standard error follows ±. Curves are medians. Thin lines enclose the middle 95% of "
            f"the data sets, by {DEFAULT_METHOD} and by {LIKELIHOOD}."
        ),
        Paragraph(
            "Most published values come from a single data set, so they carry sampling noise "
            "that our means do not."
        ),
    ],
)


def save_study_report(results: Sequence[StudyResult], folder: Path, jobs: int | None) -> None:
    """Write STUDY.png for each result, and report.html for all."""
    save_charts([study_chart(result) for result in results], folder, "png", jobs)
    write_page(folder / "report.html", study_document(results))


def study_document(results: Sequence[StudyResult]) -> Document:
    sections = [Section("Studies", map(_section, results)), _HOW_TO_READ, LIMITS]
    return Document("Simulation studies", "KCOR on cohorts whose truth is known", sections)


def _section(result: StudyResult) -> Section:
    blocks: list[Block] = [
        Paragraph(result.study.remark),
        Figure(lambda: study_chart(result)),
        *published_tables(result),
        Folded(f"Every case and method: {result.extent}", measure_tables(result)),
    ]
    return Section(f"{result.study.name}: {result.study.title}", blocks)
