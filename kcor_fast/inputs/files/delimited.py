"""CSV and TSV of any size. polars parses blocks of lines; the csv module takes the irregular."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import chain, islice
from typing import IO, Any, AnyStr, NamedTuple

import numpy as np
import polars as pl

from ...core import limits
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...runtime.threads import worker_count
from ...settings import Settings
from .archives import Member
from .encodings import LegacyDecoder, declared_encoding
from .source_table import (
    HEADER_SEARCH_ROWS,
    Request,
    RowBlock,
    SourceTable,
    empty_rows,
    header_score,
    quoted,
)

BLOCK_BYTES = 28 << 20
_BLOCK_ROWS = 300_000
_HEAD_BYTES = 1 << 16
# polars spreads each block over the cores, so a few blocks at once keep them all busy.
_MOST_WORKERS = 3
_SEPARATORS = ",;\t|"


class _Parsed(NamedTuple):
    cells: pl.DataFrame
    empty: pl.Series | None


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    row: int
    lines: int


_Pending = Iterator[tuple[bytes, Future[_Parsed | None]]]


class TextTable(SourceTable):
    def __init__(self, member: Member, known: Collection[str], settings: Settings) -> None:
        self.name = member.name
        self._member = member
        self._workers = min(worker_count(settings.jobs), _MOST_WORKERS)
        self._legacy = LegacyDecoder()
        with member.open() as (stream, _):
            start = stream.read(_HEAD_BYTES)
        self._encoding = declared_encoding(start, settings.encoding)
        self._is_clean = self._encoding == "utf-8" and not re.search(rb"\r[^\n]", start)
        with closing(self._chunks(_HEAD_BYTES, 0, lambda share: None)) as chunks:
            head = self._legacy.decode(next(chunks, b"")).removeprefix("\ufeff")
        if not head.strip():
            raise KcorError(f"{self.name} is empty. Export it again.")
        self._line_bytes = len(head) // (head.count("\n") + 1) + 1
        self._layout = _find_header(head, known)
        if not any(self._layout.cells) or re.search("[\0-\x08]", "".join(self._layout.cells)):
            raise KcorError(f"{self.name} is not a table. Give CSV, TSV, Parquet or xlsx.")
        super().__init__(member.name, self._layout.cells, member.path)
        self.inside = member.inside

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        row = self._layout.row + 1
        size = min(BLOCK_BYTES, _BLOCK_ROWS * self._line_bytes)
        chunks = self._chunks(size, self._layout.lines, advance)
        with ThreadPoolExecutor(self._workers) as pool, closing(chunks):
            pending = self._parse_ahead(pool, chunks, request)
            for data, result in pending:
                cells, empty = result.result() or self._parse_slowly(data, pending, request, row)
                self._note_guessed_text(cells)
                yield self._block(cells, row, empty, request)
                row += cells.height

    def _parse_ahead(
        self, pool: ThreadPoolExecutor, chunks: Iterator[bytes], request: Request
    ) -> _Pending:
        ahead: deque[tuple[bytes, Future[_Parsed | None]]] = deque()
        for data in chunks:
            ahead.append((data, pool.submit(self._parse, data, request)))
            if len(ahead) > self._workers:
                yield ahead.popleft()
        yield from ahead

    def _chunks(self, size: int, skip_lines: int, advance: Advance) -> Generator[bytes, None, None]:
        """Whole lines, about `size` bytes at a time, but fewer at first, to start work early."""
        with self._member.open() as (stream, share_read):
            # Latin-1 passes bytes through, where only the line ends need mending.
            is_utf8 = self._encoding == "utf-8"
            source, target = ("latin-1", "latin-1") if is_utf8 else (self._encoding, "utf-8")
            lines: IO[Any] = stream if self._is_clean else io.TextIOWrapper(stream, source)
            try:
                for _ in range(skip_lines):
                    lines.readline()
                done, step = 0.0, min(size, 1 << 20)
                while data := self._read_lines(lines, step):
                    step = min(size, 2 * step)
                    yield data if isinstance(data, bytes) else data.encode(target)
                    advance(share_read() - done)
                    done = share_read()
            except UnicodeError as error:
                raise KcorError(
                    f"{self.name} is not valid {self._encoding} text. "
                    "Name its encoding with --encoding, or save it as UTF-8."
                ) from error

    def _read_lines(self, lines: IO[AnyStr], size: int) -> AnyStr:
        if self._is_clean and not self._member.is_packed:
            # Looking ahead for the line end saves a copy of the block.
            start = lines.tell()
            lines.seek(start + size)
            size += len(self._rest_of_line(lines))
            lines.seek(start)
            return lines.read(size)
        return lines.read(size) + self._rest_of_line(lines)

    def _rest_of_line(self, lines: IO[AnyStr]) -> AnyStr:
        rest = lines.readline(limits.MAX_LINE_BYTES)
        if len(rest) == limits.MAX_LINE_BYTES:
            raise KcorError(
                f"{self.name} has a line of more than {limits.MAX_LINE_BYTES:,} bytes. "
                "Give a table with one row on each line."
            )
        return rest

    def _parse(self, data: bytes, request: Request) -> _Parsed | None:
        """One row a line, or None where polars fails or might misread."""
        try:
            return self._parse_utf8(data, request)
        except pl.exceptions.PolarsError:
            mended = self._legacy.decode(data).encode()
            return None if mended == data else self._parse(mended, request)

    def _parse_utf8(self, data: bytes, request: Request) -> _Parsed | None:
        # One column more than the header has catches rows whose cells have shifted.
        overflow = str(len(self.header))
        schema = dict.fromkeys(map(str, range(len(self.header) + 1)), pl.String)
        scan = pl.scan_csv(
            data,
            has_header=False,
            separator=self._layout.separator,
            schema=schema,
            missing_columns="insert",
        )
        cells = scan.select(*map(str, request.columns), overflow).collect()
        extra = cells.drop_in_place(overflow)
        if cells.height != _count_lines(data):
            return None
        if extra.null_count() < len(extra) and not empty_rows(extra.to_frame()).all():
            return None
        if _may_have_empty_rows(cells, request.columns) and empty_rows(cells).any():
            return _Parsed(cells, empty_rows(scan.collect()))
        return _Parsed(cells, None)

    def _parse_slowly(self, data: bytes, later: _Pending, request: Request, row: int) -> _Parsed:
        """Parse a chunk, and as many later ones as a quoted cell reaches into."""
        lines_loaded = 0

        def lines_of(chunk: bytes) -> list[str]:
            nonlocal lines_loaded
            lines = io.StringIO(self._legacy.decode(chunk), newline=None).readlines()
            lines_loaded += len(lines)
            return lines

        chunks = chain([data], (chunk for chunk, _ in later))
        reader = _reader(chain.from_iterable(map(lines_of, chunks)), self._layout.separator, True)
        width, columns = len(self.header), request.columns
        rows: list[list[str]] = []
        empty = []
        try:
            for cells in reader:
                if extra := [cell for cell in cells[width:] if cell.strip()]:
                    raise KcorError(
                        f"{self.name_cell(row + len(rows))}: more cells than the header's {width}, "
                        f"such as {quoted(extra[0])}. Put quotes around a cell that holds "
                        f"{self._layout.separator!r}, or name the further columns."
                    )
                rows.append([cells[i] if i < len(cells) else "" for i in columns])
                empty.append(not "".join(cells).strip())
                if reader.line_num == lines_loaded:
                    break
        except csv.Error as error:
            raise KcorError(
                f"{self.name_cell(row + len(rows))}: a cell's quotes do not pair up, or it is too "
                f'long ({error}). Close the quote, and write one inside a cell as "".'
            ) from error
        schema = dict.fromkeys(map(str, columns), pl.String)
        return _Parsed(pl.DataFrame(rows, schema, orient="row"), pl.Series(empty, dtype=pl.Boolean))

    def _note_guessed_text(self, cells: pl.DataFrame) -> None:
        if not self._legacy.code_page or self.warnings:
            return
        if any(
            texts.str.contains(r"[^\x00-\x7f\xa0]").any()
            for texts in cells.select(pl.col(pl.String))
        ):
            self.warnings.append(
                f"{self.name} is not UTF-8, and was read as {self._legacy.code_page}. "
                "If labels look wrong, name its code page with --encoding."
            )


def _reader(lines: Iterator[str], separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(head: str, known: Collection[str]) -> _Header:
    declared = re.match(r'"?sep=([ -~\t])', head, re.IGNORECASE)
    candidates = [_Header([], ",", 1, 1)]
    for separator in declared[1] if declared else _SEPARATORS:
        reader = _reader(io.StringIO(head, newline="\n"), separator, False)
        try:
            for row, cells in enumerate(islice(reader, HEADER_SEARCH_ROWS), 1):
                candidates.append(_Header(cells, separator, row, reader.line_num))
        except csv.Error:
            continue
    return max(candidates, key=lambda header: header_score(header.cells, known))


def _may_have_empty_rows(cells: pl.DataFrame, columns: tuple[int, ...]) -> bool:
    """A quick test that spares most blocks the search for empty rows."""
    fullest = min((cells[str(column)] for column in columns), key=pl.Series.null_count)
    if fullest.null_count():
        return True
    # Text that is empty or starts with a space sorts before "!".
    return str(fullest.min()) < "!"


def _count_lines(data: bytes) -> int:
    # Several times faster than bytes.count, and without the GIL. The pieces stay in the cache.
    piece = 1 << 18
    values = np.frombuffer(data, np.uint8)
    ends = (np.count_nonzero(values[i : i + piece] == 10) for i in range(0, len(data), piece))
    return int(sum(ends)) + (not data.endswith(b"\n"))
