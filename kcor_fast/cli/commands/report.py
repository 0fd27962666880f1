"""`kcor report`."""

from pathlib import Path
from typing import Annotated

import typer

from ..options import Figures, Jobs, Xlsx
from ..terminal import show_written


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that kcor run wrote.")],
    xlsx: Xlsx = False,
    figures: Figures = None,
    jobs: Jobs = None,
) -> None:
    """Write report.html again from a result folder, without the registry.

    \b
    Examples:
      kcor report out
      kcor report out --xlsx --figures pdf
    """
    from ...report import FIGURES, write_extras
    from ...results.owners import run_output
    from ...results.result import Result
    from ...results.saving import saving

    def still_current(name: str) -> bool:
        return not (figures and name.startswith(f"{FIGURES}/"))

    with saving(folder, run_output(folder), (), still_current) as staged:
        result = Result.load(folder)
        write_extras(
            result, staged.path, folder=folder, page=True, xlsx=xlsx, figures=figures, jobs=jobs
        )
    show_written(folder, staged.written)
