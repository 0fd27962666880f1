"""`kcor report`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from .options import Jobs


class FigureKind(StrEnum):
    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


Xlsx = Annotated[bool, typer.Option("--xlsx", help="Also write results.xlsx.")]
Figures = Annotated[FigureKind | None, typer.Option(help="Also write each figure into figures/.")]


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that kcor run wrote.")],
    xlsx: Xlsx = False,
    figures: Figures = None,
    jobs: Jobs = None,
) -> None:
    """Draw report.html again from a result folder, without the registry.

    \b
    Examples:
      kcor report out
      kcor report out --xlsx --figures pdf
    """
    from ..report import FIGURES, PAGE, WORKBOOK, write_extras
    from ..result import Result
    from ..storage import staged_folder

    result = Result.load(folder)
    with staged_folder(folder) as scratch:
        write_extras(result, scratch, page=True, xlsx=xlsx, figures=figures, jobs=jobs)
    for name, written in ((PAGE, True), (WORKBOOK, xlsx), (FIGURES, figures)):
        if written:
            print(f"Wrote {folder / name}")
