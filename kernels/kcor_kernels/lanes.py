"""The layout that makes the kernels fast.

A lane is one cohort, or one bootstrap replicate of it. Weekly arrays are shaped
[block, t, LANES] and per-lane arrays [block, LANES]. The innermost loops run over lanes, so that
recurrences over weeks still compile to vector instructions.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .intrinsics import stack_zeros, stack_zeros_like
from .jit import Floats

Singles = NDArray[np.float32]

LANES = 64
_CACHE_LINE = 64  # bytes

lane_zeros = stack_zeros(LANES, np.float64)
lane_zeros_like = stack_zeros_like(LANES)
lane_words = stack_zeros(LANES, np.uint32)


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> Any:
    """As `np.empty`, but at the start of a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room: Any = np.empty(size + _CACHE_LINE, dtype)
    start = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[start : start + size].reshape(shape)


def to_lanes(rows: Any, blocks: Any = None) -> Floats:
    """[row, ...] as [block, ..., LANES], padded with zeros. It fills `blocks` if they are given."""
    if blocks is None:
        blocks = np.empty((-(-len(rows) // LANES), *rows.shape[1:], LANES))
    by_row, whole = np.moveaxis(blocks, -1, 1), len(rows) // LANES
    by_row[:whole] = rows[: whole * LANES].reshape(whole, LANES, *rows.shape[1:])
    blocks[whole:] = 0
    by_row[whole:, : len(rows) % LANES] = rows[whole * LANES :]
    return blocks


def from_lanes(blocks: Any, rows: int) -> Any:
    """[block, ..., LANES] as [row, ...]."""
    shape = (len(blocks) * LANES, *blocks.shape[1:-1])
    return np.ascontiguousarray(np.moveaxis(blocks, -1, 1).reshape(shape)[:rows])


def flat_lanes(values: Any, rows: int) -> Any:
    """[..., block, LANES] as [..., row]."""
    return values.reshape(*values.shape[:-2], values.shape[-2] * LANES)[..., :rows]
