"""The figures and the page of `kcor simulate`."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

from ...runtime.workers import running
from ...settings.methods import DEFAULT_METHOD, LIKELIHOOD
from ...simulation.studies.runner import StudyResult
from ..text.study_tables import measures_table, published_tables
from .page import LIMITS, Folded, PageElement, Paragraph, Picture, Section, write_page

_READING = Section(
    "How to read this page",
    [
        Paragraph(
            "Every data set is simulated, so the truth is known: it comes from the scenario's own "
            "hazards, never from an estimator. Marks are means over the data sets in the reporting "
            "week, with two Monte Carlo errors on each side; tables give one after ±. Curves are "
            f"medians, with bands for {DEFAULT_METHOD} and {LIKELIHOOD}."
        ),
        Paragraph(
            "Most published values come from a single data set, so they carry sampling noise "
            "that our means do not."
        ),
    ],
)


def save_study_report(results: Sequence[StudyResult], folder: Path, jobs: int | None) -> None:
    """Write STUDY.png for each result, and report.html for all."""
    with running(_draw, results, "Drawing", jobs) as outcomes:
        drawings = dict(outcomes)
    sections = []
    for index, result in enumerate(results):
        png, svg = drawings[index]
        (folder / f"{result.study.name}.png").write_bytes(png)
        sections.append(_section(result, svg))
    subtitle = "KCOR on cohorts whose truth is known"
    write_page(
        folder / "report.html", "Simulation studies", subtitle, [_READING, *sections, LIMITS]
    )


def _draw(result: StudyResult) -> tuple[bytes, str]:
    from ..charts.study_figures import study_figure
    from ..figures.style import save_figure, styled, svg_of

    with styled():
        figure, png = study_figure(result), BytesIO()
        save_figure(figure, png, "png")
        return png.getvalue(), svg_of(figure)


def _section(result: StudyResult, svg: str) -> Section:
    blocks: list[PageElement] = [Picture(svg, result.study.title, result.extent)]
    if result.study.remark:
        blocks.insert(0, Paragraph(result.study.remark))
    for table in published_tables(result):
        blocks += [Paragraph(table.title, "strong"), table.block]
    blocks.append(Folded("Every case and method", [measures_table(result).block]))
    return Section(result.study.name, blocks)
