"""One table that is stored as a folder of files, as Spark, DuckDB and Arrow write it."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product, takewhile
from pathlib import Path, PurePath
from urllib.parse import unquote

import polars as pl

from ...core.errors import KcorError
from ...runtime.progress import Advance
from .arrow import scan_parquet
from .dataframes import polars_errors
from .source_table import YAML_SUFFIXES, Piece, Request, RowBlock, SourceTable, name_key

PARQUET_MAGIC = b"PAR1"
# What Spark and Hadoop leave beside a table: unfinished parts, and marks of their progress.
_LEFTOVER = re.compile(r"_(?:temporary|SUCCESS|(?:common_)?metadata|(?:start|committ)ed_\d+)")
_PARTITION = re.compile(r"([^=]+)=(.*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# These formats keep superseded files beside the current ones, and a log that tells them apart.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def partition_values(path: PurePath) -> dict[str, str | None]:
    """The columns that the folders right above a file stand for, as in sex=F/part-0.parquet."""
    folders = takewhile(bool, map(_PARTITION.fullmatch, reversed(path.parent.parts)))
    return {
        unquote(each[1]): None if each[2] == _NO_VALUE else unquote(each[2])
        for each in reversed(list(filter(None, folders)))
    }


def span_partitions(paths: Iterable[PurePath]) -> bool:
    return len({tuple(partition_values(path).items()) for path in paths}) > 1


def warn_of_layouts(paths: Mapping[str, PurePath]) -> Iterator[str]:
    """A writer that splits a table by other columns leaves the earlier files in place."""
    layouts = {tuple(partition_values(path)): name for name, path in paths.items()}
    if len(layouts) > 1:
        one, other, *_ = (
            f"{x} by {' and '.join(keys) or 'nothing'}" for keys, x in layouts.items()
        )
        yield (
            f"The files are not partitioned alike: {one}, but {other}. If the table was written "
            "twice, everyone is counted twice. Then name the files of one layout."
        )


def is_leftover(path: PurePath) -> bool:
    return any(map(_LEFTOVER.fullmatch, path.parts))


def logs_above(files: Iterable[Path]) -> list[Path]:
    folders = sorted({folder for file in files for folder in file.resolve().parents})
    return [log for folder in folders for pattern in _LOGS for log in folder.glob(pattern)]


def refuse_logs(paths: Iterable[PurePath], archive: str = "") -> None:
    for path, (pattern, name) in product(paths, _LOGS.items()):
        if path.match(pattern):
            raise KcorError(
                f"{archive}{path} is the log of a table in {name}, whose files may have deleted or "
                "older rows. Export its current rows as plain Parquet, to another folder."
            )


def _not_stored(path: PurePath, header: Iterable[str]) -> dict[str, str | None]:
    stored = set(map(name_key, header))
    return {key: x for key, x in partition_values(path).items() if name_key(key) not in stored}


def with_partitions(frame: pl.LazyFrame, name: str, path: PurePath) -> pl.LazyFrame:
    """Adds the columns that the path names, unless the file holds them itself."""
    with polars_errors(name):
        values = _not_stored(path, frame.collect_schema())
    return frame.with_columns(pl.lit(x, pl.String).alias(column) for column, x in values.items())


class Partition(SourceTable):
    """A text file with the columns that its path names, after its own. So no row is empty."""

    def __init__(self, part: SourceTable, path: PurePath) -> None:
        values = _not_stored(path, part.header)
        super().__init__(part.name, [*part.header, *values], part.member)
        self.warnings, self.notes = part.warnings, part.notes
        self._part = part
        self._values = dict(enumerate(values.values(), len(part.header)))

    def pieces(self, request: Request, advance: Advance) -> Iterator[Piece]:
        stored = tuple(column for column in request.columns if column not in self._values)
        added = {str(i): pl.lit(self._values[i], pl.String) for i in request.columns[len(stored) :]}
        keeps = request.keep_empty_rows or bool(self._values)
        own = replace(request, columns=stored or (0,), keep_empty_rows=keeps)
        for piece in self._part.pieces(own, advance):
            yield self._with_columns(piece, added)

    def _with_columns(self, piece: Piece, added: dict[str, pl.Expr]) -> Piece:
        for block in piece:
            with self._counting:
                self.empty_rows = self._part.empty_rows
            # Adding a column decodes every cell, which is slow, so it is done only if need be.
            block.sheet = self
            yield RowBlock(self, block.cells.with_columns(**added), block.rows) if added else block

    def row_warnings(self, notes: Collection[int]) -> Iterator[str]:
        return self._part.row_warnings(notes)


def files_of_table(folder: Path) -> list[Path]:
    """The files of a folder that holds one table. Any other folder is refused."""
    refuse_logs(logs_above([folder / "*"]))
    files = _visible_files(folder)
    if files and all(map(_is_parquet, files)):
        first = _column_names(files[0])
        if other := next((each for each in files[1:] if _column_names(each) != first), None):
            raise KcorError(
                f"{folder} holds more than one table: {files[0]} and {other} have different "
                "columns. Name the files of one table."
            )
    elif not files or not all(_is_part(file.relative_to(folder)) for file in files):
        raise KcorError(
            f"{folder} is a folder, and only one that holds nothing but Parquet files, or "
            f"partitions like sex=F, can be read. Name its files, like '{folder / '*.csv'}'."
        )
    return files


def _is_part(path: PurePath) -> bool:
    return bool(partition_values(path) or re.match(r"part-\d", path.name))


def _visible_files(folder: Path) -> list[Path]:
    """The files, without those that start with _ or a dot, such as _SUCCESS."""

    def is_visible(name: str) -> bool:
        return not name.startswith((".", "_")) or "=" in name

    def stop(error: OSError) -> None:
        raise error

    files = []
    for parent, folders, names in os.walk(folder, onerror=stop, followlinks=True):
        folders[:] = filter(is_visible, folders)
        files += [Path(parent, x) for x in names if is_visible(x) and not x.endswith(YAML_SUFFIXES)]
    return sorted(files)


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def _column_names(path: Path) -> set[str]:
    with polars_errors(str(path)):
        stored = scan_parquet(path).collect_schema()
    return set(map(name_key, [*stored, *partition_values(path.absolute())]))
