"""`kcor windows`, `kcor sensitivity`, `kcor control` and `kcor doses`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..settings import Settings
from .options import Figures, Inputs, NoReport, OutFolder, with_settings
from .terminal import show_table, show_text

if TYPE_CHECKING:
    from ..analysis.quiet_windows import Windows
    from ..robustness.control import Controls
    from ..robustness.doses import Doses
    from ..robustness.sensitivity import Sensitivity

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
    from ..results.saving import WINDOWS
    from .pipeline import read_show_save

    def draw(folder: Path, result: "Windows") -> None:
        from ..report.windows import write_windows_extras

        write_windows_extras(folder, result, not no_report, figures)

    if figures and out is None:
        raise typer.BadParameter("name a folder for the figure.", param_hint="--out")
    read_show_save(WINDOWS, inputs, settings, out, analyse=search, show=_show_windows, extras=draw)


def _show_windows(result: "Windows") -> None:
    from ..report import windows as text

    show_table(text.window_table(result.summary), text.ABOUT)
    if result.proposed:
        print(f"\n{text.HOW_TO_USE}\n{text.window_flags(result.proposed)}")


# `kcor sensitivity`.


@with_settings
def sensitivity(
    inputs: Inputs, out: OutFolder, settings: Settings, no_report: NoReport = False
) -> None:
    """Run a sensitivity analysis, which changes one choice at a time.

    \b
    Examples:
      kcor sensitivity cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor sensitivity people.csv --preset czech --replicates 0 --out out
    """
    from ..inputs.dispatch import read_with_censoring
    from ..report.sensitivity import write_sensitivity_page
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
        show=_show_sensitivity,
        extras=None if no_report else write_sensitivity_page,
    )
    if not no_report:
        refresh_run_page(out, inputs)


def _show_sensitivity(result: "Sensitivity") -> None:
    from ..report import sensitivity as text
    from ..report.robustness import contrast_heading, headline, left_out_table, of_enrollment
    from ..results.result import table_of

    for each in result.run["enrollments"]:
        ranges, variants, thinning, acute = (
            headline(of_enrollment(table_of(result, name), each["enrollment"]))
            for name in ("ranges", "variants", "thinning", "acute")
        )
        show_table(text.range_table(ranges), f"{contrast_heading(ranges)}. {text.RANGES}")
        if len(result.run["enrollments"]) == 1:
            show_table(text.analysis_table(variants.filter(stratum=ranges["stratum"][-1])))
            show_table(text.thinning_table(thinning), text.THINNING)
            show_table(text.acute_table(acute), text.ACUTE)
            show_table(text.next_dose_table(variants), text.NEXT_DOSE)
    show_table(left_out_table(result.left_out))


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
) -> None:
    """Run negative and positive controls, and the mirror check, on your own data.

    \b
    Examples:
      kcor control cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor control people.csv --preset czech --enroll 2022-06 --out out \\
        --flat 2021-24 --mirror 3 --inject-factor 0.8 --inject-weeks 20:45
    """
    from ..report.control import write_control_page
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
        show=_show_control,
        extras=None if no_report else write_control_page,
    )
    if not no_report:
        refresh_run_page(out, inputs)


def _show_control(result: "Controls") -> None:
    from ..report import control as control_tables
    from ..report.control import ABOUT, OUTCOMES, control_table, tally
    from ..report.robustness import contrast_heading, headline, left_out_table
    from ..results.result import table_of

    for name, (title, about) in ABOUT.items():
        own = table_of(result, "summary").filter(control=name)
        if len(own):
            print(f"\n{title.upper()}")
            show_text(about)
        for rows in own.partition_by("enrollment"):
            # The age shift has many pairs, and its `all` mixes the exposure levels.
            shown = rows.filter(stratum=rows["stratum"][-1]) if name == "age shift" else rows
            show_table(control_table(headline(shown)), f"{contrast_heading(rows)}: {tally(rows)}")
    if len(others := control_tables.other_causes(result)):
        print(f"\n{control_tables.OTHER_CAUSES.upper()}")
        show_text(control_tables.ABOUT_OTHER_CAUSES)
    for rows in others.partition_by("enrollment"):
        show_table(control_tables.other_cause_table(rows), f"{contrast_heading(rows)}:")
    show_table(left_out_table(result.left_out))
    print()
    show_text(OUTCOMES)


# `kcor doses`.

# As many as fit the terminal's width and height.
_MOST_DOSES, _MOST_COHORTS = 4, 6


@with_settings
def doses(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    no_report: NoReport = False,
    figures: Figures = None,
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
    from ..results.saving import DOSES
    from ..robustness.doses import doses_of
    from .pipeline import read_show_save, refresh_run_page

    def draw(folder: Path, result: "Doses") -> None:
        from ..report.doses import write_doses_extras

        write_doses_extras(folder, result, not no_report, figures)

    read_show_save(
        DOSES,
        inputs,
        settings,
        out,
        reader=read_with_histories,
        analyse=doses_of,
        show=_show_doses,
        extras=draw if figures or not no_report else None,
    )
    if not no_report:
        refresh_run_page(out, inputs)


def _show_doses(result: "Doses") -> None:
    from ..cohorts.table import ALL
    from ..report import doses as text
    from ..report.robustness import of_enrollment

    settings, enrollments = result.run["settings"], result.run["enrollments"]
    every = result.spans.filter(stratum=ALL)
    spans = text.largest(every, "dose", "person_weeks", _MOST_DOSES)
    about = [text.about_since(settings), text.WHO_COUNTS, *text.omission(spans, every, "dose")]
    show_table(text.span_table(spans), " ".join(about))
    print()
    show_text(f"{text.how_to_read(settings['skip'])} {text.DASH}")

    first = enrollments[0]["enrollment"]
    every = of_enrollment(result.crossover, first).filter(stratum=ALL)
    crossover = text.largest(every, "cohort", "at_risk", _MOST_COHORTS)
    about = [text.CROSSOVER, *text.omission(crossover, every, "cohort")]
    if len(enrollments) > 1:
        about.append(f"This is enrollment {first}, the first of {len(enrollments)}.")
    show_table(text.crossover_table(crossover, dict(settings["level_names"])), " ".join(about))
