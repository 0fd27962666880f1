"""The document of one run."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import polars as pl

from ...cohorts.table import ALL
from ...results.result import Result, tables_of
from ..document import (
    LIMITS,
    Block,
    Bullets,
    Code,
    Document,
    Facts,
    Figure,
    Folded,
    Paragraph,
    Row,
    Section,
    Table,
    ratio_text,
)
from ..draw.panel import Chart
from ..page import fragment
from ..study import Further
from ..view import Record, View, pair_of, views
from . import (
    answer,
    cohort_charts,
    contrast_charts,
    curve_charts,
    people,
    splits,
    tables,
)
from .checklist import checklist, data_facts, input_names, setting_facts, warnings_of
from .checks import KEY, Charts, check_grid, main_problems, merged_groups, problem_lines

# Every chart of a run, by its kind.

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


_MOST_CAUSES_IN_THE_ANSWER = 4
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


Command = Callable[[answer.NextStep], list[str]]


def document(
    shown: list[View], further: Further | None = None, command: Command = answer.NextStep.lines
) -> Document:
    """`command` writes out the next step."""
    sections = _sections(shown, further or Further(), command)
    return Document("KCOR report", input_names(shown[0].run), sections)


def notebook_html(result: Result) -> str:
    return fragment(document(views(result)))


def demo_document(result: Result, truth: pl.DataFrame) -> Document:
    (view,) = views(result)
    true = truth.filter(t=view.described["report_t"]).select("numerator", "denominator", "truth")
    truths = {(numerator, denominator): value for numerator, denominator, value in true.rows()}
    table, rows = tables.contrast_table(view, unanchored=False), []
    for shown, row in zip(table.rows, view.contrasts.values(), strict=True):
        beside = ratio_text(row["raw_ratio"]), ratio_text(truths[pair_of(row)])
        rows.append(Row([*shown.cells[:2], *beside, *shown.cells[2:-1], row["verdict"]]))
    header = [*table.header[:2], "observed", "truth", *table.header[2:]]
    observed = "“Observed” is the ratio of cumulative hazards, before any correction."
    blocks: list[Block] = [
        Paragraph(answer.heading(view)),
        Table(header, rows, range(2, len(header) - 1)),
        Paragraph(f"{observed} {answer.SELECTION}"),
    ]
    return Document("KCOR demo", "", [Section("The estimates beside the truth", blocks)])


def _sections(shown: list[View], further: Further, command: Command) -> Iterator[Section]:
    yield Section("The answer", _opening(shown, further, command))
    if len(shown) == 1:
        yield from _supporting_sections(shown[0], shown[0])
    else:
        yield Section("Enrollments compared", [Figure(lambda: contrast_charts.enrollments(shown))])
        yield Section("Each enrollment", map(_enrollment, shown))
    yield from (*further.sections, _data(shown, further), LIMITS)


def _opening(shown: list[View], further: Further, command: Command) -> Iterator[Block]:
    if len(shown) == 1:
        yield from _answer(shown[0])
    else:
        yield (table := tables.enrollment_table(shown))
        yield Paragraph(tables.WHAT_IS_NO_WAVE if tables.NO_WAVE in table.header else "", "muted")
        yield Paragraph(" ".join([*answer.assumptions(shown), answer.verdict_caution(shown)]))
    yield from (warnings_of(shown[0].run), Paragraph(splits.mention(shown[0].run)))
    yield from map(Paragraph, further.lines)
    step = answer.next_step(shown, main_problems(shown))
    if step.command not in further.made:
        yield from (Paragraph(f"Next, try {step.purpose}:"), Code(command(step)))


def _answer(view: View) -> Iterator[Block]:
    trust = [answer.pooled_support(view), answer.tally([view])]
    trust += [
        f"The most common problem is “{x.name}”: {x.meaning}." for x, _ in main_problems([view], 1)
    ]
    trust.append(answer.verdict_caution([view]))
    changes = [
        f"{view.pair_name(pair_of(row))}: {text[0].lower()}{text[1:]}"
        for row in view.leading
        if (text := answer.dependence(row))
    ]
    findings = [
        f"{answer.finding(row, view.pair_name(pair_of(row)))} {answer.unpooled(view, row)}".strip()
        for row in view.leading
    ]
    facts: dict[str, str | list[str]] = {
        "What was compared": answer.compared(view),
        "What was found": [
            answer.heading(view),
            *findings,
            *answer.explanations([view], view.leading),
        ],
        "By cause of death": list(_cause_findings(view)),
        "How far to trust it": " ".join(filter(None, trust)),
        "What would change it": [*changes, *answer.assumptions([view])],
    }
    yield Facts([(name, value) for name, value in facts.items() if value])
    yield from (Paragraph(x or "", "warning") for x in [*answer.cautions(view), view.omissions])
    yield Figure(lambda: curve_charts.leading_curves(view), "large")


def _cause_findings(view: View) -> Iterator[str]:
    """For the answer: a line for each pair, and what the wave factor removes."""
    rows = splits.cause_rows(view, view.strata[:1], _MOST_CAUSES_IN_THE_ANSWER)
    if not rows:
        return
    for pair in view.pairs:
        own = [row for row in rows if pair_of(row) == pair]
        values = "; ".join(f"{row['cause']} {splits.both_estimates(row)}" for row in own)
        yield f"{view.pair_name(pair)}: {values}; {own[0]['verdict']}."
    notes = [
        f"In parentheses: {answer.IF_SELECTION_FADES}." if view.has("selection_kcor") else "",
        "These values are not wave-corrected." if splits.has_wave_correction(view) else "",
        *splits.wave_deaths(view),
        splits.omitted_causes(view, _MOST_CAUSES_IN_THE_ANSWER),
    ]
    yield " ".join(filter(None, notes))


def _enrollment(view: View) -> Folded:
    blocks = [*_answer(view), *_supporting_sections(view, view.narrowed(1))]
    return Folded(f"Enrollment {view.enrollment}. {answer.tally([view])}", blocks)


def _supporting_sections(view: View, fewer: View) -> Iterator[Section]:
    """`fewer` has the strata for the figures that are not drawn for every one."""
    charts = cache(lambda kind: charts_of(view if kind in _FOR_EVERY_STRATUM else fewer, kind))
    cut = Paragraph("" if fewer.strata == view.strata else _FEWER, "muted")
    yield Section("Over time", _over_time(view, charts))
    numbers = Folded(
        "As numbers", [tables.contrast_table(view), _notes([*view.contrasts.values()])]
    )
    yield Section("Strata", [Figure(partial(charts, "forest")), numbers, *_folded(charts, "kcor")])
    yield Section("Causes of death", _causes(view, charts))
    yield Section("Subgroups", _subgroups(view, charts))
    yield Section("Absolute risks", _risks(view))
    yield Section("Checks", _checks(view, charts))
    if view.has("selection_kcor"):
        texts = [Paragraph(answer.SELECTION_AT_LENGTH), cut]
        yield Section("If selection fades", [*texts, *_folded(charts, "selection", "fading")])
    yield Section("Details", [*_cohorts(view, charts), cut, *_details(view, charts)])


def _over_time(view: View, charts: Charts) -> Iterator[Block]:
    if tables.horizons(view):
        yield from (tables.horizon_table(view), Paragraph(tables.ABOUT, "muted"))
    if len(view.pairs) > 1:
        yield Figure(partial(charts, "weekly"), "large")


def _causes(view: View, charts: Charts) -> Iterator[Block]:
    if not (rows := splits.cause_rows(view, view.strata[:1])):
        return
    yield Paragraph(f"{splits.ABOUT_CAUSES} {splits.omitted_causes(view)}".strip())
    if splits.has_wave_correction(view):
        yield Paragraph(" ".join([splits.WITHOUT_WAVE, *splits.wave_deaths(view)]))
    yield from (Figure(partial(charts, "causes"), "large"), splits.cause_table(rows), _notes(rows))
    if _has_room(view) and (strata := splits.cause_rows(view, view.strata[1:])):
        yield Folded("In each stratum", [splits.cause_table(strata), _notes(strata)])


def _subgroups(view: View, charts: Charts) -> Iterator[Block]:
    if rows := splits.subgroup_rows(view):
        yield Paragraph(f"{splits.ABOUT_SUBGROUPS} {splits.omitted_subgroups(view)}".strip())
        yield Figure(partial(charts, "subgroups"), "large")
        yield from (splits.subgroup_table(rows), _notes(rows))


def _risks(view: View) -> Iterator[Block]:
    if not view.has("risk_numerator"):
        return
    yield from (Paragraph(tables.about_risks(view)), tables.risk_table(view, view.leading))
    if _has_room(view) and (strata := list(view.contrasts.values())[len(view.leading) :]):
        yield Folded("In each stratum", [tables.risk_table(view, strata)])


def _checks(view: View, charts: Charts) -> Iterator[Block]:
    yield Paragraph(answer.tally([view]))
    if problems := problem_lines(main_problems([view])):
        yield Paragraph("The most common problems, and how many contrasts have them:")
        yield Bullets(problems)
    if grid := check_grid(view, charts):
        yield from (Paragraph(KEY), grid, *merged_groups(view))


def _cohorts(view: View, charts: Charts) -> Iterator[Block]:
    if not view.has("deaths"):
        return
    yield from (Paragraph(people.about_cohorts(view)), people.cohort_table(view, [ALL]))
    yield Figure(partial(charts, "flow"))
    if _has_room(view):
        yield Folded("The cohorts of each stratum", [people.cohort_table(view, view.own_strata)])


def _details(view: View, charts: Charts) -> Iterator[Block]:
    yield from _folded(charts, *_OF_COHORTS)
    yield Folded("The fit of each cohort", [tables.fit_table(view)])
    steps: list[Block] = [Paragraph(tables.STEPS), tables.step_table(view)]
    yield Folded("Each contrast's steps, reasons and notes", steps)
    if "comparators" in tables_of(view.result):
        title = "Cox regression and restricted mean survival"
        yield Folded(title, [Paragraph(tables.COMPARATORS), tables.comparator_table(view)])


def _has_room(view: View) -> bool:
    """With several enrollments, the strata's numbers are left to the CSV tables."""
    return len(view.run["enrollments"]) == 1


def _notes(rows: list[Record]) -> Paragraph:
    return Paragraph(" ".join(answer.explanations([], rows)), "muted")


def _folded(charts: Charts, *kinds: str) -> list[Figure]:
    return [Figure(partial(charts, kind), "folded") for kind in kinds]


def _data(shown: list[View], further: Further) -> Section:
    checks = tables.check_counts(shown)
    stated = checklist(shown, checks, further.controls, further.sensitivity)
    blocks: list[Block] = [
        Facts(data_facts(shown)),
        Folded("Reporting checklist", [stated]),
        Folded("How often each check failed", [Paragraph(_CHECKS), tables.check_table(checks)]),
        Folded("All settings", [Facts(setting_facts(shown[0].settings))]),
    ]
    return Section("Data and settings", blocks)
