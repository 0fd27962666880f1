"""The page of one run, and its short form for a notebook."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ...results.result import Result, tables_of
from ..charts.contrast_charts import enrollments
from ..charts.curve_charts import leading_curves
from ..charts.run_charts import KINDS, charts_of
from ..companions import Companion, companion
from ..figures.svg import gallery_of
from ..text import answer, causes, horizons, people, subgroups
from ..text import run_tables as tables
from ..text.blocks import LIMITS, Bullets, Facts, Folded, PageElement, Paragraph, Section
from ..text.checklist import checklist, data_facts, input_names, setting_facts, warning_paragraphs
from ..text.checks import main_problems, problem_lines
from ..view import View, pair_label, pair_of, views
from . import companion_sections, study_sections
from .check_grid import KEY, Drawn, check_grid, merged_groups
from .doses_page import dose_sections
from .page import fragment, write_page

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
        if rows := causes.cause_rows(view, view.strata[:1]):
            if causes.has_wave_correction(view):
                own.append(Paragraph(causes.WITHOUT_WAVE))
            own.append(causes.cause_table(rows))
        if rows := subgroups.subgroup_rows(view):
            own.append(subgroups.subgroup_table(rows))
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
        trust.append(companion_sections.outcomes_text(controls))
    trust.append(answer.verdict_caution([view]))
    changes = [
        f"{view.pair_name(pair_of(row))}: {text[0].lower()}{text[1:]}"
        for row in view.leading
        if (text := answer.dependence(row))
    ]
    others = [*answer.assumptions([view])]
    if varied.result is not None:
        others.append(companion_sections.ranges_text(varied, view))
    step = answer.next_step([view], problems)
    if varied.result is None or step.command != "sensitivity":
        flags = "".join(f" --{x.replace('_', '-')} {value}" for x, value in step.changes.items())
        others.append(f"Next, try {step.purpose}: “kcor {step.command}{flags}”.")
    others.append(causes.mention(view.run))
    by_cause = list(study_sections.cause_findings(view))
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
    yield from study_sections.sections(view, drawn)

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
    yield from companion_sections.sections(varied, controls, view)

    above = ("forest", "kcor", "weekly", *_OF_SELECTION, *study_sections.KINDS)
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
    yield Section("Details", [*study_sections.cohorts(view, drawn), *cut, *details])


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
    outcomes = companion_sections.outcomes_text(controls)
    ranges = companion_sections.ranges_text(varied, shown[0])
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
