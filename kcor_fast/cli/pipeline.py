"""Read, analyse, show and save: the path of every command that analyses one registry."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

from ..cohorts.table import CohortTable
from ..core.errors import KcorError
from ..inputs.dispatch import read
from ..report import PAGE, write_extras
from ..report.document import Document
from ..report.page import write_page
from ..results.result import Result, StoredTables, write_tables
from ..results.saving import RUN, Output, files_read, run_output, saving
from ..settings import Settings
from .terminal import say, show, show_rows, show_warnings, show_written

_Result = TypeVar("_Result", bound=StoredTables)


def read_show_save(
    output: Output,
    inputs: Sequence[str],
    settings: Settings,
    out: Path | None,
    *,
    analyse: Callable[[CohortTable, Settings], _Result],
    document: Callable[[_Result], Document],
    verbose: bool = False,
    page: bool = False,
    extras: Callable[[Path, _Result], None] | None = None,
    reader: Callable[[Any, Settings], CohortTable] = read,
) -> None:
    """Read, analyse, show and, if `out` is given, save.

    `page` writes the document as COMMAND.html, and `extras` writes any further files.
    """
    with saving(out, output, files_read(inputs, settings)) if out else nullcontext() as staged:
        table = reader(inputs, settings)
        show_rows(table.provenance)
        result = analyse(table, settings)
        show_warnings(result.run["warnings"][len(table.provenance.warnings) :])
        show(document(result), verbose)
        if staged:
            write_tables(result, staged.path)
            if page:
                write_page(staged.path / f"{output.command}.html", document(result))
            if extras:
                extras(staged.path, result)
    if staged:
        show_written(staged.folder, staged.written)


def refresh_run_page(folder: Path, inputs: Sequence[str]) -> None:
    """Write a run's page again, so that it includes the results that are new beside it."""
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
