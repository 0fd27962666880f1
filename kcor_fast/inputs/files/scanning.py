"""Delimited text as the scan kernel sees it: chunks of whole rows, and a key for each cell."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from kcor_kernels.records import scan as kernels
from kcor_kernels.records.scan import PADDING, Bytes, Places

from ...core import limits
from ...core.errors import KcorError
from .source_table import Keys, RowBlock, Rows, SourceTable

# Large arrays that are used again, since fresh memory costs as much as reading a file into it.


class Buffers:
    """Gives arrays as `np.empty` does. An array's memory comes back once no view of it is left."""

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
    """`size` bytes of text that end with a line end, and have at most `lines` line feeds."""

    data: Bytes
    size: int
    lines: int

    @classmethod
    def of(cls, text: bytes) -> "Chunk":
        text += b"" if text.endswith(b"\n") else b"\n"
        data = np.frombuffer(bytearray(text + bytes(PADDING)), np.uint8)
        return cls(data, len(text), text.count(b"\n"))

    def __bytes__(self) -> bytes:
        return self.data[: self.size].tobytes()


def chunks_of(stream: Any, size: int, name: str) -> Iterator[Chunk]:
    """About `size` bytes at a time. Where the quotes pair up, a chunk ends with a row."""
    rest, buffers = np.zeros(0, np.uint8), Buffers()
    while True:
        data = buffers.empty((len(rest) + size + PADDING,), np.uint8)
        data[: len(rest)] = rest
        filled = len(rest) + stream.readinto(data[len(rest) : -PADDING].data)
        if filled == len(rest):
            break
        end, lines = kernels.find_whole_rows(data, filled)
        # A stray quote may hide the line feeds, or the lines may end in carriage returns.
        for line_end, until in ((b"\n", filled), (b"\r", filled - 1)):
            if not end or filled - end > limits.MAX_LINE_BYTES // 2:
                end = max(end, data[:until].tobytes().rfind(line_end) + 1)
        if filled - end >= limits.MAX_LINE_BYTES:
            raise KcorError(
                f"{name} has a line of more than {limits.MAX_LINE_BYTES:,} bytes. "
                "Give a table with one row on each line."
            )
        if end:
            yield Chunk(data, end, lines)
        rest = data[end:filled]
    if len(rest):
        yield Chunk.of(rest.tobytes())


class Scan(NamedTuple):
    """The rows of a chunk. `keys` has a key for each cell of each wanted column."""

    chunk: Chunk
    separator: int
    starts: Places
    is_empty: NDArray[np.bool_]
    keys: dict[int, Keys]


def scan(
    chunk: Chunk,
    separator: str,
    width: int,
    columns: tuple[int, ...],
    buffers: Buffers | None = None,
) -> Scan | None:
    """Scan a chunk. Return None if the text is too irregular for the kernel."""
    starts, is_empty = np.empty(chunk.lines, np.uint32), np.empty(chunk.lines, np.bool_)
    keys = (buffers or np).empty((len(columns), chunk.lines), np.uint64)
    scratch, wanted = np.empty((3, kernels.SCRATCH), np.uint32), np.array(columns, np.int64)
    rows = kernels.scan_rows(
        chunk.data, chunk.size, ord(separator), width, wanted, scratch, starts, is_empty, keys
    )
    if rows == kernels.NOT_VOUCHED:
        return None
    by_column = dict(zip(columns, keys[:, :rows], strict=True))
    return Scan(chunk, ord(separator), starts[:rows], is_empty[:rows], by_column)


class ScannedBlock(RowBlock):
    """A block whose cells are decoded only on request. Most of them never are."""

    def __init__(
        self,
        sheet: SourceTable,
        found: Scan,
        rows: NDArray[np.int64],
        decode: Callable[[bytes, Chunk], str],
    ) -> None:
        self.sheet = sheet
        self.rows = rows
        self._scan = found
        self._decode = decode

    def __getitem__(self, column: int) -> pl.Series:
        out = np.empty(24 * len(self), np.uint8)
        while (length := kernels.copy_cells(*self._place(column), out)) > len(out):
            out = np.empty(length, np.uint8)
        joined = pl.Series(str(column), [self._decode(out[:length].tobytes(), self._scan.chunk)])
        texts = joined.str.split("\r").explode().head(len(self))
        return texts.zip_with(texts != "", texts.clear(1))

    @property
    def cells(self) -> pl.DataFrame:
        return pl.DataFrame([self[column] for column in self._scan.keys])

    def dtype(self, column: int) -> pl.DataType:
        return pl.String()

    def keys(self, column: int) -> tuple[Keys, None]:
        return self._scan.keys[column], None

    def take(self, rows: Rows | slice) -> "ScannedBlock":
        keys = {column: each[rows] for column, each in self._scan.keys.items()}
        found = self._scan._replace(starts=self._scan.starts[rows], keys=keys)
        return ScannedBlock(self.sheet, found, self.rows[rows], self._decode)

    def whole_numbers(self, column: int) -> NDArray[np.int64] | None:
        """The column's numbers, if each cell is one in plain digits."""
        numbers = np.empty(len(self), np.int64)
        return numbers if kernels.read_whole_numbers(*self._place(column), numbers) else None

    def _place(self, column: int) -> tuple[Bytes, int, Places, int, int]:
        chunk, separator, starts, *_ = self._scan
        return chunk.data, chunk.size, starts, separator, column


def scanned_keys(texts: pl.Series) -> Keys:
    """The keys that the texts have in a delimited file."""
    cells = texts.fill_null("").str.replace_all("\r", "", literal=True).to_frame()
    found = scan(Chunk.of(cells.write_csv(include_header=False).encode()), ",", 1, (0,))
    assert found is not None
    return found.keys[0][: len(texts)]
