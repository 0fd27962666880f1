"""Finding the tables in what the user gives: paths, globs, folders and data frames."""

import filecmp
import glob
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import polars as pl

from ...core.errors import KcorError
from ...settings import Settings
from . import partitions
from .archives import Member, file_errors
from .contents import Contents, members_to_read, named_as_copies
from .dataframes import ArrowStream, FrameTable, PandasTable, is_pandas, polars_errors, scan_parquet
from .delimited import FORMATS, TextTable
from .partitions import PARQUET_MAGIC, partition_values
from .source_table import SourceTable
from .stat_files import StatTable, package_of

_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "is an old xls workbook, or has a password. Save it as plain xlsx",
    rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "is an ods workbook. Save it as xlsx",
    rb"(\xef\xbb\xbf)?version https://(git-lfs|hawser)": (
        "is a Git LFS pointer, not the data. Fetch the file with `git lfs pull`"
    ),
    rb"\*\*COMPRESSED\*\*": "was written by SAS's PROC CPORT. Export it as sas7bdat or XPORT",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": (
        "is a web page, not a table. Download the file itself, or save the table as CSV"
    ),
}
_COMPARED_FIRST = 1 << 12


class Source(NamedTuple):
    name: str
    content: Any  # a Path, or a polars or pandas frame
    warnings: tuple[str, ...] = ()
    is_partition: bool = False  # whether it came in a folder, or with files of other partitions


def list_sources(given: Any, is_one_table: bool = True) -> list[Source]:
    """The files and frames in the order given, without repeated files or identical copies."""
    items = list(given) if isinstance(given, list | tuple | Iterator) else [given]
    if not items:
        raise KcorError("There is no input. Name at least one file.")
    paths = [Path(x).expanduser() if isinstance(x, str | os.PathLike) else None for x in items]
    # A shell that expands people/* names these too.
    leftovers = [path for path in paths if path and partitions.is_leftover(path)]
    leftovers = leftovers if len(leftovers) < len(items) else []
    doubts = [f"{path} is skipped: Spark or Hadoop left it behind." for path in leftovers]
    sources: dict[object, Source] = {}
    for number, (item, path) in enumerate(zip(items, paths, strict=True), 1):
        if path is None and (isinstance(item, pl.DataFrame | pl.LazyFrame) or is_pandas(item)):
            sources[number] = Source(f"data frame {number}" if items[1:] else "data frame", item)
        elif path is None:
            raise KcorError(
                f"Cannot read a {type(item).__name__}. "
                "Give a path, a glob, a polars or pandas frame, or a list of them."
            )
        elif path not in leftovers:
            found = _expand(path)
            partitions.refuse_logs(
                partitions.logs_above(x for x in found if x.suffix == ".parquet")
            )
            doubts += () if is_one_table else partitions.warn_of_layouts({str(x): x for x in found})
            for file in found:
                sources.setdefault(file.resolve(), Source(str(file), file))
    files = {name: x.absolute() for name, x, *_ in sources.values() if isinstance(x, Path)}
    originals = _originals(files) if len(files) > 1 else {}
    kept = {name: path for name, path in files.items() if name not in originals}
    doubts += _warn_of_copies(kept, originals)
    doubts += partitions.warn_of_layouts(kept) if is_one_table else ()
    is_partition = partitions.span_partitions(files.values()) or any(
        x and x.is_dir() for x in paths
    )
    first, *others = (
        x._replace(is_partition=is_partition) for x in sources.values() if x.name not in originals
    )
    return [first._replace(warnings=tuple(doubts)), *others]


def _warn_of_copies(kept: Collection[str], originals: dict[str, str]) -> Iterator[str]:
    for name, original in originals.items():
        if not _has_no_rows(Path(name)):
            yield f"{name} is skipped: it has the same content as {original}."
    for name, reason in named_as_copies(kept).items():
        yield f"{name} is counted, although {reason}. If it repeats the same people, leave it out."


def _originals(files: dict[str, Path]) -> dict[str, str]:
    """For each file that repeats another, the name of that one. The shortest name is kept."""
    alike: dict[object, list[str]] = defaultdict(list)
    originals = {}
    for name, path in sorted(files.items(), key=lambda file: len(file[0])):
        with file_errors(name), path.open("rb") as file:
            # The same bytes in two partitions, such as dose=1 and dose=2, are different rows.
            partition = tuple(partition_values(path).items())
            earlier = alike[path.stat().st_size, hash(file.read(_COMPARED_FIRST)), partition]
            if original := next((x for x in earlier if filecmp.cmp(x, path, shallow=False)), None):
                originals[name] = original
            else:
                earlier.append(name)
    return originals


def _has_no_rows(path: Path) -> bool:
    """Whether a file is an empty part of a table. Empty parts are identical, but not copies."""
    member = Member(path)
    if member.magic.startswith(PARQUET_MAGIC):
        with polars_errors(member.name):
            return scan_parquet(member).select(pl.len()).collect().item() == 0
    with member.open() as (stream, _):
        start = stream.read(_COMPARED_FIRST)
    return len(start) < _COMPARED_FIRST and b"\0" not in start and not start.splitlines()[1:]


def _expand(path: Path) -> list[Path]:
    with file_errors(str(path)):
        if path.is_file():
            return [path]
        if path.is_dir():
            return partitions.files_of_table(path)
        if path.exists():
            raise KcorError(f"{path} is a pipe or a device. Save its content as a file.")
        matches = [*map(Path, sorted(glob.glob(str(path), recursive=True)))]  # noqa: PTH207
        if not partitions.is_leftover(path):
            matches = [match for match in matches if not partitions.is_leftover(match)]
        files = [match for match in matches if match.is_file()]
        files = files or [x for each in filter(Path.is_dir, matches) for x in _expand(each)]
    if not files:
        raise KcorError(f"{path}: no such file. Check the path.")
    return files


def joined_sources(settings: Settings) -> list[Source]:
    return list_sources(settings.join, is_one_table=False) if settings.join else []


def joined_tables(
    known: Collection[str], settings: Settings, notes: list[str]
) -> list[SourceTable]:
    """The tables of the setting `join`. Notes on which parts were read are added to `notes`."""
    tables = []
    for source in joined_sources(settings):
        # The setting `sheet` may be meant for the main input alone.
        for wanted in dict.fromkeys([settings.sheet, ()]):
            contents = Contents(source.name, wanted)
            if found := list(sheets_in(source, known, settings, contents)):
                break
        else:
            raise nothing_to_read(contents)
        for sheet in found:
            contents.add(sheet.name)
        found[0].warnings += contents.warnings
        notes += contents.notes
        tables += found
    return tables


def nothing_to_read(contents: Contents) -> KcorError:
    remedy = f"Give {FORMATS}."
    if contents.wanted or contents.warnings:
        remedy = "Choose among them with --sheet."
    skipped = f" Skipped {contents.skipped_text}." if contents.skipped else ""
    return KcorError(f"{contents.name} holds no table to read.{skipped} {remedy}")


def sheets_in(
    source: Source, known: Collection[str], settings: Settings, contents: Contents
) -> Iterator[SourceTable]:
    """`known` holds the keys of the column names that mark a row as the header."""
    name, content, warnings, is_partition = source
    contents.warnings += warnings
    if isinstance(content, pl.DataFrame | pl.LazyFrame):
        yield FrameTable(name, content)
    elif isinstance(content, Path):
        yield from _sheets_in_file(Member(content), is_partition, known, settings, contents)
    else:
        yield PandasTable(name, content)


def _sheets_in_file(
    member: Member,
    is_partition: bool,
    known: Collection[str],
    settings: Settings,
    contents: Contents,
) -> Iterator[SourceTable]:
    for magic, cause in _REFUSED.items():
        if re.match(magic, member.magic):
            raise KcorError(f"{member.name} {cause}.")
    place = Path(member.inside) if member.inside else member.path.absolute()
    if member.magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _sheets_in_zip(member, known, settings, contents)
    elif member.magic.startswith((PARQUET_MAGIC, b"ARROW1")):
        if member.magic.startswith(PARQUET_MAGIC):
            frame = scan_parquet(member)
        else:
            frame = pl.scan_ipc(member.plain_file, glob=False, hive_partitioning=False)
        yield FrameTable(member.name, partitions.with_partitions(frame, member.name, place), member)
    elif member.magic.startswith(b"\xff\xff\xff\xff"):
        yield ArrowStream(member)
    elif package := package_of(member):
        yield StatTable(member, package, settings.encoding)
    else:
        text = TextTable(member, known, settings)
        yield partitions.Partition(text, place) if is_partition else text


def _sheets_in_zip(
    member: Member, known: Collection[str], settings: Settings, contents: Contents
) -> Iterator[SourceTable]:
    with file_errors(member.name), zipfile.ZipFile(member.plain_file) as archive:
        is_workbook = "xl/workbook.xml" in archive.namelist()
        if not is_workbook and member.is_packed:
            raise KcorError(f"{member.name} is an archive within another. Unpack it first.")
        names = [] if is_workbook else members_to_read(archive, contents)
    if is_workbook:
        from .workbooks import worksheets

        yield from worksheets(member, known, contents)
    is_partition = partitions.span_partitions(map(PurePosixPath, names))
    for name in names:
        yield from _sheets_in_file(
            Member(member.path, name), is_partition, known, settings, contents
        )
