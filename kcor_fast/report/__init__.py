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
    from .figures.drawing import save_charts
    from .figures.svg import gallery_of
    from .pages.run_page import write_run_page
    from .view import views

    charts = {view: charts_of(view) for view in views(result)}
    if kind:
        save_charts([x for own in charts.values() for x in own], scratch / FIGURES, kind, jobs)
    if page:
        drawn = {view: [(x, gallery_of(x)) for x in own] for view, own in charts.items()}
        write_run_page(scratch / PAGE, result, drawn)
