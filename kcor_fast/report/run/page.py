"""The page of one run, and its short form for a notebook."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ...cohorts.table import ALL
from ...results.result import Result, tables_of
from ..document import (
    LIMITS,
    Bullets,
    Facts,
    Folded,
    PageElement,
    Paragraph,
    Section,
    fragment,
    write_page,
)
from ..doses import dose_sections
from ..draw.panel import Chart
from ..draw.svg import gallery_of
from ..robustness import Companion, companion
from ..view import Record, View, pair_label, pair_of, views
from . import (
    answer,
    cohort_charts,
    companions,
    contrast_charts,
    curve_charts,
    people,
    splits,
    tables,
)
from . import contrast_charts as selection_charts
from . import tables as horizons
from .checklist import checklist, data_facts, input_names, setting_facts, warning_paragraphs
from .checks import KEY, Drawn, check_grid, main_problems, merged_groups, problem_lines
from .contrast_charts import enrollments
from .curve_charts import leading_curves

# Every chart of a run, by its kind.

KINDS: dict[str, Callable[[View], Chart | list[Chart]]] = {
    "forest": contrast_charts.forest,
    "kcor": curve_charts.curves,
    "weekly": curve_charts.weekly_ratios,
    "selection": selection_charts.selection_maps,
    "fading": selection_charts.fading,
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


# The parts of a run's page on causes of death, subgroups, absolute risks and the people.

SPLIT_KINDS = ("causes", "subgroups", "flow")
_MOST_CAUSES_IN_THE_ANSWER = 4


def cause_findings(view: View) -> Iterator[str]:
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


def sections(view: View, drawn: Drawn) -> Iterator[Section]:
    if rows := splits.cause_rows(view, view.strata[:1]):
        yield Section("Causes of death", list(_causes(view, rows, drawn)))
    if rows := splits.subgroup_rows(view):
        about = Paragraph(f"{splits.ABOUT_SUBGROUPS} {splits.omitted_subgroups(view)}".strip())
        blocks = [about, *_figure(drawn, "subgroups"), splits.subgroup_table(rows)]
        yield Section("Subgroups", [*blocks, *_notes(rows)])
    if view.has("risk_numerator"):
        yield Section("Absolute risks", list(_risks(view)))


def _causes(view: View, rows: list[Record], drawn: Drawn) -> Iterator[PageElement]:
    yield Paragraph(f"{splits.ABOUT_CAUSES} {splits.omitted_causes(view)}".strip())
    if splits.has_wave_correction(view):
        yield Paragraph(" ".join([splits.WITHOUT_WAVE, *splits.wave_deaths(view)]))
    yield from (*_figure(drawn, "causes"), splits.cause_table(rows), *_notes(rows))
    if _has_room(view) and (strata := splits.cause_rows(view, view.strata[1:])):
        yield Folded("In each stratum", [splits.cause_table(strata), *_notes(strata)])


def _risks(view: View) -> Iterator[PageElement]:
    yield from (Paragraph(tables.about_risks(view)), tables.risk_table(view, view.leading))
    if _has_room(view) and (strata := list(view.contrasts.values())[len(view.leading) :]):
        yield Folded("In each stratum", [tables.risk_table(view, strata)])


def cohorts(view: View, drawn: Drawn) -> Iterator[PageElement]:
    """The table of the cohorts and the flow diagram, for a result that has counts."""
    if not view.has("deaths"):
        return
    yield from (Paragraph(people.about_cohorts(view)), people.cohort_table(view, [ALL]))
    for chart, gallery in drawn["flow"]:
        yield from (Paragraph(f"{chart.title}. {chart.caption}"), gallery)
    if _has_room(view) and view.own_strata:
        yield Folded("The cohorts of each stratum", [people.cohort_table(view, view.own_strata)])


def _has_room(view: View) -> bool:
    """With several enrollments, the strata's numbers are left to the CSV tables."""
    return len(view.run["enrollments"]) == 1


def _figure(drawn: Drawn, kind: str) -> Iterator[PageElement]:
    return (replace(gallery, large=True) for _, gallery in drawn[kind])


def _notes(rows: list[Record]) -> Iterator[Paragraph]:
    return (Paragraph(text, "muted") for text in answer.explanations([], rows))


_CHECKS = (
    "Counts of the compared cohorts or contrasts, over all strata and enrollments. Only enforced "
    "checks decide a verdict; the others ignore sample size. diagnostics.csv has every value."
)
_NOTEBOOK_STRATA = 10
_OF_SELECTION = ("selection", "fading")
# With several enrollments, only these kinds are drawn for every stratum. They hold the results,
# and show each check's failure.
_FOR_EVERY_STRATUM = ("forest", "kcor", "weekly", "hazards", "residuals", "theta")
_FEWER = (
    "With several enrollments, some figures show only “all” and the largest stratum. "
    "“kcor report --figures svg” draws the rest."
)


def write_run_page(path: Path, shown: list[View], folder: Path) -> None:
    """`folder` is where the page will lie, and may hold sensitivity and control results."""
    first, run = shown[0], shown[0].run
    beside = companion(run, folder, "sensitivity"), companion(run, folder, "control")
    warnings = warning_paragraphs(run)
    if len(shown) == 1:
        sections = [Section("The answer", [*_answer(first, *beside), *warnings])]
        sections += _supporting_sections(first, first, *beside)
    else:
        title = f"The answer for {first.enrollment}, the first of {len(shown)} enrollments"
        sections = [
            Section(title, [*_answer(first, *beside), *warnings]),
            _enrollments_compared(shown),
        ]
        each = [_enrollment(view, view is not first, *beside) for view in shown]
        sections.append(Section("Each enrollment", each))
    sections += [*dose_sections(shown, folder), _data(shown, *beside), LIMITS]
    write_page(path, "KCOR report", input_names(run), sections)


def notebook_html(result: Result) -> str:
    shown = views(result, _NOTEBOOK_STRATA)
    notes = [input_names(shown[0].run) + ".", *answer.assumptions(shown)]
    notes += answer.explanations(shown, [x for view in shown for x in view.contrasts.values()])
    blocks: list[PageElement] = [Paragraph(" ".join([*notes, answer.verdict_caution(shown)]))]
    blocks += warning_paragraphs(shown[0].run)
    for view in shown:
        own: list[PageElement] = [*_cautions(view), tables.contrast_table(view, notes=False)]
        if answer.wave_assumption([view]):  # the table lacks the values without the correction
            own.insert(0, Bullets([answer.finding(x, pair_label(x)) for x in view.leading]))
        if count := people.head_count(view, view.levels):
            own.insert(0, Paragraph(count))
        if rows := splits.cause_rows(view, view.strata[:1]):
            if splits.has_wave_correction(view):
                own.append(Paragraph(splits.WITHOUT_WAVE))
            own.append(splits.cause_table(rows))
        if rows := splits.subgroup_rows(view):
            own.append(splits.subgroup_table(rows))
        blocks.append((Folded if len(shown) > 1 else Section)(answer.heading(view), own))
    return fragment(blocks)


def _answer(view: View, varied: Companion, controls: Companion) -> Iterator[PageElement]:
    yield replace(gallery_of(leading_curves(view)), large=True)
    problems = main_problems([view])
    trust = [answer.pooled_support(view), answer.tally([view])]
    if problems:
        trust.append(
            f"The most common problem is “{problems[0][0].name}”: {problems[0][0].meaning}."
        )
    if controls.result is not None:
        trust.append(companions.outcomes_text(controls))
    trust.append(answer.verdict_caution([view]))
    changes = [
        f"{view.pair_name(pair_of(row))}: {text[0].lower()}{text[1:]}"
        for row in view.leading
        if (text := answer.dependence(row))
    ]
    others = [*answer.assumptions([view])]
    if varied.result is not None:
        others.append(companions.ranges_text(varied, view))
    step = answer.next_step([view], problems)
    if varied.result is None or step.command != "sensitivity":
        flags = "".join(f" --{x.replace('_', '-')} {value}" for x, value in step.changes.items())
        others.append(f"Next, try {step.purpose}: “kcor {step.command}{flags}”.")
    others.append(splits.mention(view.run))
    by_cause = list(cause_findings(view))
    findings = [
        f"{answer.finding(row, view.pair_name(pair_of(row)))} {answer.unpooled(view, row)}".strip()
        for row in view.leading
    ]
    yield Facts(
        [
            ("What was compared", answer.compared(view)),
            (
                f"What was found at {view.reporting_week}{answer.with_intervals(view)}",
                [*findings, *answer.explanations([view], view.leading)],
            ),
            *([("By cause of death", by_cause)] if by_cause else []),
            ("How far to trust it", " ".join(filter(None, trust))),
            ("What would change it", [*changes, " ".join(others).strip()]),
        ]
    )
    yield from _cautions(view)


def _cautions(view: View) -> Iterator[Paragraph]:
    texts = filter(None, [*answer.cautions(view), view.omissions])
    return (Paragraph(text, "warning") for text in texts)


def _enrollments_compared(shown: list[View]) -> Section:
    chart = enrollments(shown)
    table = tables.enrollment_table(shown)
    notes = [Paragraph(tables.WHAT_IS_NO_WAVE, "muted")] if tables.NO_WAVE in table.header else []
    numbers = Folded("As numbers", [table, *notes])
    return Section(chart.title, [Paragraph(chart.caption), gallery_of(chart), numbers])


def _enrollment(view: View, with_answer: bool, varied: Companion, controls: Companion) -> Folded:
    blocks = list(_answer(view, varied, controls)) if with_answer else []
    blocks += _supporting_sections(view, view.narrowed(1), varied, controls)
    return Folded(f"Enrollment {view.enrollment}. {answer.tally([view])}", blocks)


def _supporting_sections(
    view: View, fewer: View, varied: Companion, controls: Companion
) -> Iterator[Section]:
    """`fewer` has the strata for the figures that are not drawn for every one."""
    drawn = {
        kind: [
            (chart, gallery_of(chart))
            for chart in charts_of(view if kind in _FOR_EVERY_STRATUM else fewer, kind)
        ]
        for kind in KINDS
    }
    cut = [] if fewer.strata == view.strata else [Paragraph(_FEWER, "muted")]
    ((forest, gallery),) = drawn["forest"]
    notes = (Paragraph(x, "muted") for x in answer.explanations([], [*view.contrasts.values()]))
    numbers = Folded("As numbers", [tables.contrast_table(view, notes=False), *notes])
    if over_time := list(_over_time(view, drawn)):
        yield Section("Over time", over_time)
    about = Paragraph(f"{forest.title}. {forest.caption}")
    yield Section("Strata", [about, gallery, numbers, *_folded(drawn, "kcor")])
    yield from sections(view, drawn)

    checks: list[PageElement] = [Paragraph(answer.tally([view]))]
    if problems := problem_lines(main_problems([view])):
        checks.append(Paragraph("The most common problems, and how many contrasts have them:"))
        checks.append(Bullets(problems))
    if grid := check_grid(view, drawn):
        checks += [Paragraph(KEY, "muted"), grid, *merged_groups(view)]
    yield Section("Checks", checks)

    if view.has("selection_kcor"):
        texts = [Paragraph(answer.SELECTION_AT_LENGTH), *cut]
        yield Section("If selection fades", [*texts, *_folded(drawn, *_OF_SELECTION)])
    yield from companions.sections(varied, controls, view)

    above = ("forest", "kcor", "weekly", *_OF_SELECTION, *SPLIT_KINDS)
    rest = [kind for kind in KINDS if kind not in above]
    details = [*_folded(drawn, *rest), Folded("The fit of each cohort", [tables.fit_table(view)])]
    details.append(
        Folded(
            "Each contrast's steps, reasons and notes",
            [Paragraph(tables.STEPS), tables.step_table(view, notes=True)],
        )
    )
    if "comparators" in tables_of(view.result):
        title = "Cox regression and restricted mean survival"
        details.append(
            Folded(title, [Paragraph(tables.COMPARATORS), tables.comparator_table(view)])
        )
    yield Section("Details", [*cohorts(view, drawn), *cut, *details])


def _over_time(view: View, drawn: Drawn) -> Iterator[PageElement]:
    if horizons.horizons(view):
        yield from (horizons.horizon_table(view), Paragraph(horizons.ABOUT, "muted"))
    for chart, gallery in drawn["weekly"]:
        if len(view.pairs) == 1:
            yield Paragraph(f"{chart.title}: drawn at the top, beside KCOR. {chart.caption}")
        else:
            yield from (Paragraph(f"{chart.title}. {chart.caption}"), replace(gallery, large=True))


def _folded(drawn: Drawn, *kinds: str) -> Iterator[Folded]:
    for chart, gallery in (each for kind in kinds for each in drawn[kind]):
        texts = [Paragraph(text, "muted") for text in (chart.caption, chart.note) if text]
        yield Folded(chart.title, [*texts, gallery])


def _data(shown: list[View], varied: Companion, controls: Companion) -> Section:
    checks = tables.check_counts(shown)
    outcomes = companions.outcomes_text(controls)
    ranges = companions.ranges_text(varied, shown[0])
    if varied.result is not None and len(shown) > 1:
        ranges = "Each enrollment has its ranges over other choices."
    stated = checklist(shown, checks, outcomes, ranges)
    blocks: list[PageElement] = [
        Facts(data_facts(shown)),
        Folded("Reporting checklist", [stated]),
        Folded("How often each check failed", [Paragraph(_CHECKS), tables.check_table(checks)]),
        Folded("All settings", [Facts(setting_facts(shown[0].settings))]),
    ]
    return Section("Data and settings", blocks)
