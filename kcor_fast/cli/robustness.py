"""`kcor windows`, `kcor sensitivity`, `kcor control` and `kcor doses`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..settings import Settings
from .options import Figures, Inputs, NoReport, OutFolder, with_settings
from .terminal import Verbose

if TYPE_CHECKING:
    from ..analysis.quiet_windows import Windows
    from ..robustness.doses import Doses

# `kcor windows`.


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
    from ..analysis.quiet_windows import windows as search
    from ..report.draw.files import save_charts
    from ..report.windows import document, weeks_chart
    from ..results.saving import WINDOWS
    from .pipeline import read_show_save

    def draw(folder: Path, result: "Windows") -> None:
        if figures:
            save_charts([weeks_chart(result)], folder, figures, jobs=1)

    if figures and out is None:
        raise typer.BadParameter("name a folder for the figure.", param_hint="--out")
    read_show_save(
        WINDOWS,
        inputs,
        settings,
        out,
        analyse=search,
        document=document,
        page=not no_report,
        extras=draw,
    )


# `kcor sensitivity`.


@with_settings
def sensitivity(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    no_report: NoReport = False,
    verbose: Verbose = False,
) -> None:
    """Run a sensitivity analysis, which changes one choice at a time.

    \b
    Examples:
      kcor sensitivity cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor sensitivity people.csv --preset czech --replicates 0 --out out
    """
    from ..inputs.dispatch import read_with_censoring
    from ..report.sensitivity import document
    from ..results.saving import SENSITIVITY
    from ..robustness.sensitivity import sensitivity as vary
    from .pipeline import read_show_save, refresh_run_page

    read_show_save(
        SENSITIVITY,
        inputs,
        settings,
        out,
        reader=read_with_censoring,
        analyse=vary,
        document=document,
        verbose=verbose,
        page=not no_report,
    )
    if not no_report:
        refresh_run_page(out, inputs)


# `kcor control`.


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
    from ..report.control import document
    from ..results.saving import CONTROL
    from ..robustness.control import Choices, run_controls
    from .pipeline import read_show_save, refresh_run_page

    choices = Choices.parse(
        level=level,
        flat=flat,
        mirror=mirror,
        inject_factor=inject_factor,
        inject_weeks=inject_weeks,
    )
    read_show_save(
        CONTROL,
        inputs,
        choices.widen(settings),
        out,
        analyse=lambda table, _: run_controls(table, settings, choices),
        document=document,
        verbose=verbose,
        page=not no_report,
    )
    if not no_report:
        refresh_run_page(out, inputs)


# `kcor doses`.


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
    from ..report.doses import charts, document
    from ..report.draw.files import save_charts
    from ..results.saving import DOSES
    from ..robustness.doses import doses_of
    from .pipeline import read_show_save, refresh_run_page

    def draw(folder: Path, result: "Doses") -> None:
        if figures:
            save_charts(charts(result), folder, figures, jobs=1)

    read_show_save(
        DOSES,
        inputs,
        settings,
        out,
        reader=read_with_histories,
        analyse=doses_of,
        document=document,
        verbose=verbose,
        page=not no_report,
        extras=draw,
    )
    if not no_report:
        refresh_run_page(out, inputs)
