"""Read, analyse, show and save: the path of every command that analyses one registry."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

from ..cohorts.table import CohortTable
from ..inputs import read
from ..results.owners import Output
from ..results.result import StoredTables, write_tables
from ..results.saving import files_read, saving
from ..settings import Settings
from .accounting import show_rows
from .printing import show_later_warnings
from .terminal import show_written

_Result = TypeVar("_Result", bound=StoredTables)


def read_show_save(
    output: Output,
    inputs: Sequence[str],
    settings: Settings,
    out: Path | None,
    *,
    analyse: Callable[[CohortTable, Settings], _Result],
    show: Callable[[_Result], None],
    extras: Callable[[Path, _Result], None] | None = None,
    reader: Callable[[Any, Settings], CohortTable] = read,
) -> None:
    """`extras` writes pages and the like beside the tables. Without `out`, nothing is saved."""
    with saving(out, output, files_read(inputs, settings)) if out else nullcontext() as staged:
        table = reader(inputs, settings)
        show_rows(table.provenance)
        result = analyse(table, settings)
        show_later_warnings(result, table.provenance)
        show(result)
        if staged:
            write_tables(result, staged.path)
            if extras:
                extras(staged.path, result)
    if staged:
        show_written(staged.folder, staged.written)
