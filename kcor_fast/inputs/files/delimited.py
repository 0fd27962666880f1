"""CSV and TSV of any size. A kernel scans regular rows, and the csv module parses the rest."""

import csv
import io
import re
import threading
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import Future
from contextlib import closing
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from kcor_kernels.records.scan import BLANK_LINE, EMPTY, SHORT, WHOLE, Bytes

from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...settings import Settings
from .archives import Member
from .encodings import LegacyDecoder, as_utf8, declared_encoding
from .scanning import Buffers, Chunk, Scan, ScannedBlock, chunks_of, scan
from .source_table import (
    BLANKS,
    HEADER_SEARCH_ROWS,
    Piece,
    Request,
    RowBlock,
    SourceTable,
    header_score,
    looks_like_data,
    name_key,
    quoted,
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
_MOST_NOTES = 60
_SEPARATORS = ",;\t|"
_LINE_END = re.compile(rb"\r\n?|\n")


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    row: int
    lines: int


class _Start(NamedTuple):
    """What a piece learns from the one before: its first row's number, and that row's start."""

    row: int
    text: bytes = b""


class _Parsed(NamedTuple):
    block: RowBlock
    kinds: Bytes
    rest: bytes
    fault: KcorError | None = None


class TextTable(SourceTable):
    def __init__(self, member: Member, known: Collection[str], settings: Settings) -> None:
        self.name = member.name
        self._member = member
        self._legacy = LegacyDecoder()
        self._guessing = threading.Lock()
        # Of each piece: its filled rows, its short ones, and the numbers of the first of those.
        self._widths: list[tuple[int, int, list[int]]] = []
        self._swallowed: list[tuple[int, int]] = []  # a row, and the lines that a cell of it holds
        with member.open() as (stream, _):
            start = stream.read(_HEAD_BYTES)
        self._encoding = declared_encoding(start, settings.encoding)
        self._head = b""
        with closing(self._chunks(_HEAD_BYTES)) as chunks:
            while len(self._head) < _HEAD_BYTES // 2 and (more := next(chunks, None)):
                self._head += bytes(more[0]())
        head = self._legacy.decode(_LINE_END.sub(b"\n", self._head)).removeprefix("\ufeff")
        self._starts_in_code_page = bool(self._legacy.code_page)
        if not head.strip():
            raise KcorError(f"{self.name} is empty. Export it again.")
        self._line_bytes = len(head) // (head.count("\n") + 1) + 1
        self._layout = _find_header(head, known)
        if not any(self._layout.cells) or re.search("[\0-\x08]", "".join(self._layout.cells)):
            raise KcorError(f"{self.name} is not a table. Give {FORMATS}.")
        has_row_names = _has_row_names(head, self._layout)
        super().__init__(member.name, [""] * has_row_names + self._layout.cells, member)
        if has_row_names:
            self.notes.append(f"{self.name}: the first cell of each row is read as R's row name.")

    def pieces(self, request: Request, advance: Advance) -> Iterator[Piece]:
        size = min(BLOCK_BYTES, _BLOCK_ROWS * self._line_bytes)
        ends = [end.end() for end in islice(_LINE_END.finditer(self._head), self._layout.lines)]
        header_bytes = ends[-1] if len(ends) == self._layout.lines else len(self._head)
        self._widths, self._swallowed, self.empty_rows = [], [], 0
        buffers = Buffers()
        start: Future[_Start] = Future()
        start.set_result(_Start(self._layout.row + 1))
        for load, share in self._chunks(size, header_bytes):
            advance(share)
            end: Future[_Start] = Future()
            yield self._piece(load, start, end, request, buffers)
            start = end
        # What follows a stray quote is left over, and needs a piece of its own.
        while (last := start.result()).text:
            end = Future()
            yield self._piece(partial(Chunk, Chunk.of(b"").data, 0), start, end, request, buffers)
            if (start := end).result().row == last.row:
                raise self._unpaired_quotes(last.row, "unexpected end of data")

    def _piece(
        self,
        load: Callable[[], Chunk],
        start: Future[_Start],
        end: Future[_Start],
        request: Request,
        buffers: Buffers,
    ) -> Piece:
        """A piece is scanned as if it began with a row, and again if the cut was inside quotes."""
        try:
            found = self._scan(chunk := load(), request, buffers)
            row, begun = start.result()
            if begun:
                found = self._scan(chunk := Chunk.of(begun + bytes(chunk)), request, buffers)
            if found:
                rows = np.arange(row, row + len(found.starts))
                parsed = _Parsed(
                    ScannedBlock(self, found, rows, self._decode), found.kinds, found.rest
                )
            else:
                parsed = self._parse_with_csv_module(chunk, request, row)
            block, kinds, rest, fault = parsed
        except BaseException as error:
            end.set_exception(error)
            raise
        end.set_result(_Start(row + len(block), rest))
        if found and found.lines > len(block):
            for index, text in found.rows_of_several_lines(2 * len(self.header) - 2):
                self._note_swallowed_rows(row + index, text.decode(errors="replace"))
        short = block.rows[kinds == SHORT]
        is_empty = kinds >= (BLANK_LINE if request.keep_empty_rows else EMPTY)
        filled = len(block) - int(np.count_nonzero(is_empty))
        self._widths.append((filled, len(short), short[:_MOST_NOTES].tolist()))
        yield self._without_empty(block, is_empty)
        if fault:
            raise fault

    def _chunks(
        self, size: int, skip_bytes: int = 0
    ) -> Generator[tuple[Callable[[], Chunk], float], None, None]:
        """Whole lines, and their share of the file."""
        with self._member.open() as (stream, share_read):
            try:
                text = as_utf8(stream, self._encoding)
                text.read(skip_bytes)
                done, seeks = 0.0, text is stream and not self._member.is_packed
                for load in chunks_of(text, size, self._member, seeks):
                    yield load, share_read() - done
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
            text, is_legacy = self._text(bytes(chunk))
            self._warn_of_guessed_encoding(text if is_legacy else "")
            chunk = Chunk.of(text.encode())
        return scan(chunk, *layout) or scan(Chunk.of(self._repaired(chunk)), *layout)

    def _text(self, data: bytes, by_cell: bool = False) -> tuple[str, bool]:
        """The text, and whether it may be in a code page. The first such text tells which."""
        try:
            return data.decode(), self._starts_in_code_page
        except UnicodeDecodeError:
            with self._guessing, closing(self._chunks(_HEAD_BYTES << 4)) as chunks:
                while not self._legacy.code_page and (more := next(chunks, None)):
                    self._legacy.decode(bytes(more[0]()))
        parts = data.split(b"\r") if by_cell else [data]
        return "\r".join(map(cache(self._legacy.decode), parts)), True

    def _decode(self, cells: bytes) -> str:
        """Some cells, with a carriage return after each."""
        text, is_legacy = self._text(cells, by_cell=True)
        self._warn_of_guessed_encoding(text if is_legacy else "")
        return text

    def _parse_with_csv_module(self, chunk: Chunk, request: Request, row: int) -> _Parsed:
        """The rows up to the first fault."""
        text, is_legacy = self._text(self._repaired(chunk))
        lines = io.StringIO(text, newline=None).readlines()
        # The further line shows whether the last row's quotes are still open.
        reader = _reader(chain(lines, ["\n"]), self._layout.separator, True)
        width, columns = len(self.header), request.columns
        rows: list[list[str]] = []
        kinds, done, fault = [], 0, None
        try:
            while done < len(lines):
                cells = next(reader)
                if extra := [cell for cell in cells[width:] if not _is_blank(cell)]:
                    fault = KcorError(
                        f"{self.name_cell(row + len(rows))}: more cells than the header's {width}, "
                        f"such as {quoted(extra[0])}. Put quotes around a cell that holds "
                        f"{self._layout.separator!r}, or name the further columns."
                    )
                    break
                if reader.line_num > done + 1:
                    self._note_swallowed_rows(
                        row + len(rows), "".join(lines[done : reader.line_num])
                    )
                rows.append([cells[i] if i < len(cells) else "" for i in columns])
                if _is_blank("".join(cells)):
                    kinds.append(BLANK_LINE if len(cells) <= 1 < width else EMPTY)
                else:
                    kinds.append(SHORT if len(cells) < width else WHOLE)
                done = reader.line_num
        except csv.Error as error:
            if reader.line_num <= len(lines):
                fault = self._unpaired_quotes(row + len(rows), str(error))
        self._warn_of_guessed_encoding("".join(chain.from_iterable(rows)) if is_legacy else "")
        frame = pl.DataFrame(rows, dict.fromkeys(map(str, columns), pl.String), orient="row")
        block = RowBlock(self, frame, np.arange(row, row + len(rows)))
        rest = b"" if fault else "".join(lines[done:]).encode()
        return _Parsed(block, np.array(kinds, np.uint8), rest, fault)

    def _unpaired_quotes(self, row: int, cause: str) -> KcorError:
        return KcorError(
            f"{self.name_cell(row)}: a cell's quotes do not pair up, or it is too long ({cause}). "
            'Close the quote, and write one inside a cell as "".'
        )

    def _warn_of_guessed_encoding(self, text: str) -> None:
        if re.search("[^\0-\x7f\xa0]", text):
            self.warnings[:] = [
                f"{self.name} is not UTF-8, and was read as {self._legacy.code_page}. "
                "If labels look wrong, name its code page with --encoding."
            ]

    def _note_swallowed_rows(self, row: int, text: str) -> None:
        """A quoted cell holds rows if it has data, and a row's separators for each line break."""
        separator = self._layout.separator
        for cell in text.replace('""', "").split('"'):
            breaks, parts = cell.strip().count("\n"), re.split(f"[\n{re.escape(separator)}]", cell)
            if breaks and len(parts) > 0.9 * breaks * len(self.header) and looks_like_data(parts):
                self._swallowed.append((row, breaks))

    def row_warnings(self, notes: Collection[int]) -> Iterator[str]:
        if self._swallowed:
            yield (
                f"{self.name_cell(min(self._swallowed)[0])}: a quoted cell holds lines that look "
                f"like rows. In all, {sum(x for _, x in self._swallowed):,} such lines are not "
                'read as rows. If the quotes are stray, remove them, or write each as "" in a '
                "quoted cell."
            )
        firsts = {row for *_, rows in self._widths for row in rows}
        short = sum(count for _, count, _ in self._widths) - len(firsts.intersection(notes))
        if 0 < 2 * short < sum(filled for filled, *_ in self._widths):
            yield (
                f"{self.name}: {short:,} row{'s have' if short > 1 else ' has'} fewer cells than "
                f"the header, first row {min(firsts.difference(notes))}. The missing cells are "
                "read as empty. If a line break has split a row, put quotes around its cell."
            )


def _is_blank(text: str) -> bool:
    return not text.strip().strip(BLANKS + "\n")


def _reader(lines: Iterator[str], separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(head: str, known: Collection[str]) -> _Header:
    declared = re.match(r'"?sep=([ -~\t])', head, re.IGNORECASE)
    candidates = [_Header([], ",", 1, 1)]
    # R's write.table puts spaces between quoted names.
    usual = " " if re.match(r'"[^"\n]*"( "[^"\n]*")+\n', head) else _SEPARATORS
    for separator in declared[1] if declared else usual:
        reader = _reader(io.StringIO(head, newline="\n"), separator, False)
        try:
            for row, cells in enumerate(islice(reader, HEADER_SEARCH_ROWS), 1):
                candidates.append(_Header(cells, separator, row, reader.line_num))
        except csv.Error:
            continue
    return max(candidates, key=lambda header: header_score(header.cells, known))


def _has_row_names(head: str, header: _Header) -> bool:
    """R's write.table starts each row with its number, and gives that column no name."""
    lines = head.split("\n")[header.lines :][:HEADER_SEARCH_ROWS]
    try:
        rows = [row for row in _reader(iter(lines), header.separator, False) if row][:50]
    except csv.Error:
        return False
    if {len(row) for row in rows} != {len(header.cells) + 1} or not any(
        x[-1].strip() for x in rows
    ):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    is_quoted_as_by_r = lines[0].startswith('"') and lines[0].count('"') < 2 * len(rows[0])
    if is_quoted_as_by_r:
        return True
    # Else the numbers may be the IDs, and the last column the one without a name.
    seconds = {row[1] for row in rows if row[1].isalnum()}
    has_other_ids = "id" not in name_key(header.cells[0]) or len(seconds) == len(rows) >= 30
    are_numbers = all(row[0].isdecimal() for row in rows)
    return are_numbers and [row[0] for row in rows[:2]] == ["1", "2"] and has_other_ids
