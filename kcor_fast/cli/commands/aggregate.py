"""`kcor aggregate`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...settings import Settings
from ..accounting import show_rows
from ..options import Inputs, with_settings

if TYPE_CHECKING:
    from ...inputs.export.aggregation import LevelTotal


class Layout(StrEnum):
    COUNTS = "counts"
    OUTCOMES = "outcomes"
    HAZARDS = "hazards"


@with_settings
def aggregate(
    inputs: Inputs,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file.")],
    settings: Settings,
    layout: Annotated[
        Layout, typer.Option(help="A KCOR_CMR table, an outcome summary or a hazard summary.")
    ] = Layout.COUNTS,
) -> None:
    """Write a registry's weekly cohort counts, which `kcor run` reads back.

    \b
    Examples:
      kcor aggregate people.csv --preset czech --out counts.xlsx
      kcor aggregate 'in/*.csv' --enroll 2021-24 --layout outcomes --out sum.csv
      kcor aggregate city.csv --enroll 2021-44 --by age --out counts.csv \\
        --column death=died --column dose1=first --column dose2=second
    """
    from ...inputs.export.aggregation import aggregate_to_file, level_totals

    table = aggregate_to_file(inputs, out, layout.value, settings)
    show_rows(table.provenance)
    _show_totals(level_totals(table))
    print(f"\nWrote {out}")


def _show_totals(totals: "list[LevelTotal]") -> None:
    line = "{:<10}  {:>5}  {:>13}  {:>11}  {:>11}".format
    if totals:
        later = "" if totals[0].later_dosed is None else "later dosed"
        print("\n" + line("enrollment", "level", "people", "deaths", later).rstrip())
    for enrollment, level, people, deaths, later_dosed in totals:
        share = "" if later_dosed is None else f"{later_dosed / people:.1%}"
        print(
            line(enrollment or "undated", level, f"{people:,.0f}", f"{deaths:,.0f}", share).rstrip()
        )
