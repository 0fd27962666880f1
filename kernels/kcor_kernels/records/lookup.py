"""From cells to their values: by a table of 64-bit keys with open addressing, or by an index.

The table's length is a power of two, and it always has a free slot, whose value is UNSEEN.
Typed columns come as Arrow's buffers. `filled` has a bit for each row, from bit `offset` on.
"""

import numpy as np
from numpy.typing import NDArray

from ..jit import helper, kernel
from .bits import lowest_bit
from .scan import Bytes, Keys, long_key, short_key, signed

Values = NDArray[np.int32]

UNSEEN = np.iinfo(np.int32).min
# The key of a missing number. As a float it is not a number.
NO_NUMBER = 0x7FF8_0000_0BAD_CE11
# Numbers from -INDEXED up to INDEXED index their values. As dates, they run from 1790 to 2149.
INDEXED = 1 << 16
NO_BUFFER, TOO_LONG = 1 << 32, -1
# Equal codes in successive rows would wait for each other, so they are counted in several places.
COUNTERS = 4

# An Arrow view has 4 bytes of length, and then the text, or 4 bytes of it, its buffer and start.
IN_VIEW = 12
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)
_NONE, _ONE, _SCATTER = np.uint64(0), np.uint64(1), np.uint64(0x9E3779B97F4A7C15)


@helper
def _slot(key: np.uint64, known: Keys, values: Values) -> np.uint64:
    """The slot that has the key, or the free one where it belongs."""
    size = np.uint64(len(known))
    slot = (key ^ key >> np.uint64(32)) * _SCATTER >> np.uint64(64 - lowest_bit(size))
    while known[slot] != key and values[slot] != UNSEEN:
        slot = (slot + _ONE) & (size - _ONE)
    return slot


@kernel
def look_up(keys: Keys, known: Keys, values: Values, out: Values) -> int:
    """Each key's value, or UNSEEN. Gives the number of those."""
    unseen = 0
    for row in range(len(keys)):
        value = values[_slot(keys[row], known, values)]
        out[row] = value
        unseen += value == UNSEEN
    return unseen


@kernel
def remember(keys: Keys, new: Values, known: Keys, values: Values) -> None:
    for index in range(len(keys)):
        slot = _slot(keys[index], known, values)
        known[slot], values[slot] = keys[index], new[index]


@helper
def _bit(filled: Bytes, at: int) -> np.uint64:
    return np.uint64(filled[np.uint64(at >> 3)] >> (at & 7) & 1)


@helper
def _filled_rows(filled: Bytes, at: int, count: int) -> np.uint64:
    """The bits of up to 64 rows. Most cells are empty, so the loops visit only these."""
    count, bits = min(count, 64), np.uint64(filled[at >> 3]) >> np.uint64(at & 7)
    for byte in range(1, ((at & 7) + count + 7) >> 3):
        bits |= np.uint64(filled[np.uint64((at >> 3) + byte)]) << np.uint64(8 * byte - (at & 7))
    return bits & ~_NONE >> np.uint64(64 - count)


@helper
def _view_key(views: Keys, row: np.uint64) -> tuple[np.uint64, int]:
    """The key of a text that lies in its view, and the text's length."""
    low, high = views[row + row], views[row + row + _ONE]
    length = signed(low & _LOW_HALF)
    return short_key(low >> _HALF | high << _HALF, high >> _HALF, length), length


@helper
def _count_unseen(values: Values) -> int:
    unseen = np.int32(0)
    for row in range(len(values)):
        unseen = np.int32(unseen + (values[row] == UNSEEN))
    return int(unseen)


@kernel
def look_up_numbers(
    numbers: NDArray[np.signedinteger],
    filled: Bytes,
    offset: int,
    known: Keys,
    values: Values,
    indexed: Values,
    out: Values,
) -> int:
    """As `look_up`, where each number is its own key. `indexed` has the values of small ones."""
    if_empty = values[_slot(np.uint64(NO_NUMBER), known, values)]
    for row in range(len(out)):
        out[row] = if_empty
    for first in range(0, len(out), 64):
        bits = _filled_rows(filled, offset + first, len(out) - first)
        while bits:
            at = np.uint64(first + lowest_bit(bits))
            number = signed(numbers[at])
            if number >= -INDEXED and number < INDEXED:
                out[at] = indexed[np.uint64(number + INDEXED)]
            else:
                out[at] = values[_slot(np.uint64(number), known, values)]
            bits &= bits - _ONE
    return _count_unseen(out)


@kernel
def look_up_views(
    views: Keys, filled: Bytes, offset: int, known: Keys, values: Values, out: Values
) -> int:
    """As `look_up`, for texts. Gives TOO_LONG as soon as one does not lie in its view."""
    if_empty = values[_slot(_NONE, known, values)]
    for row in range(len(out)):
        out[row] = if_empty
    for first in range(0, len(out), 64):
        bits = _filled_rows(filled, offset + first, len(out) - first)
        while bits:
            at = np.uint64(first + lowest_bit(bits))
            key, length = _view_key(views, at)
            if length > IN_VIEW:
                return TOO_LONG
            out[at] = values[_slot(key, known, values)]
            bits &= bits - _ONE
    return _count_unseen(out)


@kernel
def key_views(views: Keys, filled: Bytes, offset: int, keys: Keys) -> int:
    """The keys of the texts that lie in their views. Gives the greatest length."""
    longest = 0
    for row in range(len(keys)):
        key, length = _view_key(views, np.uint64(row))
        is_filled = _bit(filled, offset + row)
        keys[row], longest = key * is_filled, max(longest, length * signed(is_filled))
    return longest


@kernel
def key_long_views(
    views: Keys, filled: Bytes, offset: int, buffer: int, data: Bytes, keys: Keys
) -> int:
    """The keys of the texts in one buffer, `data`. Gives the next buffer that has any."""
    following = NO_BUFFER
    for row in range(len(keys)):
        length, place = signed(views[2 * row] & _LOW_HALF), views[2 * row + 1]
        if length > IN_VIEW and _bit(filled, offset + row):
            own, start = signed(place & _LOW_HALF), signed(place >> _HALF)
            if own == buffer and start + length <= len(data):
                keys[row] = long_key(data, start, length)
            elif own > buffer:
                following = min(following, own)
    return following


@kernel
def count_codes(codes: Values, counts: NDArray[np.uint32]) -> None:
    """Add each code to one of its COUNTERS places in `counts`."""
    for row in range(len(codes)):
        place = np.uint64(COUNTERS * signed(codes[row]) + (row & COUNTERS - 1))
        counts[min(place, np.uint64(len(counts) - 1))] += 1
