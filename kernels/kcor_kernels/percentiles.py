"""Percentile limits of curves, without sorting.

A replicate that is extreme in one week mostly is so in the next. So the kernel keeps the few most
extreme replicates in order from week to week, and only scans the rest for newcomers.
"""

import math

import numpy as np

from .jit import Floats, Ints, helper, kernel
from .lanes import LANES, lane_zeros

LOWER, UPPER, DEFINED = 0, 1, 2


def tail_length(replicates: int, tail: float) -> int:
    """How many extreme replicates `percentile_limits` needs to keep on each side."""
    return min(int(tail * (replicates + 1)) + 1, replicates)


@helper
def _insert(keys: Floats, members: Ints, place: int, key: float, member: int) -> None:
    # Unsigned indices spare the test for a negative one.
    at, one = np.uint64(place), np.uint64(1)
    while at and keys[at - one] > key:
        keys[at], members[at] = keys[at - one], members[at - one]
        at -= one
    keys[at], members[at] = key, member


@kernel
def percentile_limits(
    logs: Floats, replicates: int, tail: float, members: Ints, keys: Floats, out: Floats
) -> None:
    """out[LOWER|UPPER|DEFINED, curve, week] for exp(logs[curve, week, :replicates]), without NaN.

    Of n values, the limit is at rank tail·(n + 1) from either end, interpolated. `logs` is padded
    to whole lanes, and the padding is overwritten. `members` and `keys` are scratch space, both
    [3, tail_length].
    """
    kept, width = members.shape[1], logs.shape[2]
    key, saved, hidden = keys[0], keys[1], members[2]
    for curve in range(len(logs)):
        for place in range(kept):
            members[LOWER, place] = members[UPPER, place] = place
        for week in range(logs.shape[1]):
            values = logs[curve, week]
            for r in range(replicates, width):
                values[r] = math.nan
            defined = 0
            for r in range(width):
                defined += values[r] == values[r]
            out[DEFINED, curve, week] = defined
            rank = max(tail * (defined + 1) - 1.0, 0.0)
            below = int(rank)
            above = max(min(below + 1, defined - 1, kept - 1), 0)

            for side in range(2):
                sign = 1.0 if side == LOWER else -1.0
                extreme = members[side]
                # Members are hidden as NaN meanwhile, so that the scan finds newcomers only.
                for place in range(kept):
                    member = hidden[place] = extreme[place]
                    value = saved[place] = values[np.uint64(member)]
                    values[np.uint64(member)] = math.nan
                    _insert(
                        key, extreme, place, sign * value if value == value else math.inf, member
                    )
                least = lane_zeros()
                for lane in range(LANES):
                    least[lane] = math.inf
                for start in range(0, width, LANES):
                    for lane in range(LANES):
                        value = sign * values[np.uint64(start + lane)]
                        least[lane] = value if value < least[lane] else least[lane]
                bound = key[kept - 1]
                for lane in range(LANES):
                    if least[lane] < bound:
                        for r in range(lane, width, LANES):
                            value = sign * values[np.uint64(r)]
                            if value < bound:
                                _insert(key, extreme, kept - 1, value, r)
                                bound = key[kept - 1]
                for place in range(kept):
                    values[np.uint64(hidden[place])] = saved[place]
                first, second = math.exp(sign * key[below]), math.exp(sign * key[above])
                limit = first + (rank - below) * (second - first)
                out[side, curve, week] = limit if defined else math.nan
