"""The document of one run."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import chain

import polars as pl

from ...results.result import Result
from .. import study
from ..document import (
    LIMITS,
    Block,
    Document,
    Facts,
    Figure,
    Folded,
    Paragraph,
    Section,
    Warnings,
    capitalised,
    ratio_text,
)
from ..draw.panel import Chart
from ..page import fragment
from ..text import document_lines, wrapped
from ..view import Record, View, pair_of, views
from . import answer, checks, cohort_charts, contrast_charts, curve_charts, people, tables
from .checklist import checklist, data_facts, input_names, setting_facts
from .checks import Charts

KINDS: dict[str, Callable[[View], Chart | list[Chart]]] = {
    "forest": contrast_charts.forest,
    "kcor": curve_charts.curves,
    "weekly": curve_charts.weekly_ratios,
    "selection": contrast_charts.selection_maps,
    "fading": contrast_charts.fading,
    "hazards": cohort_charts.hazards,
    "residuals": cohort_charts.residuals,
    "theta": cohort_charts.theta,
    "cumulative": cohort_charts.cumulative,
    "steps": contrast_charts.steps,
    "offsets": cohort_charts.offsets,
    "convergence": cohort_charts.convergence,
    "causes": contrast_charts.causes,
    "subgroups": contrast_charts.subgroups,
    "flow": people.flow,
    "risks": people.risk_curves,
}


def charts_of(view: View, *kinds: str) -> list[Chart]:
    """The charts of the given kinds, or of all, that have anything to show."""
    made = (KINDS[kind](view) for kind in kinds or KINDS)
    charts = (chart for each in made for chart in (each if isinstance(each, list) else [each]))
    return [chart for chart in charts if chart.panels]


def every_chart(views: Sequence[View]) -> list[Chart]:
    """For the folder of figures."""
    charts = [contrast_charts.enrollments(views)] if len(views) > 1 else []
    for view in views:
        charts += [curve_charts.leading_curves(view), *charts_of(view)]
    return [chart for chart in charts if chart.panels]


_CHECKS = (
    "Counts of the compared cohorts or contrasts, over all strata and enrollments. Only enforced "
    "checks decide a verdict; the others ignore sample size. diagnostics.csv has every value."
)
_OF_COHORTS = ("hazards", "residuals", "theta", "cumulative", "steps", "offsets", "convergence")
# With several enrollments, only these kinds are drawn for every stratum. They hold the results,
# and show each check's failure.
_FOR_EVERY_STRATUM = ("forest", "kcor", "weekly", "hazards", "residuals", "theta")
_FEWER = (
    "With several enrollments, some figures show only “all” and the largest stratum. "
    "“kcor report --figures svg” draws the rest."
)


def document(shown: list[View], steps: study.Steps | None = None) -> Document:
    run = shown[0].run
    further = study.further(run, steps or study.Steps({}, {}))
    return Document("KCOR report", input_names(run), _sections(shown, further))


def notebook_html(result: Result) -> str:
    return fragment(document(views(result)))


def printed(result: Result) -> str:
    """The first screen. Python has no terminal that would have shown the warnings."""
    shown = views(result)
    warnings = (wrapped(f"Warning: {text}", rest="  ") for text in answer.other_warnings(shown))
    return "\n".join(chain(document_lines(document(shown)), *warnings))


def demo_document(result: Result, truth: pl.DataFrame) -> Document:
    (view,) = views(result)
    true = truth.filter(t=view.described["report_t"]).select("numerator", "denominator", "truth")
    truths = {(numerator, denominator): value for numerator, denominator, value in true.rows()}
    beside: tables.Cells = {
        "observed ratio": lambda row: ratio_text(row["raw_ratio"]),
        "truth": lambda row: ratio_text(truths[pair_of(row)]),
    }
    return Document("KCOR demo", "", [Section("The answer", answer.first_screen([view], beside))])


def _sections(shown: list[View], further: study.Further) -> Iterator[Section]:
    yield Section("The answer", _opening(shown, further))
    if len(shown) == 1:
        yield from _supporting_sections(shown[0], shown[0])
    else:
        yield Section("Each enrollment", map(_enrollment, shown))
    yield from (*further.sections, _data(shown, further), LIMITS)


def _opening(shown: list[View], further: study.Further) -> Iterator[Block]:
    yield from answer.first_screen(shown)
    yield from (Paragraph(x, "muted" if n else "plain") for n, x in enumerate(further.lines))
    yield Paragraph(answer.advice(shown, further.made), "muted")
    yield Warnings(answer.other_warnings(shown))
    if len(shown) == 1:
        yield Figure(partial(curve_charts.leading_curves, shown[0]))
    else:
        yield Figure(partial(contrast_charts.enrollments, shown))


def _enrollment(view: View) -> Folded:
    blocks: list[Block] = [
        people.head_count(view),
        *(Paragraph(text, "muted") for text in people.losses([view])),
        Figure(partial(curve_charts.leading_curves, view)),
        *_supporting_sections(view, view.narrowed(1)),
    ]
    return Folded(f"Enrollment {view.enrollment}. {checks.tally(view)}", blocks)


def _supporting_sections(view: View, fewer: View) -> Iterator[Section]:
    """`fewer` has the strata for the figures that are not drawn for every one."""
    charts = cache(lambda kind: charts_of(view if kind in _FOR_EVERY_STRATUM else fewer, kind))
    # With several enrollments, the strata's further numbers are left to the CSV tables.
    has_room = len(view.run["enrollments"]) == 1

    def figure(kind: str) -> Figure:
        return Figure(partial(charts, kind))

    yield Section("How the number arises", tables.derivation(view))
    yield Section("Who was compared", [figure("flow"), *people.cohorts(view, has_room)])
    yield Section("Absolute risks", [figure("risks"), *people.risks(view, has_room)])
    yield Section("Over time", [*tables.horizons(view), figure("weekly")])
    yield Section("Strata", _strata(view, charts))
    yield Section("Causes of death", _causes(view, charts, has_room))
    if rows := tables.subgroup_rows(view):
        about = Paragraph(f"{tables.ABOUT_SUBGROUPS} {tables.omitted_subgroups(view)}")
        yield Section("Subgroups", [about, *_forest(view, charts, "subgroups", rows, "subgroup")])
    yield Section("Other methods", tables.comparators(view))
    yield Section("Checks", checks.check_blocks(view, charts))
    if view.has("selection_kcor"):
        about = Paragraph(contrast_charts.SELECTION_AT_LENGTH)
        yield Section("If selection fades", [about, *_folded(charts, "selection", "fading")])
    details: list[Block] = [
        Paragraph("" if fewer.strata == view.strata else _FEWER, "muted"),
        *_folded(charts, *_OF_COHORTS),
        Folded("The fit of each cohort", [cohort_charts.fit_table(view)]),
        Folded("Each contrast's steps, reasons and notes", [tables.step_table(view)]),
    ]
    yield Section("The fits", details)


def _forest(view: View, charts: Charts, kind: str, rows: list[Record], label: str) -> list[Block]:
    """The table is for the terminal, for small screens, and for copying."""
    table = tables.pair_table(view, rows, label)
    return [Figure(partial(charts, kind)), Folded("As a table", [table])]


def _strata(view: View, charts: Charts) -> Iterator[Block]:
    yield from _forest(view, charts, "forest", list(view.contrasts.values()), "stratum")
    yield from _folded(charts, "kcor")
    for row in view.leading:
        if text := " ".join(checks.unpooled(view, row)):
            yield Paragraph(f"{capitalised(view.pair_name(pair_of(row)))}. {text}")
    yield Paragraph(view.omissions, "muted")


def _causes(view: View, charts: Charts, with_strata: bool) -> Iterator[Block]:
    if rows := tables.cause_rows(view, view.strata[:1]):
        yield Paragraph(" ".join(tables.about_causes(view)))
        yield from _forest(view, charts, "causes", rows, "cause")
    if with_strata and (rows := tables.cause_rows(view, view.strata[1:])):
        yield Folded("In each stratum", [tables.cause_table(rows, view.run)])


def _folded(charts: Charts, *kinds: str) -> list[Figure]:
    return [Figure(partial(charts, kind), "folded") for kind in kinds]


def _data(shown: list[View], further: study.Further) -> Section:
    counts = checks.check_counts(shown)
    stated = checklist(shown, counts, further.controls, further.sensitivity)
    blocks: list[Block] = [
        Facts(data_facts(shown)),
        Paragraph(tables.unused_causes(shown[0].run)),
        Folded("Reporting checklist", [stated]),
        Folded("How often each check failed", [Paragraph(_CHECKS), checks.check_table(counts)]),
        Folded("All settings", [Facts(setting_facts(shown[0].settings))]),
    ]
    return Section("Data and settings", blocks)
