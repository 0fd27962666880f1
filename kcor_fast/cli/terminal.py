"""What the commands show while they work: progress and warnings, on standard error."""

import errno
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..runtime.progress import Advance
from .printing import SPELL_OUT, show_lines, wrapped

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


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_wrapped(message: str) -> None:
    say("\n".join(wrapped(message, rest="  ")))


def show_written(folder: Path, names: list[str]) -> None:
    tables = [name for name in names if name.endswith(".csv")]
    if len(tables) > _MOST_NAMED_TABLES:
        names = [*(name for name in names if name not in tables), f"{len(tables)} CSV tables"]
    show_lines(wrapped(f"Wrote to {folder}: {', '.join(names)}", rest="  "))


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
