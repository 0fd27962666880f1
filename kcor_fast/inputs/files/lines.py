"""Repairs of lines that the scan does not vouch for."""

import re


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
    if not any(pad + b'"' in data for pad in pads):
        return data
    mark, padding = re.escape(separator.encode()), b"[%s]++" % b"".join(pads)
    data = re.sub(rb'(?<![^\n%s])%s"' % (mark, padding), b'"', data)
    return re.sub(rb'"%s(?![^\r\n%s])' % (padding, mark), b'"', data)
