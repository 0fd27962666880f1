"""The finished blocks of a sweep, kept on disk so that it can resume and grow.

Format 4: `checkpoints/cell-DIGEST/FIRST-LAST.parquet` holds those repetitions of a cell, in one or
more blocks. The digest is that of the cell's scenario, settings and seed, and so of no grid.
Format 1: `checkpoints/DIGEST/CELL-BLOCK.parquet` holds one block, and the digest is the grid's.
Later releases must still read both, and draw the same blocks.
"""

import json
import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ..core import __version__
from ..core.errors import KcorError
from ..results.folder import FORMAT_VERSION
from ..results.saving import SWEEP, Staged
from .grid import Grid, digest

# Part of the format: blocks of another size would hold other data.
BLOCK_REPETITIONS = 128

_FIRST_FORMAT = 1

Schema = tuple[tuple[str, pl.DataType], ...]


class Span(NamedTuple):
    """Repetitions of a cell, from the start of a block. `stop` is not among them."""

    cell: int
    first: int
    stop: int


class _File(NamedTuple):
    first: int
    stop: int
    path: Path
    schema: Schema = ()


class Checkpoints:
    def __init__(self, staged: Staged, grid: Grid) -> None:
        self._staged, self._repetitions = staged, grid.repetitions
        self._folders = _folders_of(grid)
        self._files: dict[str, list[_File]] = {name: [] for name in self._folders}
        self._schemas: dict[Schema, Schema] = {}
        self._record: dict[str, Any] = {"format": FORMAT_VERSION, "version": __version__}
        self._record["grid"] = json.loads(json.dumps(asdict(grid)))
        if (staged.folder / SWEEP.record).exists():
            self._continue_record(staged.folder / SWEEP.record)
        for name, file in self._found():
            if name in self._files and file.first < grid.repetitions:
                # A damaged file is computed again.
                with suppress(OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
                    if len(rows := _read(file.path)) == file.stop - file.first:
                        self._add(name, file, tuple(rows.schema.items()))

    def missing(self) -> list[Span]:
        cells = range(len(self._folders))
        return [span for cell in cells for span, file in self._cover(cell) if file is None]

    def schemas(self, cell: int) -> list[Schema]:
        return [file.schema for _, file in self._cover(cell) if file]

    def rows(self, cell: int) -> Iterator[pl.DataFrame]:
        """The finished repetitions in their order, one file at a time."""
        for span, file in self._cover(cell):
            if file:
                yield _read(file.path)[span.first - file.first : span.stop - file.first]

    def inbox(self) -> Path:
        """A new folder on the same disk, which is removed when the command ends."""
        return Path(tempfile.mkdtemp(dir=self._staged.path.parent)).absolute()

    def save(self, span: Span, schema: Schema, parquet: bytes | Path) -> None:
        if not (self._staged.folder / SWEEP.record).exists():
            with self._staged.checkpoint(SWEEP.record) as path:
                self.write_record(path)
        name = f"checkpoints/{self._folders[span.cell]}/{span.first}-{span.stop - 1}.parquet"
        with self._staged.checkpoint(name) as path:
            if isinstance(parquet, Path):
                parquet.replace(path)
            else:
                path.write_bytes(parquet)
        file = _File(span.first, span.stop, self._staged.folder / name)
        self._add(self._folders[span.cell], file, schema)

    def write_record(self, path: Path) -> None:
        path.write_text(json.dumps(self._record, indent=2) + "\n", encoding="utf-8")

    def _add(self, folder: str, file: _File, schema: Schema) -> None:
        shared = self._schemas.setdefault(schema, schema)  # a copy for each file would add up
        self._files[folder].append(file._replace(schema=shared))

    def _cover(self, cell: int) -> Iterator[tuple[Span, _File | None]]:
        """All of a cell's repetitions, with the files that hold them."""
        done, end = 0, self._repetitions
        for file in sorted(self._files[self._folders[cell]]):
            # A short block is no part of a longer one: its data sets are drawn differently.
            whole = min(file.stop, end) // BLOCK_REPETITIONS * BLOCK_REPETITIONS
            first, stop = max(file.first, done), end if file.stop == end else whole
            if first < stop:
                if done < first:
                    yield Span(cell, done, first), None
                yield Span(cell, first, done := stop), file
        if done < end:
            yield Span(cell, done, end), None

    def _found(self) -> Iterator[tuple[str, _File]]:
        """Every file on disk, with the folder that its cell has in this format."""
        older = Grid(**given) if (given := self._record.get("format_1_grid")) else None
        older_name, older_cells = (digest(given), _folders_of(older)) if older else (None, [])
        for path in self._staged.folder.glob("checkpoints/*/*.parquet"):
            if not (match := re.fullmatch(r"(\d+)-(\d+)", path.stem)):
                continue
            one, other = map(int, match.groups())
            if path.parent.name != older_name:
                yield path.parent.name, _File(one, other + 1, path)
            elif older and one < len(older_cells):
                first = other * BLOCK_REPETITIONS
                stop = min(first + BLOCK_REPETITIONS, older.repetitions)
                yield older_cells[one], _File(first, stop, path)

    def _continue_record(self, path: Path) -> None:
        try:
            found = json.loads(path.read_bytes())
            is_newer, version = found["format"] > FORMAT_VERSION, found["version"]
            folders = [] if is_newer else _folders_of(Grid(**found["grid"]))
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise KcorError(
                f"{path} is not the record of a sweep. Remove it, or choose another --out."
            ) from error
        if is_newer:
            raise KcorError(
                f"{path} was written by the later release {version}. "
                "Upgrade kcor-fast, or choose another --out."
            )
        self._record["version"] = version
        if older := found.get("grid" if found["format"] == _FIRST_FORMAT else "format_1_grid"):
            self._record["format_1_grid"] = older
        if self._files.keys().isdisjoint([*folders, *(name for name, _ in self._found())]):
            changed = (x for x, value in self._record["grid"].items() if found["grid"][x] != value)
            raise KcorError(
                f"{path.parent} holds a sweep of another grid, which differs in "
                f"{' and '.join(changed)}, and shares no cell with this one. Choose another --out, "
                "or remove that folder."
            )
        if version != __version__:
            logging.getLogger(__name__).warning(
                "This sweep was started by kcor-fast %s; the rest runs on %s.", version, __version__
            )


def _folders_of(grid: Grid) -> list[str]:
    return [f"cell-{digest([*cell, grid.seed])}" for cell in grid.cells()]


def _read(path: Path) -> pl.DataFrame:
    return pl.read_parquet(path, glob=False)
