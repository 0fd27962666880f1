"""`kcor windows`, `kcor sensitivity`, `kcor control` and `kcor doses`."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import KcorError
from ..settings import Settings
from .options import Figures, Inputs, NoReport, OutFolder, with_settings
from .terminal import Verbose, say, show, show_rows, show_warnings, show_written

if TYPE_CHECKING:
    from ..cohorts.table import CohortTable
    from ..results.result import NamedTables


def _run_step(
    command: str,
    inputs: Sequence[str],
    settings: Settings,
    out: Path | None,
    read: Callable[[Any, Settings], "CohortTable"],
    analyse: Callable[["CohortTable", Settings], "NamedTables"],
    *,
    page: bool,
    verbose: bool = False,
    figures: str | None = None,
) -> None:
    """Read, analyse, show and, if `out` is given, save."""
    from ..analysis.quiet_windows import Windows, write_protocol
    from ..report.draw import save_charts
    from ..report.page import write_page
    from ..report.study import charts, document
    from ..results.result import write_tables
    from ..results.saving import OUTPUTS, PROTOCOL, digest_of, files_read, saving

    files = files_read(inputs, settings)
    with saving(out, OUTPUTS[command], files) if out else nullcontext() as staged:
        table = read(inputs, settings)
        show_rows(table.provenance)
        result = analyse(table, settings)
        show_warnings(result.run["warnings"][len(table.provenance.warnings) :])
        show(document(command, result), verbose)
        if not staged:
            return
        write_tables(result, staged.path)
        if page:
            write_page(staged.path / f"{command}.html", document(command, result))
        if figures:
            save_charts(charts(command, result), staged.path, figures, jobs=1)
        if isinstance(result, Windows):
            write_protocol(result, staged.path)
    show_written(staged.folder, staged.written)
    if page:
        _refresh_run_page(staged.folder, inputs)
    if PROTOCOL in staged.written:
        path = staged.folder / PROTOCOL
        print(f"Deposit {path}, or its SHA-256, before the analysis:\n  {digest_of(path)}")
        print(f"Then: kcor run INPUT --protocol {shlex.quote(str(path))} --full --out DIR")


def _refresh_run_page(folder: Path, inputs: Sequence[str]) -> None:
    """Write a run's page again, so that it includes the results that are new beside it."""
    from ..report import FIGURES, PAGE, WORKBOOK, write_extras
    from ..results.result import Result
    from ..results.saving import RUN, run_output, saving

    if not ((folder / PAGE).exists() and (folder / RUN.record).exists()):
        return
    try:
        with saving(folder, run_output(folder), inputs, lambda name: True) as staged:
            extras: dict[str, Any] = {"page": True, "xlsx": False, "figures": None, "jobs": 1}
            write_extras(Result.load(folder), staged.path, folder=folder, **extras)
    except KcorError as error:
        say(f"Warning: {PAGE} was left as it is. {error}")
    else:
        print(f"Drew the run's {PAGE} again.")
    if older := [name for name in (WORKBOOK, FIGURES) if (folder / name).exists()]:
        print(f"Not written again: {', '.join(older)}. Use kcor report with --xlsx or --figures.")


@with_settings
def windows(
    inputs: Inputs,
    settings: Settings,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="DIR", help="Also write the protocol, tables and page."),
    ] = None,
    no_report: NoReport = False,
    figures: Figures = None,
) -> None:
    """Rank quiet windows and assess yours, blind to exposure. Write the study's protocol.

    \b
    Examples:
      kcor windows people.csv --enroll 2021-24 --method mle --out plan
      kcor windows cohorts.xlsx --wave 2021-41:2022-12 --quiet-window 2022-17:2022-24
    """
    from ..inputs.dispatch import read
    from ..robustness.study import windows as search

    if figures and out is None:
        raise typer.BadParameter("name a folder for the figure.", param_hint="--out")
    _run_step("windows", inputs, settings, out, read, search, page=not no_report, figures=figures)


@with_settings
def sensitivity(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    no_report: NoReport = False,
    verbose: Verbose = False,
) -> None:
    """Run a sensitivity analysis, which changes one or two choices at a time.

    \b
    Examples:
      kcor sensitivity cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor sensitivity people.csv --preset czech --replicates 0 --out out
    """
    from ..inputs.dispatch import read_with_censoring as read
    from ..robustness.sensitivity import sensitivity as vary

    _run_step("sensitivity", inputs, settings, out, read, vary, page=not no_report, verbose=verbose)


@with_settings
def control(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    level: Annotated[
        str | None,
        typer.Option(
            "--level",
            metavar="LEVEL",
            help="The level to split. Default: the one with most deaths.",
        ),
    ] = None,
    inject_factor: Annotated[
        float, typer.Option(metavar="F", help="The positive control's multiplier.")
    ] = 1.2,
    inject_weeks: Annotated[
        str | None,
        typer.Option(
            metavar="FROM:TO", help="The weeks of its effect. Default: a gap between quiet windows."
        ),
    ] = None,
    flat: Annotated[
        list[str] | None,
        typer.Option(metavar="WEEK", help="An enrollment whose curves should be flat. Repeatable."),
    ] = None,
    mirror: Annotated[
        str | None,
        typer.Option(
            metavar="LEVEL",
            help="The level for the mirror check. Default: the highest with 1% of the people.",
        ),
    ] = None,
    no_report: NoReport = False,
    verbose: Verbose = False,
) -> None:
    """Run negative and positive controls, and the mirror check, on your own data.

    \b
    Examples:
      kcor control cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor control people.csv --preset czech --enroll 2022-06 --out out \\
        --flat 2021-24 --mirror 3 --inject-factor 0.8 --inject-weeks 20:45
    """
    from ..inputs.dispatch import read
    from ..robustness.control import Choices, run_controls

    choices = Choices.parse(
        level=level,
        flat=flat,
        mirror=mirror,
        inject_factor=inject_factor,
        inject_weeks=inject_weeks,
    )
    _run_step(
        "control",
        inputs,
        choices.widen(settings),
        out,
        read,
        lambda table, _: run_controls(table, settings, choices),
        page=not no_report,
        verbose=verbose,
    )


@with_settings
def doses(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    no_report: NoReport = False,
    figures: Figures = None,
    verbose: Verbose = False,
) -> None:
    """Show mortality by the time since each dose, and crossover to later doses.

    It needs the records, with the dates of the doses.

    \b
    Examples:
      kcor doses people.csv --preset czech --enroll 2021-24 --out out
      kcor doses city.csv --enroll 2021-44 --by age --out out \\
        --column death=died --column dose1=first --column dose2=second
    """
    from ..inputs.dispatch import read_with_histories
    from ..robustness.doses import doses_of

    _run_step(
        "doses",
        inputs,
        settings,
        out,
        read_with_histories,
        doses_of,
        page=not no_report,
        verbose=verbose,
        figures=figures,
    )
