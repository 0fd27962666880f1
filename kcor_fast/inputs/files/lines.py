"""Checks and repairs of a block of lines, for what polars would misread without a word."""

import re
from typing import NamedTuple

import numpy as np

# NumPy is several times quicker here than the methods of bytes, and needs no GIL.
# Pieces of this size stay in the cache.
_PIECE = 1 << 18


class Shape(NamedTuple):
    lines: int
    most_cells: int


def shape_of(data: bytes, separator: str) -> Shape:
    """A separator between quotes counts too, so no row has more than `most_cells`."""
    values = np.frombuffer(data, np.uint8)
    bits = np.zeros((2, len(values) // 64 + 1), "<u8")
    for start in range(0, len(values), _PIECE):
        for row, mark in zip(bits.view(np.uint8), (ord("\n"), ord(separator)), strict=True):
            packed = np.packbits(values[start : start + _PIECE] == mark, bitorder="little")
            row[start // 8 : start // 8 + len(packed)] = packed
    line_ends, separators = bits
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
    totals = np.sort(np.concatenate(before))
    return Shape(len(totals) - 2 + (not data.endswith(b"\n")), int(np.diff(totals).max()) + 1)


def with_line_feeds(data: bytes, separator: str, width: int) -> bytes:
    """A lone carriage return ends a line, unless it stands within a row that is whole with it.

    Where rows may be short, two of them could look like one, and so it always ends a line.
    """
    if not _has_pair(data, b"\r", b"\n", second_matches=False):
        return data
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


def _has_pair(data: bytes, first: bytes, second: bytes, second_matches: bool = True) -> bool:
    if first not in data or (second_matches and second not in data):
        return False
    values = np.frombuffer(data, np.uint8)
    compare = np.equal if second_matches else np.not_equal
    pieces = (values[start : start + _PIECE + 1] for start in range(0, len(values), _PIECE))
    return any(((x[:-1] == ord(first)) & compare(x[1:], ord(second))).any() for x in pieces)
