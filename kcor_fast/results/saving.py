"""Writing results: whole or not at all, and with labels that spreadsheets will not run."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from ..core.errors import KcorError
from ..runtime import interrupts

# Text that a spreadsheet would run, after any apostrophes of its own. Plain numbers are safe.
_FORMULA = r"^'*[=+\-@\t\r]"
_NUMBER = r"^'*[+-]\d+(\.\d+)?$"
_SLICE_ROWS = 250_000


@contextmanager
def staged_folder(folder: Path) -> Iterator[Path]:
    """Give a scratch folder whose files move into `folder` together if the block succeeds.

    Other files in `folder` stay. On any failure the folder is left as it was.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".kcor-partial-", dir=folder))
        (scratch / "new").mkdir()
        yield scratch / "new"
        with interrupts.deferred():
            _move_in(scratch / "new", folder, scratch / "old")
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror or error
        raise KcorError(
            f"{folder}: cannot write there ({cause}). Choose another place with --out."
        ) from error
    finally:
        with interrupts.deferred():
            if scratch:
                shutil.rmtree(scratch, ignore_errors=True)
            for path in created:
                with suppress(OSError):  # it holds results
                    path.rmdir()


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Give a scratch path, with the same name, that replaces `path` if the block succeeds."""
    with staged_folder(path.parent) as scratch:
        yield scratch / path.name


def spare_inputs(inputs: Iterable[str], scratch: Path, folder: Path) -> None:
    """Refuse if a staged file would replace one of the inputs."""
    targets = {(folder / path.name).resolve() for path in scratch.iterdir()}
    for name in inputs:
        if Path(name).resolve() in targets:
            raise KcorError(f"A result would replace the input {name}. Choose another --out.")


def _move_in(new: Path, folder: Path, old: Path) -> None:
    names = sorted(path.relative_to(new) for path in new.rglob("*") if path.is_file())
    moves = []
    for name in names:
        target = folder / name
        if target.is_dir():
            raise KcorError(f"{target} is a folder. Move it away, or choose another --out.")
        if target.exists():
            moves.append((target, old / name))
        moves.append((new / name, target))
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.replace(source)
        raise


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """Write a table with NaN as empty, and an apostrophe before text that looks like a formula."""
    # In slices, so that memory stays flat and Ctrl-C gets a turn.
    with path.open("wb") as file:
        for start in range(0, max(len(frame), 1), _SLICE_ROWS):
            _protected(frame.slice(start, _SLICE_ROWS)).write_csv(file, include_header=not start)


def _protected(frame: pl.DataFrame) -> pl.DataFrame:
    changed = []
    for name, dtype in frame.schema.items():
        if dtype.is_float():
            changed.append(pl.col(name).fill_nan(None))
        elif dtype in (pl.String, pl.Categorical):
            text = pl.col(name).cast(pl.String)
            if frame[name].unique().cast(pl.String).str.contains(_FORMULA).any():
                changed.append(pl.when(_runs(text)).then("'" + text).otherwise(text).alias(name))
    return frame.with_columns(changed)


def unprotect(text: pl.Expr) -> pl.Expr:
    """Undo what `write_csv` did to a text column."""
    return pl.when(_runs(text)).then(text.str.strip_prefix("'")).otherwise(text)


def _runs(text: pl.Expr) -> pl.Expr:
    return text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
