"""Delimited text, 64 bytes at a time: its rows, and a key for each wanted cell.

`data` holds `size` bytes of text, and then at least PADDING bytes of any value. No kernel reads
or writes outside its arrays, whatever the text holds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..jit import Ints, helper, kernel
from .bits import count_bits, list_bits, lowest_bit, places_of, word_at

Bytes = NDArray[np.uint8]
Keys = NDArray[np.uint64]
Places = NDArray[np.uint32]

PADDING = 80
# Places of cell ends: a piece's, those of one unfinished row, and room to overshoot.
SCRATCH = 1 << 15
NOT_VOUCHED = -1
# Kinds of rows. A short one has fewer cells than the header, and a blank line no separator.
WHOLE, SHORT, EMPTY, BLANK_LINE = 0, 1, 2, 3
LINE_FEED, RETURN, QUOTE = 10, 13, 34

# The rows of so many cells are still in the first cache when their keys are made.
_PIECE = 8192
_NONE, _ONE, _TOP, _ALL = np.uint64(0), np.uint64(1), np.uint64(63), np.uint64(2**64 - 1)
_ODD, _OTHER_ODD = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
# For a cell of each length, the bits that it fills of its first word and of its second.
_FIRST_BYTES = np.array([256 ** min(length, 8) - 1 for length in range(17)], np.uint64)
_NEXT_BYTES = np.array([256 ** max(length - 8, 0) - 1 for length in range(17)], np.uint64)
_MOST_DIGITS = 17
# A cast to this spares an index the test for being negative.
_at = np.uint32
signed: Callable[[Any], Any] = np.int64


@helper
def _present(at: int, size: int) -> np.uint64:
    """The bits of the 64 bytes from `at` on that lie within the text."""
    return _ALL if size - at >= 64 else (_ONE << np.uint64(size - at)) - _ONE


@helper
def _quoted(quotes: np.uint64, before: np.uint64) -> np.uint64:
    """The bits from each opening quote up to its closing one. `before` is the last word's."""
    for step in range(6):
        quotes ^= quotes << np.uint64(1 << step)
    return ~quotes if before >> _TOP else quotes


@helper
def _after(bits: np.uint64, before: np.uint64) -> np.uint64:
    return bits << _ONE | before >> _TOP


@kernel
def find_whole_rows(data: Bytes, size: int) -> tuple[int, int]:
    """The place after the last line feed outside quotes, or 0; and the number of line feeds."""
    quoted, last_feeds, last_at, lines = _NONE, _NONE, 0, 0
    for at in range(0, size, 64):
        quotes = places_of(data, at, QUOTE)
        feeds = places_of(data, at, LINE_FEED) & _present(at, size)
        lines += count_bits(feeds)
        if quotes | quoted:
            quoted = _quoted(quotes, quoted)
            feeds &= ~quoted
        last_at = at if feeds else last_at
        last_feeds = feeds if feeds else last_feeds
    end = 0
    while last_feeds:
        end = last_at + lowest_bit(last_feeds) + 1
        last_feeds &= last_feeds - _ONE
    return end, lines


@helper
def _is_blank(data: Bytes, start: int, end: int, separator: int) -> bool:
    """Whether the cells from `start` on hold only spaces, of any kind."""
    inside = False
    for at in range(start, end):
        byte = data[_at(at)]
        if byte == QUOTE:
            inside = not inside
            if inside and at > start and data[_at(at - 1)] == QUOTE:
                return False
        elif inside or byte != separator:
            is_space = byte == 32 or 9 <= byte <= RETURN or byte == 0x1A or byte == 0xA0
            if not (is_space or (byte == 0xC2 and data[_at(at + 1)] == 0xA0)):
                return False
    return True


@helper
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ word >> np.uint64(30)) * _ODD
    word = (word ^ word >> np.uint64(27)) * _OTHER_ODD
    return word ^ word >> np.uint64(31)


@helper
def short_key(first: np.uint64, second: np.uint64, length: int) -> np.uint64:
    """The key of a text of up to 16 bytes. It is 0 for none, and exact up to 8 bytes."""
    kept = np.uint64(min(length, 16))
    return (first & _FIRST_BYTES[kept] ^ _mixed(second & _NEXT_BYTES[kept])) * _ODD


@helper
def long_key(data: Bytes, start: int, length: int) -> np.uint64:
    """As `short_key`, for any length. It reads nothing past a text of 8 bytes or more."""
    if length < 8:
        return (word_at(data, start) & _FIRST_BYTES[length]) * _ODD
    key = word_at(data, start + length - 8) >> np.uint64(-length % 8 * 8)
    for offset in range((length - 1) // 8 * 8 - 8, -1, -8):
        key = _mixed(key) ^ word_at(data, start + offset)
    return key * _ODD


@helper
def _cell(
    data: Bytes, places: Places, firsts: Places, row: int, column: int, has_returns: bool
) -> tuple[int, int]:
    """A cell's start and length. There is no branch, since cells are empty or quoted at random."""
    cell, last = signed(firsts[row]) + column, signed(firsts[row + 1])
    start = signed(places[np.uint64(min(cell, last))])
    end = signed(places[np.uint64(min(cell + 1, last))]) - 1
    if has_returns:
        end -= signed(data[np.uint64(max(end - 1, 0))] == RETURN)
    is_quoted = signed(data[np.uint64(start)] == QUOTE)
    return start + is_quoted, max(end - start - 2 * is_quoted, 0)


@helper
def _fill_keys(
    data: Bytes, places: Places, firsts: Places, column: int, has_returns: bool, keys: Keys
) -> int:
    """The keys of a column's cells, which are right up to 16 bytes. Gives the greatest length."""
    longest = 0
    for row in range(len(keys)):
        start, length = _cell(data, places, firsts, row, column, has_returns)
        longest = max(longest, length)
        keys[row] = short_key(word_at(data, start), word_at(data, start + 8), length)
    return longest


@helper
def _fill_short_keys(
    data: Bytes, places: Places, firsts: Places, column: int, has_returns: bool, keys: Keys
) -> int:
    """As `_fill_keys`, up to 8 bytes."""
    longest = 0
    for row in range(len(keys)):
        start, length = _cell(data, places, firsts, row, column, has_returns)
        longest = max(longest, length)
        keys[row] = (word_at(data, start) & _FIRST_BYTES[np.uint64(min(length, 8))]) * _ODD
    return longest


@helper
def _bare(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """A cell without the carriage return after it and the quotes around it."""
    if end > start and data[_at(end - 1)] == RETURN:
        end -= 1
    if end - start > 1 and data[_at(start)] == QUOTE:
        return start + 1, end - 1
    return start, end


@kernel
def scan_rows(
    data: Bytes,
    size: int,
    separator: int,
    width: int,
    columns: Ints,
    scratch: Places,
    starts: Places,
    kinds: Bytes,
    keys: Keys,
) -> int:
    """Fill in each row's start and kind, and keys[column, row]. Gives the number of rows.

    The text must end in a line feed, and the arrays have a row for each line feed. `scratch` is
    [3, SCRATCH], and `columns` no longer than a row of it. The result is NOT_VOUCHED for a quote
    that neither opens nor closes a cell, a carriage return without a line feed, or a filled cell
    beyond `width`.
    """
    # A cell starts at the place before its own in `places`, and ends one byte short of its own.
    places, firsts, longest = scratch[0], scratch[1], scratch[2]
    longest[: len(columns)] = 0
    places[0] = firsts[0] = 0
    count, rows, done = 1, 0, 0
    quoted, closing, returns, may_open, faults = _NONE, _NONE, _NONE, _ALL, _NONE
    has_returns = False
    for at in range(0, size, 64):
        present = _present(at, size)
        feeds = places_of(data, at, LINE_FEED) & present
        ends = (places_of(data, at, separator) & present) | feeds
        quotes = places_of(data, at, QUOTE) & present
        own_returns = places_of(data, at, RETURN) & present
        if quotes | own_returns | quoted | closing | returns:
            quoted = _quoted(quotes, quoted)
            faults |= quotes & quoted & ~_after(ends | quotes, may_open)
            faults |= _after(quotes & ~quoted, closing) & ~(ends | quotes | own_returns)
            faults |= _after(own_returns, returns) & ~feeds
            closing, returns = quotes & ~quoted, own_returns
            has_returns |= own_returns != 0
            feeds &= ~quoted
            ends &= ~quoted
        may_open = ends | quotes

        while feeds:
            rows += 1
            firsts[_at(rows)] = count + count_bits(ends & (feeds - _ONE) & ~feeds)
            feeds &= feeds - _ONE
        for step in range(0, 64, 8):
            eight = ends >> np.uint64(step) & np.uint64(255)
            list_bits(places, count, np.uint8(eight), _at(at + step + 1))
            count += count_bits(eight)

        if count < _PIECE and at + 64 < size:
            continue
        if faults or count > SCRATCH - 80 or done + rows > len(starts):
            return NOT_VOUCHED
        for row in range(rows):
            first, last = signed(firsts[row]), signed(firsts[row + 1])
            start, end = signed(places[_at(first)]), signed(places[_at(last)])
            starts[_at(done + row)] = start
            if _is_blank(data, start, end, separator):
                kinds[_at(done + row)] = BLANK_LINE if last - first == 1 and width > 1 else EMPTY
            else:
                kinds[_at(done + row)] = SHORT if last - first < width else WHOLE
            beyond = signed(places[_at(min(first + width, last))])
            if not _is_blank(data, beyond, end, separator):
                return NOT_VOUCHED
        for index in range(len(columns)):
            column, own = columns[index], keys[index, done : done + rows]
            # The longest cell so far tells which of three ways, each slower than the last, will do.
            if longest[index] <= 8:
                longest[index] = _fill_short_keys(data, places, firsts, column, has_returns, own)
            if 8 < longest[index] <= 16:
                longest[index] = max(_fill_keys(data, places, firsts, column, has_returns, own), 9)
            if longest[index] > 16:
                for row in range(rows):
                    start, length = _cell(data, places, firsts, row, column, has_returns)
                    own[row] = long_key(data, start, length)
        if rows:
            unfinished = signed(firsts[rows])
            count -= unfinished
            for place in range(count):
                places[place] = places[_at(unfinished + place)]
            done, rows = done + rows, 0
    return NOT_VOUCHED if count > 1 or (size > 0 and places[0] != size) else done


@helper
def _find_cell(data: Bytes, size: int, start: int, separator: int, column: int) -> tuple[int, int]:
    """The bounds of a cell in the row that starts at `start`. A short row's are empty."""
    quoted = _NONE
    for at in range(start, size, 64):
        quotes = places_of(data, at, QUOTE)
        if quotes | quoted:
            quoted = _quoted(quotes, quoted)
        ends = (places_of(data, at, separator) | places_of(data, at, LINE_FEED)) & ~quoted
        ends &= _present(at, size)
        while ends:
            end = at + lowest_bit(ends)
            if column == 0:
                return _bare(data, start, end)
            if data[_at(end)] == LINE_FEED:
                return 0, 0
            start, column = end + 1, column - 1
            ends &= ends - _ONE
    return 0, 0


@kernel
def copy_cells(
    data: Bytes, size: int, starts: Places, separator: int, column: int, out: Bytes
) -> int:
    """A column's texts, each followed by a carriage return, which none of them holds.

    Gives the bytes that they need. What does not fit `out` is not written.
    """
    length = 0
    for row in range(len(starts)):
        at, end = _find_cell(data, size, signed(starts[row]), separator, column)
        while at <= end:
            byte = data[_at(at)] if at < end else RETURN
            if length < len(out):
                out[_at(length)] = byte
            length += byte != RETURN or at == end
            at += 2 if byte == QUOTE and at + 1 < end else 1
    return length


@kernel
def read_whole_numbers(
    data: Bytes, size: int, starts: Places, separator: int, column: int, out: Ints
) -> bool:
    """Whether all of a column's cells are digits without leading zeros. Then `out` has them."""
    for row in range(len(starts)):
        start, end = _find_cell(data, size, signed(starts[row]), separator, column)
        if not 0 < end - start <= _MOST_DIGITS or (data[_at(start)] == 48 and end - start > 1):
            return False
        number = 0
        for at in range(start, end):
            digit = signed(data[_at(at)]) - 48
            if not 0 <= digit <= 9:
                return False
            number = 10 * number + digit
        out[row] = number
    return True
