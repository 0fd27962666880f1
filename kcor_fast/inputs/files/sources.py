"""From what the user names (paths, globs, frames) to the sheets in it."""

import glob
import os
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import polars as pl

from ...core.errors import KcorError
from ...settings import Settings
from .archives import Member, file_errors, open_zipped
from .dataframes import FrameTable, PandasTable, is_pandas
from .delimited import TextTable
from .source_table import SourceTable

_MAGIC_BYTES = 8
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat"}


class Source(NamedTuple):
    name: str
    content: Any  # a Path, or a polars or pandas frame


def list_sources(given: Any) -> list[Source]:
    """Each file once, and each frame, in the order given."""
    items = list(given) if isinstance(given, list | tuple | Iterator) else [given]
    sources: dict[object, Source] = {}
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike):
            for path in _expand(Path(item).expanduser()):
                sources.setdefault(path.resolve(), Source(str(path), path))
        elif isinstance(item, pl.DataFrame | pl.LazyFrame) or is_pandas(item):
            sources[number] = Source(f"data frame {number}" if items[1:] else "data frame", item)
        else:
            raise KcorError(
                f"Cannot read a {type(item).__name__}. "
                "Give a path, a glob, a polars or pandas frame, or a list of them."
            )
    if not sources:
        raise KcorError("There is no input. Name at least one file.")
    return list(sources.values())


def _expand(path: Path) -> list[Path]:
    with file_errors(str(path)):
        if path.is_file():
            return [path]
        if path.is_dir():
            raise KcorError(f"{path} is a folder. Name its files, like '{path / '*.csv'}'.")
        if path.exists():
            raise KcorError(f"{path} is a pipe or a device. Save its content as a file.")
        matches = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
        files = [match for match in matches if match.is_file()]
    if not files:
        raise KcorError(f"{path}: no such file. Check the path.")
    return files


def joined_sources(settings: Settings) -> list[Source]:
    return list_sources(settings.join) if settings.join else []


def joined_tables(
    known: Collection[str], settings: Settings, notes: list[str]
) -> list[SourceTable]:
    """The tables of the setting `join`. `notes` is told which parts of a file are passed over."""
    sources = joined_sources(settings)
    return [sheet for source in sources for sheet in sheets_in(source, known, settings)]


def sheets_in(source: Source, known: Collection[str], settings: Settings) -> Iterator[SourceTable]:
    """`known` holds the keys of the column names that mark a row as the header."""
    name, content = source
    if isinstance(content, pl.DataFrame | pl.LazyFrame):
        yield FrameTable(name, content, None)
    elif not isinstance(content, Path):
        yield PandasTable(name, content)
    else:
        with file_errors(name), content.open("rb") as file:
            magic = file.read(_MAGIC_BYTES)
        if magic.startswith(b"PAR1"):
            scan = pl.scan_parquet(content, glob=False, hive_partitioning=False)
            yield FrameTable(name, scan, content)
        elif magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from _sheets_in_zip(content, known, settings)
        elif magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise KcorError(f"{name} is an old or a locked workbook. Save it as plain xlsx.")
        else:
            yield TextTable(Member(content, magic), known, settings)


def _sheets_in_zip(path: Path, known: Collection[str], settings: Settings) -> Iterator[SourceTable]:
    members = []
    with file_errors(str(path)), zipfile.ZipFile(path) as archive:
        is_workbook = "xl/workbook.xml" in archive.namelist()
        for name in [] if is_workbook else sorted(filter(_is_table, archive.namelist())):
            with open_zipped(archive, name, str(path)) as file:
                members.append(Member(path, file.read(_MAGIC_BYTES), name))
    if is_workbook:
        from .workbooks import worksheets

        yield from worksheets(path, known)
    elif not members:
        raise KcorError(f"{path} holds no CSV or TSV file. Unpack it, or save it as xlsx.")
    for member in members:
        yield TextTable(member, known, settings)


def _is_table(name: str) -> bool:
    path = PurePosixPath(name.lower())
    return not path.name.startswith(".") and bool(_TABLE_SUFFIXES.intersection(path.suffixes))
