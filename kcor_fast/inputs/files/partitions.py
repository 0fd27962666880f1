"""One table that is stored as a folder of Parquet files, as Spark, DuckDB and Arrow write it."""

import os
import re
from itertools import takewhile
from pathlib import Path, PurePath
from urllib.parse import unquote

import polars as pl

from ...core.errors import KcorError
from .dataframes import polars_errors
from .source_table import YAML_SUFFIXES, name_key

PARQUET_MAGIC = b"PAR1"

_PARTITION = re.compile(r"([^=]+)=(.*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# These formats keep superseded files beside the current ones, and a log that tells them apart.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def partition_values(path: PurePath) -> dict[str, str | None]:
    """The columns that the folders right above a file stand for, as in sex=F/part-0.parquet."""
    folders = takewhile(bool, map(_PARTITION.fullmatch, reversed(path.parent.parts)))
    return {
        unquote(each[1]): None if each[2] == _NO_VALUE else unquote(each[2])
        for each in reversed(list(filter(None, folders)))
    }


def with_partitions(frame: pl.LazyFrame, name: str, path: PurePath) -> pl.LazyFrame:
    """Adds the columns that the path names, unless the file holds them itself."""
    if not (values := partition_values(path)):
        return frame
    with polars_errors(name):
        stored = set(map(name_key, frame.collect_schema()))
    return frame.with_columns(
        pl.lit(value, pl.String).alias(column)
        for column, value in values.items()
        if name_key(column) not in stored
    )


def files_of_table(folder: Path) -> list[Path]:
    """The files of a folder that holds one Parquet table. Any other folder is refused."""
    for log, name in _LOGS.items():
        if (folder / log).exists():
            raise KcorError(
                f"{folder} is a {name} table, whose files may hold deleted or older rows. "
                "Export its current rows as plain Parquet."
            )
    files = _visible_files(folder)
    if not files or not all(map(_is_parquet, files)):
        raise KcorError(
            f"{folder} is a folder, and only a folder that holds nothing but Parquet files can be "
            f"read. Name its files, like '{folder / '*.csv'}'."
        )
    first = _column_names(files[0])
    if other := next((each for each in files[1:] if _column_names(each) != first), None):
        raise KcorError(
            f"{folder} holds more than one table: {files[0]} and {other} have different columns. "
            "Name the files of one table."
        )
    return files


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
        stored = pl.scan_parquet(path, glob=False, hive_partitioning=False).collect_schema()
    return set(map(name_key, [*stored, *partition_values(path.absolute())]))
