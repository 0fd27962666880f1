"""The layout that makes the kernels fast.

A lane is one cohort, or one bootstrap replicate of it. Weekly arrays are shaped
[block, t, LANES] and per-lane arrays [block, LANES]. The innermost loops run over lanes, so that
recurrences over weeks still compile to vector instructions.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .intrinsics import stack_zeros
from .jit import Floats

Singles = NDArray[np.float32]

LANES = 64

lane_zeros = stack_zeros(LANES, np.float64)
lane_singles = stack_zeros(LANES, np.float32)
lane_words = stack_zeros(LANES, np.uint32)


def to_lanes(rows: Floats) -> Floats:
    """[row, ...] as [block, ..., LANES], padded with zeros."""
    padded = np.zeros((-(-len(rows) // LANES) * LANES, *rows.shape[1:]))
    padded[: len(rows)] = rows
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, LANES, *rows.shape[1:]), 1, -1))


def from_lanes(blocks: Any, rows: int) -> Any:
    """[block, ..., LANES] as [row, ...]."""
    shape = (len(blocks) * LANES, *blocks.shape[1:-1])
    return np.ascontiguousarray(np.moveaxis(blocks, -1, 1).reshape(shape)[:rows])
