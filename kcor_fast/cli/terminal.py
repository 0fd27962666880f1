"""What the commands show in the terminal: tables, paragraphs, progress and warnings."""

import codecs
import errno
import io
import re
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from ..report.draw.lettering import printable
from ..runtime.progress import Advance

if TYPE_CHECKING:
    from ..cohorts.table import Provenance
    from ..report.document import Table

# A page's tables and paragraphs, as lines for the terminal.

WIDTH = 100
# The error handler for an output whose encoding lacks a character.
SPELL_OUT = "kcor-spell-out"

_SHORTEST_LABEL = 12
_INSIDE_AN_INTERVAL = re.compile(r"(?<=\d) (?=\[\d)|(?<=\d,) (?=[\d.]+\])")
_SIGNS = {"–": "-", "−": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "′": "'"}
_SIGNS |= dict.fromkeys("“”", '"')


def _ascii_form(character: str) -> str:
    """An ASCII form: θ becomes theta, and ň becomes n. Any other character is escaped."""
    if greek := re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, "")):
        return greek[1].capitalize() if character.isupper() else greek[1].lower()
    parts = unicodedata.normalize("NFKD", character)
    plain = "".join(_SIGNS.get(each, each) for each in parts if not unicodedata.combining(each))
    return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_ascii_form, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def _as_shown(text: str) -> str:
    """The text as the terminal will get it, so that its width can be measured."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, SPELL_OUT).decode(encoding)


def show_lines(lines: Iterable[str]) -> None:
    print("".join(f"{line}\n" for line in lines), end="", flush=True)


def show_text(text: str) -> None:
    show_lines(wrapped(text))


def show_table(table: "Table", about: str | None = None) -> None:
    """A table without rows prints nothing."""
    if table.rows:
        show_lines([*(["", *wrapped(about)] if about else []), "", *table_lines(table)])


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """Wrap text. `first` and `rest` are indents. A value and its interval stay on one line."""
    text, room = _INSIDE_AN_INTERVAL.sub("\0", _as_shown(text)), line_width()
    # textwrap counts characters, but some, such as Chinese ones, are two columns wide.
    for width in range(room, 0, -4):
        lines = textwrap.wrap(
            text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
        )
        lines = [line.replace("\0", " ") for line in lines]
        if widest(lines) <= room:
            break
    return lines


def packed(items: Iterable[str], separator: str) -> list[str]:
    """As many whole items on each line as fit."""
    lines: list[str] = []
    for item in items:
        if lines and cell_len(joined := lines[-1] + separator + _as_shown(item)) <= line_width():
            lines[-1] = joined
        else:
            lines += wrapped(item, rest="  ")
    return lines


def widest(lines: Iterable[str]) -> int:
    return max(map(cell_len, lines), default=0)


def table_lines(table: "Table") -> list[str]:
    """In a table that is too wide, long labels are shortened as long as they stay distinct."""
    rows = [list(map(_as_shown, cells)) for cells in (table.header, *(x.cells for x in table.rows))]
    widths = [widest(column) for column in zip(*rows, strict=True)]
    labels = {x: {cells[x] for cells in rows} for x in range(min(table.numeric, default=0))}
    while labels and sum(widths) + 2 * (len(widths) - 1) > WIDTH:
        longest = max(labels, key=widths.__getitem__)
        if widths[longest] > _SHORTEST_LABEL and _stay_distinct(
            labels[longest], widths[longest] - 1
        ):
            widths[longest] -= 1
        else:
            del labels[longest]
    lines = []
    for cells, note in zip(rows, [None, *(row.note for row in table.rows)], strict=True):
        padded = (
            _padded(cell, width, index in table.numeric)
            for index, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        lines += ["  ".join(padded).rstrip(), *wrapped(note or "", "    ", "    ")]
    return lines


def shortened(text: str, width: int) -> str:
    if cell_len(text) > width:
        text = text.replace(" : ", ":")
    kept, shown = min(len(text), width) // 2, text
    while cell_len(shown) > width:
        shown, kept = f"{text[:kept]}…{text[len(text) - kept :]}", kept - 1
    return shown


def _stay_distinct(labels: set[str], width: int) -> bool:
    return len({shortened(label, width) for label in labels}) == len(labels)


def _padded(text: str, width: int, on_the_left: bool) -> str:
    text = shortened(text, width)
    padding = " " * (width - cell_len(text))
    return padding + text if on_the_left else text + padding


def line_width() -> int:
    """The terminal's width, within limits. Output to a file or a pipe has a fixed width."""
    columns = shutil.get_terminal_size((WIDTH, 24)).columns if sys.stdout.isatty() else WIDTH
    return min(max(columns, 60), WIDTH)


# What the commands show while they work: progress and warnings, on standard error.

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


# Printing how many of the input's rows were used or left out, and the warnings.


def show_rows(provenance: "Provenance") -> None:
    """Print the rows read, used and left out, and the warnings about the data on standard error."""
    from ..report.run.people import row_account

    counts = provenance.rows_read, provenance.rows_used, provenance.left_out
    show_lines(account_lines(row_account(provenance.format, *counts), provenance.notes))
    show_warnings(provenance.warnings)


def account_lines(account: Sequence[str], notes: Sequence[str]) -> list[str]:
    return [*packed(account, "; "), *packed(notes, " ")]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [line for warning in warnings for line in wrapped(f"Warning: {warning}", rest="  ")]


def show_warnings(warnings: Iterable[str]) -> None:
    for line in warning_lines(warnings):
        say(line)
