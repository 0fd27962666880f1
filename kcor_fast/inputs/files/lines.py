"""Repairs of irregular lines, which the scan kernel cannot read."""

import re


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
