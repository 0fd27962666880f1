"""The page of one run, and its short form for a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ...results.result import Result
from ..figures.panel import Chart
from ..text.checklist import checklist, data_facts, input_names, setting_facts
from ..text.run_tables import (
    check_counts,
    check_table,
    comparator_table,
    contrast_tables,
    fit_table,
)
from ..view import View, views
from .page import LIMITS, Folded, Gallery, PageElement, Paragraph, Section, fragment, write_page

Drawn = Sequence[tuple[Chart, Gallery]]

_NO_EFFECT = "These numbers describe the data. They are not causal effects."
_CHECKS = (
    "Counts of cohorts or contrasts, over all strata and enrollments. Only enforced checks decide "
    "a verdict; guides ignore sample size. diagnostics.csv has every value."
)
_NOTEBOOK_STRATA = 10


def write_run_page(path: Path, result: Result, drawn: Mapping[View, Drawn]) -> None:
    """Each view's first chart is its forest plot."""
    run, shown = result.run, list(drawn)
    checks = check_counts(result._tables["diagnostics"])
    several = len(shown) > 1
    data: list[PageElement] = [
        data_facts(run, shown),
        *(Paragraph(warning, "warning") for warning in run["warnings"]),
    ]
    settings = Folded("All settings", [setting_facts(run["settings"])])
    results = [_results(view, *charts[0], fold=several) for view, charts in drawn.items()]
    sections = [
        Section("Data and settings", data),
        Section("Results", [Paragraph(_NO_EFFECT), *results]),
        *(Section(_name(view), list(_details(view, x[1:]))) for view, x in drawn.items()),
        Section("Checks", [Paragraph(_CHECKS), check_table(checks)]),
        Section("Reporting checklist", [checklist(shown, checks), settings]),
        LIMITS,
    ]
    write_page(path, "KCOR report", input_names(run), sections)


def notebook_html(result: Result) -> str:
    run, shown = result.run, views(result, _NOTEBOOK_STRATA)
    about = f"Method {run['settings']['method']} on {input_names(run)}."
    blocks: list[PageElement] = [Paragraph(f"{about} {_NO_EFFECT}")]
    blocks += [Paragraph(warning, "warning") for warning in run["warnings"]]
    for view in shown:
        title = f"{_name(view)}, at {view.name_week(view.described['report_t'])}"
        tables = [*_cautions(view), *contrast_tables(view)]
        blocks.append(Folded(title, tables) if len(shown) > 1 else Section(title, tables))
    return fragment(blocks)


def _name(view: View) -> str:
    return f"Enrollment {view.enrollment}" if view.enrollment else "Curves and fits"


def _results(view: View, forest: Chart, gallery: Gallery, fold: bool) -> Section:
    counts = sorted(view.summary["verdict"].value_counts().rows())
    verdicts = ", ".join(f"{count:,} {verdict}" for verdict, count in counts)
    tables = list(contrast_tables(view))
    blocks: list[PageElement] = [
        *_cautions(view),
        Paragraph(f"Contrasts: {verdicts}. {forest.caption}"),
        gallery,
        *([Folded("Values, and the reasons for each verdict", tables)] if fold else tables),
    ]
    return Section(forest.heading, blocks)


def _cautions(view: View) -> Iterator[Paragraph]:
    if view.omissions:
        yield Paragraph(view.omissions, "warning")
    if detail := view.described["quality_flag_detail"]:
        named = ", ".join(f"{each['stratum']} ({each['status']})" for each in detail[:10])
        more = f" and {len(detail) - 10:,} more" if len(detail) > 10 else ""
        text = f"Quality flag: cohort 0 has enough deaths, yet did not fit, in {named}{more}."
        yield Paragraph(text, "warning")


def _details(view: View, drawn: Drawn) -> Iterator[PageElement]:
    if view.omissions:
        yield Paragraph(view.omissions, "muted")
    captions = set()
    for chart, gallery in drawn:
        texts = ["" if chart.caption in captions else chart.caption, chart.note]
        captions.add(chart.caption)
        yield Section(chart.title, [*(Paragraph(x, "muted") for x in texts if x), gallery])
    yield Folded("The fit of each cohort", [fit_table(view)])
    if "comparators" in view.result._tables:
        note = Paragraph("These answer other questions than KCOR, and get no verdict.", "muted")
        yield Folded("Cox regression and restricted mean survival", [note, comparator_table(view)])
