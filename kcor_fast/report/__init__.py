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
    """Write the page, the workbook and the figure files, as asked, among the files for `folder`.

    They include the steps of the study that are in `scratch`, or else in `folder`.
    """
    if figures is not None and figures not in FIGURE_KINDS:
        raise KcorError(f"Figures cannot be '{figures}'. {suggest(str(figures), FIGURE_KINDS)}")
    if not (page or figures or xlsx):
        return
    from . import study
    from .run.page import document, every_chart
    from .view import views

    shown, steps = views(result), study.steps_beside(result.run, scratch, folder)
    if page:
        from .page import write_page

        write_page(scratch / PAGE, document(shown, steps))
    if figures:
        from .draw import save_charts

        of_steps = [chart for step in steps.made.items() for chart in study.charts(*step)]
        save_charts([*every_chart(shown), *of_steps], scratch / FIGURES, figures, jobs)
    if xlsx:
        from .workbook import write_workbook

        write_workbook(shown, steps.made, scratch / WORKBOOK)
