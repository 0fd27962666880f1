"""`kcor run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ...settings import Settings
from ...settings.model import require_windows
from ..next_command import command_for
from ..options import Figures, Inputs, NoReport, OutFolder, Xlsx, with_settings

if TYPE_CHECKING:
    from ...cohorts.table import CohortTable
    from ...results.result import Result


@with_settings
def run(
    context: typer.Context,
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Print every contrast, reason, step and fit.")
    ] = False,
    no_report: NoReport = False,
    xlsx: Xlsx = False,
    figures: Figures = None,
    comparators: Annotated[
        bool,
        typer.Option("--comparators", help="Also fit Cox regression and restricted mean survival."),
    ] = False,
) -> None:
    """Compute KCOR curves, confidence intervals and verdicts from records or counts.

    \b
    Examples:
      kcor run cohorts.csv --enroll 2021-24 --method mle --quiet-window auto --out out
      kcor run cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor run people.csv --enroll 2021-24 --method mle --out out \\
        --column birth=born --column death=died --column dose1=first \\
        --quiet-window 2021-26:2021-36 --quiet-window 2023-19:2023-40
    """
    from ...report import write_extras
    from ...results.owners import RUN
    from ..pipeline import read_show_save
    from ..summary import show_summary

    require_windows(settings)
    read_show_save(
        RUN,
        inputs,
        settings.replace(comparators=True) if comparators else settings,
        out,
        analyse=_analyze,
        show=lambda result: show_summary(result, lambda x: command_for(x, context), verbose),
        extras=lambda scratch, result: write_extras(
            result,
            scratch,
            folder=out,
            page=not no_report,
            xlsx=xlsx,
            figures=figures,
            jobs=settings.jobs,
        ),
    )


def _analyze(table: "CohortTable", settings: Settings) -> "Result":
    # The import is here so that the engine can load while the input is being read.
    from ...analysis.run import analyze

    return analyze(table, settings)
