"""CSV and TSV of any size. polars parses blocks of lines; the csv module takes the irregular."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any, BinaryIO, NamedTuple

import polars as pl

from ...core import limits
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...runtime.threads import worker_count
from ...settings import Settings
from .archives import Member
from .encodings import LegacyDecoder, as_utf8, declared_encoding
from .lines import count_lines_and_cells, shape_of, with_line_feeds, without_padded_quotes
from .read_ahead import read_ahead
from .source_table import (
    HEADER_SEARCH_ROWS,
    Request,
    RowBlock,
    SourceTable,
    empty_rows,
    header_score,
    quoted,
)

FORMATS = "CSV, TSV, xlsx, Parquet, Arrow, or a file of SAS, Stata or SPSS"
BLOCK_BYTES = 28 << 20
_BLOCK_ROWS = 300_000
_HEAD_BYTES = 1 << 16
# polars spreads each block over the cores, so a few blocks at once keep them all busy.
_MOST_WORKERS = 3
_MOST_EXTRA_CELLS = 200
_SEPARATORS = ",;\t|"
_LINE_END = re.compile(rb"\r\n?|\n")


class _Parsed(NamedTuple):
    cells: pl.DataFrame
    empty: pl.Series | None


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    row: int
    lines: int


_Chunks = Generator[tuple[bytes, float], None, None]
_Pending = Iterator[tuple[bytes, Future[_Parsed | None]]]


class TextTable(SourceTable):
    def __init__(self, member: Member, known: Collection[str], settings: Settings) -> None:
        self.name = member.name
        self._member = member
        self._workers = min(worker_count(settings.jobs), _MOST_WORKERS)
        self._may_be_full = True
        self._legacy = LegacyDecoder()
        with member.open() as (stream, _):
            start = stream.read(_HEAD_BYTES)
        self._encoding = declared_encoding(start, settings.encoding)
        with closing(self._chunks(_HEAD_BYTES)) as chunks:
            self._head, _ = next(chunks, (b"", 0))
        head = self._legacy.decode(_LINE_END.sub(b"\n", self._head)).removeprefix("\ufeff")
        if not head.strip():
            raise KcorError(f"{self.name} is empty. Export it again.")
        self._line_bytes = len(head) // (head.count("\n") + 1) + 1
        self._layout = _find_header(head, known)
        if not any(self._layout.cells) or re.search("[\0-\x08]", "".join(self._layout.cells)):
            raise KcorError(f"{self.name} is not a table. Give {FORMATS}.")
        super().__init__(member.name, self._layout.cells, member)

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        row = self._layout.row + 1
        size = min(BLOCK_BYTES, _BLOCK_ROWS * self._line_bytes)
        ends = [end.end() for end in islice(_LINE_END.finditer(self._head), self._layout.lines)]
        chunks = self._chunks(
            size, ends[-1] if len(ends) == self._layout.lines else len(self._head)
        )
        if self._member.is_packed:
            chunks = read_ahead(chunks)
        with ThreadPoolExecutor(self._workers) as pool, closing(chunks):
            pending = self._parse_ahead(pool, chunks, request, advance)
            for data, result in pending:
                cells, empty = result.result() or self._parse_slowly(data, pending, request, row)
                self._note_guessed_text(cells)
                yield self._block(cells, row, empty, request)
                row += cells.height

    def _parse_ahead(
        self, pool: ThreadPoolExecutor, chunks: _Chunks, request: Request, advance: Advance
    ) -> _Pending:
        ahead: deque[tuple[bytes, Future[_Parsed | None]]] = deque()
        for data, share in chunks:
            ahead.append((data, pool.submit(self._parse, data, request)))
            if len(ahead) > self._workers:
                yield ahead.popleft()
            advance(share)
        yield from ahead

    def _chunks(self, size: int, skip_bytes: int = 0) -> _Chunks:
        """Whole lines, and their share of the file. The first are few, to start work early."""
        with self._member.open() as (stream, share_read):
            try:
                text = as_utf8(stream, self._encoding)
                text.read(skip_bytes)
                done, step = 0.0, min(size, 1 << 20)
                while data := self._read_lines(text, step):
                    step = min(size, 2 * step)
                    yield data, share_read() - done
                    done = share_read()
            except UnicodeError as error:
                raise KcorError(
                    f"{self.name} is not valid {self._encoding} text. "
                    "Name its encoding with --encoding, or save it as UTF-8."
                ) from error

    def _read_lines(self, text: BinaryIO, size: int) -> bytes:
        if not self._member.is_packed and self._encoding == "utf-8":
            # Looking ahead for the line end saves a copy of the block.
            start = text.tell()
            text.seek(start + size)
            size += len(self._rest_of_line(text))
            text.seek(start)
            return text.read(size)
        # Unlike bytes, this grows in place.
        lines = io.BytesIO(text.read(size))
        lines.seek(0, io.SEEK_END)
        lines.write(self._rest_of_line(text))
        return lines.getvalue()

    def _rest_of_line(self, text: Any) -> bytes:
        """Up to a line feed, or where there is none nearby, a carriage return."""
        rest = b""
        while coming := text.peek(1):
            if end := coming.find(b"\n") + 1 or coming.rfind(b"\r", 0, -1) + 1:
                return rest + text.read(end)
            rest += text.read(len(coming))
            if len(rest) >= limits.MAX_LINE_BYTES:
                raise KcorError(
                    f"{self.name} has a line of more than {limits.MAX_LINE_BYTES:,} bytes. "
                    "Give a table with one row on each line."
                )
        return rest

    def _regular(self, data: bytes) -> bytes:
        separator = self._layout.separator
        return without_padded_quotes(with_line_feeds(data, separator, len(self.header)), separator)

    def _parse(self, data: bytes, request: Request) -> _Parsed | None:
        """One row a line, or None where polars fails or might misread."""
        try:
            return self._parse_full_rows(data, request) or self._parse_any_rows(data, request)
        except pl.exceptions.PolarsError:
            mended = self._legacy.decode(data).encode()
            return None if mended == data else self._parse(mended, request)

    def _parse_full_rows(self, data: bytes, request: Request) -> _Parsed | None:
        """If each row fills the last column and no cell is left over, none has shifted."""
        if not self._may_be_full:
            return None
        width = len(self.header)
        lines, count = count_lines_and_cells(data, self._layout.separator)
        if width > 1 and count == lines * width:
            load = partial(self._load, data, width)
            cells = load(sorted({*request.columns, width - 1}))
            if cells.height == lines and not cells[str(width - 1)].has_nulls():
                empty = self._empty_rows(cells, load, request)
                return _Parsed(cells[list(map(str, request.columns))], empty)
        self._may_be_full = False
        return None

    def _parse_any_rows(self, data: bytes, request: Request) -> _Parsed | None:
        data = without_padded_quotes(data, self._layout.separator)
        shape = shape_of(data, self._layout.separator)
        if shape.has_lone_returns:
            data = self._regular(data)
            shape = shape_of(data, self._layout.separator)
        # Cells beyond the header show that a row has shifted.
        beyond = range(len(self.header), shape.most_cells)
        if len(beyond) > _MOST_EXTRA_CELLS:
            return None
        load = partial(self._load, data, len(self.header) + len(beyond))
        cells = load([*request.columns, *beyond])
        extra = [cells.drop_in_place(str(column)) for column in beyond]
        filled = [column for column in extra if column.null_count() < len(column)]
        if cells.height != shape.lines or (filled and not empty_rows(pl.DataFrame(filled)).all()):
            return None
        return _Parsed(cells, self._empty_rows(cells, load, request))

    def _load(self, data: bytes, width: int, columns: Sequence[int]) -> pl.DataFrame:
        scan = pl.scan_csv(
            data,
            has_header=False,
            separator=self._layout.separator,
            schema=dict.fromkeys(map(str, range(width)), pl.String),
            missing_columns="insert",
        )
        return scan.select(map(str, columns)).collect()

    def _parse_slowly(self, data: bytes, later: _Pending, request: Request, row: int) -> _Parsed:
        """Parse a chunk, and as many later ones as a quoted cell reaches into."""
        lines_loaded = 0

        def lines_of(chunk: bytes) -> list[str]:
            nonlocal lines_loaded
            lines = io.StringIO(self._legacy.decode(self._regular(chunk)), newline=None).readlines()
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
