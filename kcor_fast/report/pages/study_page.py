"""The figures and the page of `kcor simulate`."""

from collections.abc import Sequence
from pathlib import Path

from ...settings.methods import DEFAULT_METHOD, LIKELIHOOD
from ...simulation.studies.runner import StudyResult
from ..charts.study_charts import study_chart
from ..figures.drawing import save_charts
from ..figures.panel import Chart
from ..figures.svg import gallery_of
from ..text.blocks import LIMITS, Folded, PageElement, Paragraph, Section
from ..text.study_tables import TextTable, measure_tables, published_tables
from .page import write_page

_HOW_TO_READ = Section(
    "How to read this page",
    [
        Paragraph(
            "Every data set is simulated, so the truth is known: it comes from the scenario's "
            "own hazards, never from an estimator. Dots are means over the data sets in the "
            "reporting week, with two Monte Carlo standard errors on each side. In tables, one "
            f"standard error follows ±. Curves are medians, with bands for {DEFAULT_METHOD} and "
            f"{LIKELIHOOD}."
        ),
        Paragraph(
            "Most published values come from a single data set, so they carry sampling noise "
            "that our means do not."
        ),
    ],
)


def save_study_report(results: Sequence[StudyResult], folder: Path, jobs: int | None) -> None:
    """Write STUDY.png for each result, and report.html for all."""
    charts = [study_chart(result) for result in results]
    save_charts(charts, folder, "png", jobs)
    sections = [_HOW_TO_READ, *map(_section, results, charts), LIMITS]
    subtitle = "KCOR on cohorts whose truth is known"
    write_page(folder / "report.html", "Simulation studies", subtitle, sections)


def _section(result: StudyResult, chart: Chart) -> Section:
    about = f"{chart.title}. {result.study.remark}".strip()
    blocks: list[PageElement] = [Paragraph(about), gallery_of(chart)]
    blocks.append(Paragraph(chart.caption, "muted"))
    blocks += _titled(published_tables(result))
    blocks.append(Folded("Every case and method", _titled(measure_tables(result))))
    return Section(result.study.name, blocks)


def _titled(tables: list[TextTable]) -> list[PageElement]:
    return [each for table in tables for each in (Paragraph(table.title, "strong"), table.block)]
