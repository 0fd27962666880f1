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
    """Draw report.html again from a result folder, without the registry.

    \b
    Examples:
      kcor report out
      kcor report out --xlsx --figures pdf
    """
    from ...report import write_extras
    from ...results.result import Result
    from ...results.saving import staged_folder

    result = Result.load(folder)
    with staged_folder(folder) as scratch:
        write_extras(result, scratch, page=True, xlsx=xlsx, figures=figures, jobs=jobs)
        written = sorted(path.name for path in scratch.iterdir())
    show_written(folder, written)
