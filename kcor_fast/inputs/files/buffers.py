"""Large arrays that are used again, since fresh memory costs as much as reading a file into it."""

import weakref
from collections import deque
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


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
