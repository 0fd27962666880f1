"""`kcor windows`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...settings import Settings
from ..options import Inputs, with_settings
from ..printing import show_table, show_text

if TYPE_CHECKING:
    from ...analysis.quiet_windows.search import Windows

_ABOUT = (
    "From the deaths of all cohorts together, blind to exposure and to any result. Excess and "
    "drift are relative to the calm level; the bound adds their noise, and ranks the windows. A "
    "shock to one small cohort does not show here, so the checks of `kcor run` still apply."
)
_STYLES = {"weeks": "d", "deaths": ",.0f", "excess": "+.1%", "drift": "+.1%", "bound": ".1%"}


@with_settings
def windows(
    inputs: Inputs,
    settings: Settings,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Also write the tables here.")
    ] = None,
) -> None:
    """Rank candidate quiet windows, and assess any that you give.

    \b
    Examples:
      kcor windows people.csv --enroll 2021-24
      kcor windows cohorts.xlsx --wave 2021-41:2022-12 --quiet-window 2022-17:2022-24
    """
    from ...analysis.quiet_windows.search import windows as search
    from ...results.owners import WINDOWS
    from ..pipeline import read_show_save

    read_show_save(WINDOWS, inputs, settings, out, analyse=search, show=_show)


def _show(result: "Windows") -> None:
    from ...report.text.blocks import Row, Table, number_text

    def cells(row: dict[str, Any]) -> list[str]:
        numbers = (number_text(row[name], style) for name, style in _STYLES.items())
        return [str(row["rank"] or row["origin"]), row["window"], *numbers, row["assessment"]]

    header = ["rank", "window", *_STYLES, "assessment"]
    rows = [Row(cells(row), note=row["reasons"]) for row in result.summary.to_dicts()]
    show_table(Table(header, rows, range(2, 7)), _ABOUT)
    if result.proposed:
        print()
        show_text("To use the proposed windows, add:")
        print(" ".join(f"--quiet-window {each}" for each in result.proposed))
