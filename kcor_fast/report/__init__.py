"""Pages, figures and workbooks. Importing this package loads no drawing library."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import KcorError, suggest

if TYPE_CHECKING:
    from ..results.result import Result

PAGE, WORKBOOK, FIGURES = "report.html", "results.xlsx", "figures"
FIGURE_KINDS = ("png", "svg", "pdf")


def write_extras(
    result: "Result",
    scratch: Path,
    *,
    folder: Path,
    page: bool,
    xlsx: bool,
    figures: str | None,
    jobs: int | None,
) -> None:
    """Write the page, the workbook and the figure files, as asked, among the files for `folder`."""
    if figures is not None and figures not in FIGURE_KINDS:
        raise KcorError(f"Figures cannot be '{figures}'. {suggest(str(figures), FIGURE_KINDS)}")
    if page or figures:
        _draw(result, scratch, page, figures, jobs)
    if xlsx:
        from .workbook import write_workbook

        write_workbook(result, scratch / WORKBOOK)


def _draw(result: "Result", scratch: Path, page: bool, kind: str | None, jobs: int | None) -> None:
    from .charts.run_charts import charts_of
    from .figures.drawing import draw
    from .pages.run_page import write_run_page
    from .view import views

    charts = {view: charts_of(view) for view in views(result)}
    if kind:
        (scratch / FIGURES).mkdir(exist_ok=True)
    every = [chart for own in charts.values() for chart in own]
    galleries = draw(every, page=page, folder=scratch / FIGURES, kind=kind, jobs=jobs)
    if page:
        drawn = {view: [(chart, galleries[chart]) for chart in own] for view, own in charts.items()}
        write_run_page(scratch / PAGE, result, drawn)
