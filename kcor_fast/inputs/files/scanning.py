"""Delimited text as the scan kernel sees it: chunks of whole rows, and a key for each cell."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from kcor_kernels.records import scan as kernels
from kcor_kernels.records.scan import PADDING, Bytes, Places

from ...core import limits
from ...core.errors import KcorError
from .archives import Member, file_errors
from .source_table import Keys, RowBlock, Rows, SourceTable

# Up to so many cells, Python splits a text sooner than polars starts.
_FEW_ROWS = 3_000


class Buffers:
    """As `np.empty`, but memory is used again once no view of it is left. Fresh memory is slow."""

    def __init__(self) -> None:
        self._free: deque[memoryview] = deque()

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        size = prod(shape) * np.dtype(dtype).itemsize
        try:
            memory = self._free.pop()
        except IndexError:
            memory = memoryview(b"")
        if len(memory) <= size:
            # The next array may be a little larger.
            memory = np.empty(size + size // 8 + 8, np.uint8).data
        # Views of this array keep it alive, since it has no other array as its base.
        array = np.frombuffer(memory, dtype, prod(shape))
        weakref.finalize(array, self._free.append, memory)
        return array.reshape(shape)


class Chunk(NamedTuple):
    """`size` bytes of text that end with a line end."""

    data: Bytes
    size: int

    @classmethod
    def of(cls, text: bytes) -> "Chunk":
        text += b"" if text.endswith(b"\n") else b"\n"
        return cls(np.frombuffer(bytearray(text + bytes(PADDING)), np.uint8), len(text))

    def __bytes__(self) -> bytes:
        return self.data[: self.size].tobytes()


def chunks_of(stream: Any, size: int, member: Member, seeks: bool) -> Iterator[Callable[[], Chunk]]:
    """Whole lines, about `size` bytes at a time. If it `seeks`, each is read when called."""
    rest, buffers = b"", Buffers()
    while stream.peek(1) or rest:
        if seeks:
            start = stream.tell() - len(rest)
            stream.seek(min(start + size, member.path.stat().st_size))
        else:
            data = buffers.empty((len(rest) + size + limits.MAX_LINE_BYTES + PADDING,), np.uint8)
            data.data[: len(rest)] = rest
            filled = len(rest) + stream.readinto(data[len(rest) : len(rest) + size].data)
        line, rest = _end_of_line(stream, member.name)
        if seeks:
            yield partial(_read_range, member, start, stream.tell() - len(rest) - start, buffers)
        else:
            data.data[filled : filled + len(line)] = line
            yield partial(_ended, data, filled + len(line))


def _end_of_line(stream: Any, name: str) -> tuple[bytes, bytes]:
    """The rest of the line, and what was read beyond it where lines end in carriage returns."""
    line = stream.readline(limits.MAX_LINE_BYTES)
    if len(line) < limits.MAX_LINE_BYTES or line.endswith(b"\n"):
        return line, b""
    if end := line.rfind(b"\r", 0, -1) + 1:
        return line[:end], line[end:]
    raise KcorError(
        f"{name} has a line of more than {limits.MAX_LINE_BYTES:,} bytes. "
        "Give a table with one row on each line."
    )


def _read_range(member: Member, start: int, size: int, buffers: Buffers) -> Chunk:
    data = buffers.empty((size + 1 + PADDING,), np.uint8)
    with file_errors(member.name), member.path.open("rb") as file:
        file.seek(start)
        return _ended(data, file.readinto(data[:size].data))


def _ended(data: Bytes, size: int) -> Chunk:
    data[size] = kernels.LINE_FEED
    return Chunk(data, size + (not size or bool(data[size - 1] != kernels.LINE_FEED)))


class Scan(NamedTuple):
    """The whole rows of a chunk. `keys` has a key for each cell of each wanted column.

    `rest` is the start of a row whose quotes are still open where the chunk ends.
    """

    chunk: Chunk
    separator: int
    starts: Places
    kinds: Bytes
    keys: dict[int, Keys]
    lines: int
    rest: bytes

    def rows_of_several_lines(self, separators: int) -> Iterator[tuple[int, bytes]]:
        """The index and text of those that have at least so many separators."""
        text, bounds = self.chunk.data[: self.chunk.size], np.r_[self.starts, self.chunk.size]
        feeds, marks = (
            np.diff(np.flatnonzero(text == byte).searchsorted(bounds))
            for byte in (kernels.LINE_FEED, self.separator)
        )
        for row in np.flatnonzero((feeds > 1) & (marks >= separators)).tolist():
            yield row, text[bounds[row] : bounds[row + 1]].tobytes()


def scan(
    chunk: Chunk,
    separator: str,
    width: int,
    columns: tuple[int, ...],
    buffers: Buffers | None = None,
) -> Scan | None:
    """Scan a chunk. Return None if the text is too irregular for the kernel."""
    end, lines = kernels.find_whole_rows(*chunk)
    starts, kinds = np.empty(lines, np.uint32), np.empty(lines, np.uint8)
    keys = (buffers or np).empty((len(columns), lines), np.uint64)
    scratch, wanted = np.empty((3, kernels.SCRATCH), np.uint32), np.array(columns, np.int64)
    mark = ord(separator)
    rows = kernels.scan_rows(chunk.data, end, mark, width, wanted, scratch, starts, kinds, keys)
    if rows == kernels.NOT_VOUCHED or not end:
        return None
    by_column = dict(zip(columns, keys[:, :rows], strict=True))
    rest = chunk.data[end : chunk.size].tobytes()
    return Scan(Chunk(chunk.data, end), mark, starts[:rows], kinds[:rows], by_column, lines, rest)


class ScannedBlock(RowBlock):
    """A block whose cells are decoded only on request. Most of them never are."""

    def __init__(
        self,
        sheet: SourceTable,
        found: Scan,
        rows: NDArray[np.int64],
        decode: Callable[[bytes], str],
    ) -> None:
        self.sheet = sheet
        self.rows = rows
        self._scan = found
        self._decode = decode
        self._places: Rows | slice = slice(None)  # of the rows within the scan

    def __getitem__(self, column: int) -> pl.Series:
        if len(self) < _FEW_ROWS:
            return pl.Series(str(column), [x or None for x in self.texts(column)], pl.String)
        texts = pl.Series(str(column), [self._joined(column)]).str.split("\r").explode()
        return texts.zip_with(texts != "", texts.clear(1)).head(len(self))

    def texts(self, column: int) -> list[str]:
        return self._joined(column).split("\r")[:-1]

    def _joined(self, column: int) -> str:
        out = np.empty(24 * len(self), np.uint8)
        while (length := kernels.copy_cells(*self._place(column), out)) > len(out):
            out = np.empty(length, np.uint8)
        return self._decode(out[:length].tobytes())

    @property
    def cells(self) -> pl.DataFrame:
        return pl.DataFrame([self[column] for column in self._scan.keys])

    def dtype(self, column: int) -> pl.DataType:
        return pl.String()

    def keys(self, column: int) -> Keys:
        return self._scan.keys[column][self._places]

    def take(self, rows: Rows | slice) -> "ScannedBlock":
        block = ScannedBlock(self.sheet, self._scan, self.rows[rows], self._decode)
        is_whole = isinstance(self._places, slice)
        block._places = block.rows - self.rows[:1] if is_whole else np.asarray(self._places)[rows]
        return block

    def whole_numbers(self, column: int) -> NDArray[np.int64] | None:
        """The column's numbers, if each cell is one in plain digits."""
        numbers = np.empty(len(self), np.int64)
        return numbers if kernels.read_whole_numbers(*self._place(column), numbers) else None

    def _place(self, column: int) -> tuple[Bytes, int, Places, int, int]:
        chunk, separator, starts, *_ = self._scan
        return chunk.data, chunk.size, starts[self._places], separator, column
