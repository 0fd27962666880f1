"""Cutting SAS transport files and SPSS files into small files of the same format.

pyreadstat can reach a later row of these only by reading all the rows before it. Giving it the
file's header with one stretch of rows at a time keeps the work linear and the memory bounded.
"""

import re
import struct
import sys
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .archives import stream_of, unpacked_streams

TRANSPORT_RECORD = 80
MOST_BYTES = 32 << 20
READ_BYTES = 1 << 20

_STATED_ROWS = re.compile(
    rb"(HEADER RECORD\*{7}OBSV8   HEADER RECORD!{7})( *\d+)(?<=^.{63})(.*)", re.S
)
# Places in the header of an SPSS system file.
_LAYOUT, _COMPRESSION, _ROWS, _BIAS, _VARIABLES = 64, 72, 80, 84, 176
_BYTECODE, _ZLIB = 1, 2
_VARIABLE_RECORD = 2
_SPACES, _SYSTEM_MISSING = 254, 255


class Piece(NamedTuple):
    """A complete file. It has at least `rows` rows, even if the last ones look like padding."""

    content: bytes
    rows: int


def transport_pieces(header: bytes, file: BinaryIO, meta: Any, rows: int) -> Iterator[Piece]:
    """Cut a transport file into pieces of about `rows` rows. `file` is at the first row."""
    width = sum(meta.variable_storage_width.values())
    rows = _rows_that_fit(rows, width)
    # Version 8 may state the file's number of rows, which would be wrong for a piece.
    stated = _STATED_ROWS.fullmatch(header[-TRANSPORT_RECORD:])
    left = int(stated[2]) if stated else 0
    if stated:
        header = header[:-TRANSPORT_RECORD] + stated[1] + b"0" * 15 + stated[3]
    data = file.read(rows * width + TRANSPORT_RECORD)
    # The padding at the end is shorter than a record, and must stay within the last piece.
    while len(data) == rows * width + TRANSPORT_RECORD:
        yield Piece(header + data[:-TRANSPORT_RECORD], rows)
        data = data[-TRANSPORT_RECORD:] + file.read(rows * width)
        left -= rows
    if data[len(data) - len(data) % width :].strip(b" \0"):
        raise EOFError("it ends within a row")
    if len(data) < left * width:
        raise EOFError("it has fewer rows than its header states")
    yield Piece(header + data, max(left, 0))


def spss_pieces(header: bytes, file: BinaryIO, meta: Any, rows: int) -> Iterator[Piece]:
    """As `transport_pieces`. The pieces are not compressed, whether or not the file is."""
    order = "<" if struct.unpack_from("<i", header, _LAYOUT)[0] in (2, 3) else ">"
    (compression,) = struct.unpack_from(f"{order}i", header, _COMPRESSION)
    (bias,) = struct.unpack_from(f"{order}d", header, _BIAS)
    if compression == _ZLIB:
        file = unpacked_streams(zlib.decompressobj, stream_of(_zlib_blocks(file, order)))
    if compression in (_BYTECODE, _ZLIB):
        file = stream_of(_expanded(file, order, bias))
    width = 8 * _cells_in_a_row(header, order)
    rows = _rows_that_fit(rows, width)
    left = meta.number_rows or sys.maxsize
    plain = bytearray(b"$FL2" + header[4:])
    struct.pack_into(f"{order}i", plain, _COMPRESSION, 0)
    while left and (data := file.read(min(rows, left) * width)):
        count, rest = divmod(len(data), width)
        if rest:
            raise EOFError("it ends within a row")
        struct.pack_into(f"{order}i", plain, _ROWS, count)
        yield Piece(bytes(plain) + data, count)
        left -= count


def _rows_that_fit(rows: int, width: int) -> int:
    if width <= 0:
        raise EOFError("its header gives the rows no length")
    return max(min(rows, MOST_BYTES // width), 1)


def _cells_in_a_row(header: bytes, order: str) -> int:
    """Counts the variable records, because some writers state a wrong number in the header."""
    cells, place = 0, _VARIABLES
    while struct.unpack_from(f"{order}i", header, place)[0] == _VARIABLE_RECORD:
        has_label, missing_codes = struct.unpack_from(f"{order}2i", header, place + 8)
        place += 32
        if has_label:
            (length,) = struct.unpack_from(f"{order}I", header, place)
            place += 4 + (length + 3) // 4 * 4
        place += 8 * abs(missing_codes)
        cells += 1
    return cells


def _zlib_blocks(file: BinaryIO, order: str) -> Iterator[bytes]:
    """The bytes between a zsav file's three offsets and its trailer."""
    offsets = file.read(24)
    if len(offsets) < 24:
        raise EOFError("it ends too early")
    _, trailer, _ = struct.unpack(f"{order}3q", offsets)
    while data := file.read(min(READ_BYTES, max(trailer - file.tell(), 0))):
        yield data


def _expanded(packed: BinaryIO, order: str, bias: float) -> Iterator[bytes]:
    from kcor_kernels.spss import expand_bytecode

    numbers = (np.arange(256) - bias).astype(f"{order}f8")
    numbers[_SYSTEM_MISSING] = -sys.float_info.max
    meanings = numbers.view(np.uint64)
    meanings[_SPACES] = int.from_bytes(b" " * 8)
    left = b""
    while data := packed.read(READ_BYTES):
        left += data
        codes = np.frombuffer(bytearray(left), np.uint8, len(left) // 8 * 8)
        cells = np.empty(len(codes), np.uint64)
        used, written, has_ended = expand_bytecode(codes, codes.view(np.uint64), meanings, cells)
        yield cells[:written].tobytes()
        if has_ended:
            return
        left = left[8 * used :]
    if left:
        raise EOFError("it ends within a row")
