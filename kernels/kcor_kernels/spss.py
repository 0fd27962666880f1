"""Undoing the bytecode compression of SPSS system files."""

import numpy as np
from numpy.typing import NDArray

from .jit import kernel

_PADDING, _END, _LITERAL = 0, 252, 253


@kernel
def expand_bytecode(
    codes: NDArray[np.uint8],
    words: NDArray[np.uint64],
    meanings: NDArray[np.uint64],
    cells: NDArray[np.uint64],
) -> tuple[int, int, bool]:
    """Expand the complete groups at the start of `words` into cells of eight bytes.

    A group is one word of eight codes, followed by a word for each code that announces a literal.
    Any other code stands for its entry among the 256 `meanings`. `codes` holds the bytes of
    `words`, and `cells` has room for one cell for each of them.

    Returns the words used, the cells written, and whether the code for the end was met.
    """
    used = written = 0
    while used < len(words):
        following, filled = used + 1, written
        for place in range(8 * used, 8 * used + 8):
            code = codes[place]
            if code == _END:
                return following, filled, True
            if code == _LITERAL:
                if following == len(words):
                    return used, written, False
                cells[filled] = words[following]
                following += 1
                filled += 1
            elif code != _PADDING:
                cells[filled] = meanings[code]
                filled += 1
        used, written = following, filled
    return used, written, False
