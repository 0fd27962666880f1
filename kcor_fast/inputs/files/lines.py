"""Checks and repairs of a block of lines, for what polars would misread without a word."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# NumPy is several times quicker here than the methods of bytes, and needs no GIL.
# Pieces of this size stay in the cache.
_PIECE = 1 << 18


class Shape(NamedTuple):
    lines: int
    most_cells: int
    has_lone_returns: bool


def count_lines_and_cells(data: bytes, separator: str) -> tuple[int, int]:
    """Quicker than `shape_of`. A separator between quotes counts too."""
    values, lines, separators = np.frombuffer(data, np.uint8), int(not data.endswith(b"\n")), 0
    for start in range(0, len(values), _PIECE):
        piece = values[start : start + _PIECE]
        lines += int(np.count_nonzero(piece == ord("\n")))
        separators += int(np.count_nonzero(piece == ord(separator)))
    return lines, lines + separators


def shape_of(data: bytes, separator: str) -> Shape:
    """A separator between quotes counts too, so no row has more than `most_cells`."""
    marks = b"\n" + separator.encode() + b"\r" * (b"\r" in data)
    line_ends, separators, *returns = _bits(data, marks)
    running = np.cumsum(np.bitwise_count(separators), dtype=np.int32)
    # The separators before each line end. Each round takes the first end that is left in a word.
    before = [np.zeros(1, np.int32), running[-1:]]
    words = np.flatnonzero(line_ends != 0)
    ends = line_ends[words]
    while words.size:
        before.append(running[words] - np.bitwise_count(separators[words] & -ends))
        ends &= ends - 1
        more = np.flatnonzero(ends != 0)
        words, ends = words[more], ends[more]
    # The stable sort is the quick one for ordered runs.
    totals = np.sort(np.concatenate(before), kind="stable")
    return Shape(
        lines=len(totals) - 2 + (not data.endswith(b"\n")),
        most_cells=int(np.diff(totals).max()) + 1,
        has_lone_returns=any((_moved_on(each) & ~line_ends).any() for each in returns),
    )


def _bits(data: bytes, marks: bytes) -> NDArray[np.uint64]:
    """For each mark, a bit for each byte that equals it, and at least one bit to spare."""
    values = np.frombuffer(data, np.uint8)
    bits = np.zeros((len(marks), len(values) // 64 + 1), "<u8")
    for start in range(0, len(values), _PIECE):
        for row, mark in zip(bits.view(np.uint8), marks, strict=True):
            packed = np.packbits(values[start : start + _PIECE] == mark, bitorder="little")
            row[start // 8 : start // 8 + len(packed)] = packed
    return bits


def _moved_on(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    moved = bits << np.uint64(1)
    moved[1:] |= bits[:-1] >> 63
    return moved


def with_line_feeds(data: bytes, separator: str, width: int) -> bytes:
    """A lone carriage return ends a line, unless it stands within a row that is whole with it.

    Where rows may be short, two of them could look like one, and so it always ends a line.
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
    """A quote counts only as the first and the last character of its cell."""
    pads = [pad for pad in (b" ", b"\t") if pad != separator.encode()]
    if not any(_has_pair(data, pad, b'"') for pad in pads):
        return data
    mark, padding = re.escape(separator.encode()), b"[%s]++" % b"".join(pads)
    data = re.sub(rb'(?<![^\n%s])%s"' % (mark, padding), b'"', data)
    return re.sub(rb'"%s(?![^\r\n%s])' % (padding, mark), b'"', data)


def _has_pair(data: bytes, first: bytes, second: bytes) -> bool:
    if first not in data or second not in data:
        return False
    pair = int.from_bytes(first + second, "little")
    views = [np.frombuffer(data, "<u2", (len(data) - odd) // 2, odd) for odd in (0, 1)]
    starts = range(0, len(views[0]), _PIECE)
    return any((view[i : i + _PIECE] == pair).any() for i in starts for view in views)
