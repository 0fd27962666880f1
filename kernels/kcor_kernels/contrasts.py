"""The replicates' inversion, ratios, anchors and pooling, on the log scale.

Single precision is ample here: limits are noisy at a thousandth of their interval's width.
"""

import math
from typing import Any

import numpy as np

from .elementary import SINH_RANGE, exp, log, single_log, single_log_expm1_ratio
from .jit import Floats, Ints, kernel
from .lanes import LANES, Singles, lane_singles

RATIO, KCOR = 0, 1

# A pool's weights are whole numbers that add up to about this, and its terms are rounded. So its
# sums are exact, and come out the same in whatever order the workers add them.
WHOLE_WEIGHT = 2**22

_ZERO, _INFINITY, _NAN = np.float32(0), np.float32(math.inf), np.float32(math.nan)
_LARGEST_TERM = np.float32(2**31 - 256)


@kernel
def neutralize(cumulative: Floats, theta: Floats, weeks: Ints, logs: Singles) -> None:
    """log H0 in the given weeks, where H0 = expm1(θ·H)/θ, and H0 = H at θ = 0.

    `logs` is [group, week, lane], each group taking as many consecutive blocks as it has room
    for. On the log scale a large θ·H cannot overflow.
    """
    blocks_per_group = logs.shape[2] // LANES
    variance, total, x, result = lane_singles(), lane_singles(), lane_singles(), lane_singles()
    for block in range(len(cumulative)):
        group, place = block // blocks_per_group, block % blocks_per_group
        for lane in range(LANES):
            variance[lane] = theta[block, lane]
        for row in range(len(weeks)):
            source = cumulative[block, weeks[row]]
            target = logs[group, row, place * LANES :]
            beyond_series = False
            # A loop with a double in it gets vectors of half as many lanes.
            for lane in range(LANES):
                total[lane] = source[lane]
            for lane in range(LANES):
                x[lane] = variance[lane] * total[lane]
                beyond_series |= x[lane] > np.float32(SINH_RANGE)
                result[lane] = single_log(total[lane])
            for lane in range(LANES):
                target[lane] = result[lane] + single_log_expm1_ratio(x[lane])
            for lane in range(LANES if beyond_series else 0):
                direct = x[lane] + single_log(np.float32(1.0 - exp(-np.float64(x[lane]))) / x[lane])
                is_beyond = x[lane] > np.float32(SINH_RANGE)
                target[lane] = result[lane] + direct if is_beyond else target[lane]


@kernel
def contrast(
    numerator: Singles, denominator: Singles, anchor: tuple[int, int], level: Floats, out: Singles
) -> None:
    """out[RATIO] and out[KCOR] from two cohorts' log H0, all [week, replicate].

    The anchor is the mean ratio over the rows anchor[0] ≤ row < anchor[1]: a window, or one point.
    A zero denominator, and an anchor that is zero, undefined or empty, give NaN. `level` is scratch
    space of zeros, one for each replicate.
    """
    rows, replicates = numerator.shape
    last = max(anchor[1] - 1, 0)
    for row in range(anchor[0], anchor[1]):
        for r in range(replicates):
            ratio = numerator[row, r] - denominator[row, r]
            ratio = ratio if ratio < _INFINITY else _NAN
            level[r] += exp(np.float64(ratio) - (numerator[last, r] - denominator[last, r]))
    # The last row holds the anchor until its own turn comes.
    held = out[KCOR, rows - 1]
    for r in range(replicates):
        held[r] = (
            numerator[last, r] - denominator[last, r] + log(level[r] / (anchor[1] - anchor[0]))
        )
    for row in range(rows):
        top, bottom, ratios, kcor = (
            numerator[row],
            denominator[row],
            out[RATIO, row],
            out[KCOR, row],
        )
        for r in range(replicates):
            ratio = top[r] - bottom[r]
            ratio = ratio if ratio < _INFINITY else _NAN
            ratios[r], kcor[r] = ratio, ratio - held[r]


@kernel
def add_to_pool(curves: Singles, weight: Singles, sums: Any, absent: Any) -> None:
    """Add one stratum to the weighted mean of logs, sums/(Σ weight − absent), where it has a value.

    `weight` is [replicate], and the rest [row, replicate]. The sums are int32. Most of `absent` is
    never touched, and so costs no memory.
    """
    for row in range(len(curves)):
        values, summed, lacking, has_holes = curves[row], sums[row], absent[row], False
        for r in range(len(weight)):
            defined = abs(values[r]) < _INFINITY
            term = np.rint(weight[r] * values[r]) if defined else _ZERO
            summed[r] += np.int32(max(min(term, _LARGEST_TERM), -_LARGEST_TERM))
            has_holes |= not defined
        for r in range(len(weight) if has_holes else 0):
            lacking[r] += np.int32(_ZERO if abs(values[r]) < _INFINITY else weight[r])
