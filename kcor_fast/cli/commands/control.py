"""`kcor control`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ...settings import Settings
from ..options import Inputs, NoReport, OutFolder, with_settings
from ..printing import show_table, show_text

if TYPE_CHECKING:
    from ...robustness.control import Controls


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
    from ...report.pages.control_page import write_control_page
    from ...results.owners import CONTROL
    from ...robustness.control import Choices, run_controls
    from ..pipeline import read_show_save, refresh_run_page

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
        show=_show,
        extras=None if no_report else write_control_page,
    )
    if not no_report:
        refresh_run_page(out, inputs)


def _show(result: "Controls") -> None:
    from ...report.text import control_tables
    from ...report.text.control_tables import ABOUT, OUTCOMES, control_table, tally
    from ...report.text.robustness_parts import (
        contrast_heading,
        headline,
        left_out_table,
    )
    from ...results.result import table_of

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
