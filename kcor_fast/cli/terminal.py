"""What the commands show in the terminal: their documents, progress and warnings."""

import errno
import io
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..report.document import Document
from ..report.text import SPELL_OUT, document_lines, packed, wrapped
from ..runtime.progress import Advance

if TYPE_CHECKING:
    from ..cohorts.table import Provenance

Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", help="Print the whole report, without its figures.")
]

_MOST_NAMED_TABLES = 2


class _ClosablePipe(io.FileIO):
    """An output that discards what is written after the reading program has closed it."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second
                raise
            return len(data)


def ignore_output_errors() -> None:
    """Let a command finish if its output is closed (`| head`) or cannot encode a character."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            pipe = _ClosablePipe(stream.fileno(), "w", closefd=False)
            binary = stream.buffer if stream.isatty() else io.BufferedWriter(pipe)
            text = io.TextIOWrapper(binary, stream.encoding, SPELL_OUT, line_buffering=True)
            setattr(sys, name, text)


def show(document: Document, verbose: bool = False) -> None:
    _show_lines(["", *document_lines(document, verbose), ""])


def _show_lines(lines: Iterable[str]) -> None:
    print("".join(f"{line}\n" for line in lines), end="", flush=True)


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_wrapped(message: str) -> None:
    say("\n".join(wrapped(message, rest="  ")))


def show_written(folder: Path, names: list[str]) -> None:
    tables = [name for name in names if name.endswith(".csv")]
    if len(tables) > _MOST_NAMED_TABLES:
        names = [*(name for name in names if name not in tables), f"{len(tables)} CSV tables"]
    _show_lines(wrapped(f"Wrote to {folder}: {', '.join(names)}", rest="  "))


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Advance]:
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)


def show_rows(provenance: "Provenance") -> None:
    """Print the rows read, used and left out, and the warnings about the data on standard error."""
    from ..report.run.people import row_account

    counts = provenance.rows_read, provenance.rows_used, provenance.left_out
    account = packed(row_account(provenance.format, *counts), "; ")
    _show_lines([*account, *packed(provenance.notes, " ")])
    show_warnings(provenance.warnings)


def show_without_counts(provenance: "Provenance") -> None:
    """Print only the messages without numbers, since numbers could reveal small counts."""
    harmless = "|".join([*map(re.escape, provenance.inputs), r"\b\d{4}-\d\d\b"])

    def has_no_count(message: str) -> bool:
        return not re.search(r"\d", re.sub(harmless, "", message))

    for note in filter(has_no_count, provenance.notes):
        print(note)
    print("The numbers of rows could reveal small counts. Run without --min-count to see them.")
    show_warnings(filter(has_no_count, provenance.warnings))
    if not all(map(has_no_count, provenance.warnings)):
        say("Warning: some warnings hold counts. Run without --min-count to see them.")


def show_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say_wrapped(f"Warning: {warning}")
