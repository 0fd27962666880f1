"""`kcor windows`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...settings import Settings
from ..options import Figures, Inputs, NoReport, with_settings
from ..printing import show_table

if TYPE_CHECKING:
    from ...analysis.quiet_windows import Windows


@with_settings
def windows(
    inputs: Inputs,
    settings: Settings,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="DIR", help="Also write the tables and draw the weeks."),
    ] = None,
    no_report: NoReport = False,
    figures: Figures = None,
) -> None:
    """Rank candidate quiet windows, and assess any that you give.

    \b
    Examples:
      kcor windows people.csv --enroll 2021-24 --out out
      kcor windows cohorts.xlsx --wave 2021-41:2022-12 --quiet-window 2022-17:2022-24
    """
    from ...analysis.quiet_windows import windows as search
    from ...results.owners import WINDOWS
    from ..pipeline import read_show_save

    def draw(folder: Path, result: "Windows") -> None:
        from ...report.pages.windows_page import write_windows_extras

        write_windows_extras(folder, result, not no_report, figures)

    if figures and out is None:
        raise typer.BadParameter("name a folder for the figure.", param_hint="--out")
    read_show_save(WINDOWS, inputs, settings, out, analyse=search, show=_show, extras=draw)


def _show(result: "Windows") -> None:
    from ...report.text import window_tables as text

    show_table(text.window_table(result.summary), text.ABOUT)
    if result.proposed:
        print(f"\n{text.HOW_TO_USE}\n{text.window_flags(result.proposed)}")
