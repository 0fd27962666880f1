"""`kcor combine`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..accounting import show_warnings
from ..options import OutFolder
from ..printing import show_table, show_text
from ..terminal import say, show_written

if TYPE_CHECKING:
    from ...results.combination import Combination

_MOST_ROWS, _MOST_WARNINGS = 60, 10


def combine(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FOLDER...", help="Folders that kcor run wrote.")
    ],
    out: OutFolder,
) -> None:
    """Combine the results of separate registries in a random-effects meta-analysis.

    \b
    Example:
      kcor combine north south east --out together
    """
    from ...registries.combine import combine_folders

    show_combination(combine_folders(folders, out), out)


def show_combination(combination: "Combination", out: Path) -> None:
    from ...report.text import combined_tables as text
    from ...results.owners import COMBINE

    warnings = [
        f"{each.name}: {x}" for each in combination.registries for x in each.run["warnings"]
    ]
    show_warnings(warnings[:_MOST_WARNINGS])
    if len(warnings) > _MOST_WARNINGS:
        say(f"combined.html has all {len(warnings):,} warnings.")
    rows = text.headline(combination.combined).head(_MOST_ROWS)
    about = f"{text.heading(combination)}. combined.csv has {len(combination.combined):,} rows."
    show_table(text.combined_table(rows, combination.confidence), about)
    print()
    show_text(f"{text.SCOPES} {text.CAUTION}")
    show_written(out, [*COMBINE.always, COMBINE.record, *COMBINE.sometimes])
