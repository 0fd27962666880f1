"""A table from the 64-bit keys of cells to their values, by open addressing.

The table's length is a power of two, and it always has a free slot, whose value is UNSEEN.
"""

import numpy as np
from numpy.typing import NDArray

from ..jit import helper, kernel
from .bits import lowest_bit
from .scan import Keys, Places

Values = NDArray[np.int32]

UNSEEN = np.iinfo(np.int32).min

_ONE, _SCATTER = np.uint64(1), np.uint64(0x9E3779B97F4A7C15)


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


@kernel
def spread(values: Values, rows: Places, other: int, out: Values) -> None:
    """out[rows] = values, and `other` elsewhere."""
    for row in range(len(out)):
        out[row] = other
    for index in range(len(rows)):
        out[rows[index]] = values[index]
