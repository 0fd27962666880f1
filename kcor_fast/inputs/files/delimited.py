"""CSV and TSV of any size. A kernel scans regular rows, and the csv module parses the rest."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...runtime.threads import worker_count
from ...settings import Settings
from .archives import Member
from .encodings import LegacyDecoder, as_utf8, declared_encoding
from .scanning import Buffers, Chunk, Scan, ScannedBlock, chunks_of, scan
from .source_table import (
    BLANKS,
    HEADER_SEARCH_ROWS,
    Request,
    RowBlock,
    SourceTable,
    header_score,
    quoted,
    read_ahead,
)

# Repairs of irregular lines, which the scan kernel cannot read.


def with_line_feeds(data: bytes, separator: str, width: int) -> bytes:
    """Replace each lone carriage return by a line feed, or by a space if it is inside a row.

    It is inside a row if that row has the right number of cells. If some rows are short, two of
    them could look like one row, and so it always ends a line.
    """
    *lines, last = data.split(b"\n")
    lines = [line.strip(b"\r") for line in lines]
    widths = [line.count(separator.encode()) + 1 if line else width for line in lines]
    are_whole = min(widths, default=0) >= width > 1

    def mended(line: bytes, cells: int) -> bytes:
        pieces = line.split(b"\r")
        is_one_row = are_whole and cells == width and not any(x.count(b'"') % 2 for x in pieces)
        return (b" " if is_one_row else b"\n").join(pieces)

    return b"\n".join([*map(mended, lines, widths), last.replace(b"\r", b"\n")])


def without_padded_quotes(data: bytes, separator: str) -> bytes:
    """Remove blanks around quoted cells. The scan expects quotes at a cell's very ends."""
    pads = [pad for pad in (b" ", b"\t") if pad != separator.encode()]
    if not any(pad + b'"' in data for pad in pads):
        return data
    mark, padding = re.escape(separator.encode()), b"[%s]++" % b"".join(pads)
    data = re.sub(rb'(?<![^\n%s])%s"' % (mark, padding), b'"', data)
    return re.sub(rb'"%s(?![^\r\n%s])' % (padding, mark), b'"', data)


FORMATS = "CSV, TSV, xlsx, Parquet, Arrow, or a file of SAS, Stata or SPSS"
BLOCK_BYTES = 8 << 20
_BLOCK_ROWS = 150_000
_HEAD_BYTES = 1 << 16
# One thread reads and counts what the workers scan. More workers would only wait for it.
_MOST_WORKERS = 4
_SEPARATORS = ",;\t|"
_LINE_END = re.compile(rb"\r\n?|\n")


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    row: int
    lines: int


_Chunks = Generator[tuple[Chunk, float], None, None]
_Pending = Iterator[tuple[Chunk, Future[Scan | None]]]


class TextTable(SourceTable):
    def __init__(self, member: Member, known: Collection[str], settings: Settings) -> None:
        self.name = member.name
        self._member = member
        self._workers = min(worker_count(settings.jobs), _MOST_WORKERS)
        self._legacy = LegacyDecoder()
        with member.open() as (stream, _):
            start = stream.read(_HEAD_BYTES)
        self._encoding = declared_encoding(start, settings.encoding)
        self._head = b""
        with closing(self._chunks(_HEAD_BYTES)) as chunks:
            while len(self._head) < _HEAD_BYTES // 2 and (more := next(chunks, None)):
                self._head += bytes(more[0])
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
            pending = self._scan_ahead(pool, chunks, request, advance)
            for chunk, result in pending:
                if found := result.result():
                    rows = np.arange(row, row + len(found.starts))
                    block: RowBlock = ScannedBlock(self, found, rows, self._decode)
                    is_empty = found.is_empty
                else:
                    cells, is_empty = self._parse_with_csv_module(chunk, pending, request, row)
                    block = RowBlock(self, cells, np.arange(row, row + cells.height))
                row += len(block)
                yield self._without_empty(block, is_empty, request)

    def _scan_ahead(
        self, pool: ThreadPoolExecutor, chunks: _Chunks, request: Request, advance: Advance
    ) -> _Pending:
        ahead: deque[tuple[Chunk, Future[Scan | None]]] = deque()
        buffers = Buffers()
        for chunk, share in chunks:
            ahead.append((chunk, pool.submit(self._scan, chunk, request, buffers)))
            if len(ahead) > self._workers:
                yield ahead.popleft()
            advance(share)
        yield from ahead

    def _chunks(self, size: int, skip_bytes: int = 0) -> _Chunks:
        """Whole lines, and their share of the file."""
        with self._member.open() as (stream, share_read):
            try:
                text = as_utf8(stream, self._encoding)
                text.read(skip_bytes)
                done = 0.0
                for chunk in chunks_of(text, size, self.name):
                    yield chunk, share_read() - done
                    done = share_read()
            except UnicodeError as error:
                raise KcorError(
                    f"{self.name} is not valid {self._encoding} text. "
                    "Name its encoding with --encoding, or save it as UTF-8."
                ) from error

    def _repaired(self, chunk: Chunk) -> bytes:
        data, separator = bytes(chunk), self._layout.separator
        return without_padded_quotes(with_line_feeds(data, separator, len(self.header)), separator)

    def _scan(self, chunk: Chunk, request: Request, buffers: Buffers) -> Scan | None:
        layout = self._layout.separator, len(self.header), request.columns, buffers
        # In the code pages of East Asia, such a separator can be the second byte of a character.
        if self._layout.separator >= "@" and chunk.data[: chunk.size].max() > 127:
            chunk = Chunk.of(self._legacy.decode(bytes(chunk)).encode())
        return scan(chunk, *layout) or scan(Chunk.of(self._repaired(chunk)), *layout)

    def _decode(self, texts: bytes, chunk: Chunk) -> str:
        """Some of a chunk's cells, with a carriage return after each."""
        try:
            decoded = texts.decode()
        except UnicodeDecodeError:
            if not self._legacy.code_page:
                # The guess needs more text than a few cells.
                self._legacy.decode(bytes(chunk))
            decoded = "\r".join(map(cache(self._legacy.decode), texts.split(b"\r")))
        self._warn_of_guessed_encoding(decoded)
        return decoded

    def _parse_with_csv_module(
        self, first: Chunk, later: _Pending, request: Request, row: int
    ) -> tuple[pl.DataFrame, NDArray[np.bool_]]:
        """Parse a chunk, and as many later ones as a quoted cell reaches into."""
        lines_loaded = 0

        def lines_of(chunk: Chunk) -> list[str]:
            nonlocal lines_loaded
            lines = io.StringIO(
                self._legacy.decode(self._repaired(chunk)), newline=None
            ).readlines()
            lines_loaded += len(lines)
            return lines

        chunks = chain([first], (chunk for chunk, _ in later))
        reader = _reader(chain.from_iterable(map(lines_of, chunks)), self._layout.separator, True)
        width, columns = len(self.header), request.columns
        rows: list[list[str]] = []
        empty = []
        try:
            for cells in reader:
                if extra := [cell for cell in cells[width:] if not _is_blank(cell)]:
                    raise KcorError(
                        f"{self.name_cell(row + len(rows))}: more cells than the header's {width}, "
                        f"such as {quoted(extra[0])}. Put quotes around a cell that holds "
                        f"{self._layout.separator!r}, or name the further columns."
                    )
                rows.append([cells[i] if i < len(cells) else "" for i in columns])
                empty.append(_is_blank("".join(cells)))
                if reader.line_num == lines_loaded:
                    break
        except csv.Error as error:
            raise KcorError(
                f"{self.name_cell(row + len(rows))}: a cell's quotes do not pair up, or it is too "
                f'long ({error}). Close the quote, and write one inside a cell as "".'
            ) from error
        self._warn_of_guessed_encoding("".join(chain.from_iterable(rows)))
        schema = dict.fromkeys(map(str, columns), pl.String)
        return pl.DataFrame(rows, schema, orient="row"), np.array(empty, np.bool_)

    def _warn_of_guessed_encoding(self, text: str) -> None:
        if self._legacy.code_page and not self.warnings and re.search("[^\0-\x7f\xa0]", text):
            self.warnings.append(
                f"{self.name} is not UTF-8, and was read as {self._legacy.code_page}. "
                "If labels look wrong, name its code page with --encoding."
            )


def _is_blank(text: str) -> bool:
    return not text.strip().strip(BLANKS + "\n")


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
