"""The layout that makes the kernels fast.

A lane is one cohort, or one bootstrap replicate of it. Weekly arrays are shaped
[block, t, LANES] and per-lane arrays [block, LANES]. The innermost loops run over lanes, so that
recurrences over weeks still compile to vector instructions.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .jit import Floats

LANES = 64


def to_lanes(rows: Floats) -> Floats:
    """[row, ...] as [block, ..., LANES], padded with zeros."""
    padded = np.zeros((-(-len(rows) // LANES) * LANES, *rows.shape[1:]))
    padded[: len(rows)] = rows
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, LANES, *rows.shape[1:]), 1, -1))


def from_lanes(blocks: Any, rows: int) -> Any:
    """[block, ..., LANES] as [row, ...]."""
    shape = (len(blocks) * LANES, *blocks.shape[1:-1])
    return np.ascontiguousarray(np.moveaxis(blocks, -1, 1).reshape(shape)[:rows])


@intrinsic
def _on_stack(typing_context: Any) -> Any:
    vector = types.Array(types.float64, 1, "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), size=LANES)
        length, itemsize = (context.get_constant(types.intp, n) for n in (LANES, 8))
        cgutils.memset(builder, data, context.get_constant(types.intp, 8 * LANES), 0)
        array = context.make_array(vector)(context, builder)
        populate_array(array, data, [length], [itemsize], itemsize, meminfo=None)
        return array._getvalue()

    return vector(), build


# Zeros, one a lane. On the stack the compiler knows that nothing else overlaps them, and so
# vectorises without run-time checks. They must not be returned from the kernel.
lane_zeros = (lambda: np.zeros(LANES)) if numba.config.DISABLE_JIT else _on_stack
