"""The arrays that the kernels work on."""

from dataclasses import dataclass, field

import numpy as np

from kcor_kernels import status
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, aligned_empty

TRACED_PASSES = 12


@dataclass(frozen=True, eq=False)
class Lanes:
    """Weekly arrays [block, t, LANES]: the counts, and the outputs of the kernels.

    `multiplier` holds known factors of the hazard, or has no blocks.
    """

    at_risk: Floats
    deaths: Floats
    raw: Floats
    hazard: Floats
    cumulative: Floats
    fitted: Floats
    multiplier: Floats = field(default_factory=lambda: np.empty((0, 0, LANES)))

    @classmethod
    def empty(cls, blocks: int, weeks: int) -> "Lanes":
        return cls(*aligned_empty((6, blocks, weeks, LANES)))

    def first(self, blocks: int) -> "Lanes":
        return Lanes(*(array[:blocks] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Fit:
    """`values` has the rows that kcor_kernels.status names. The rest is [block, ..., LANES]."""

    values: Floats
    code: Ints
    offsets: Floats
    trace: Floats

    @classmethod
    def empty(cls, blocks: int, offsets: int) -> "Fit":
        return cls(
            values=np.empty((status.FIT_ROWS, blocks, LANES)),
            code=np.empty((blocks, LANES), np.int64),
            offsets=np.empty((blocks, offsets, LANES)),
            trace=np.empty((blocks, TRACED_PASSES, LANES)),
        )
