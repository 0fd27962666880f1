"""The gamma inversion, the ratio with its anchor, and pooling, all on the log scale.

Each works in the precision of its logs: double for point estimates, and single for bootstrap
replicates, whose limits are noisy at a thousandth of their interval's width.
"""

import math
from typing import Any

import numpy as np

from .elementary import (
    exp,
    is_beyond_expm1_series,
    log,
    log_in_own_precision,
    small_log_expm1_ratio,
)
from .jit import Floats, Ints, by_precision, kernel
from .lanes import LANES, lane_zeros_like

RATIO, KCOR = 0, 1

_ZERO, _ONE, _INFINITY, _NAN = map(np.float32, (0, 1, math.inf, math.nan))
_LARGEST_TERM = np.float32(2**31 - 256)

# Replicates are pooled as whole numbers, whose sums are the same in any order.
_pool_term = by_precision(
    lambda x: np.int32(max(min(np.rint(x), _LARGEST_TERM), -_LARGEST_TERM)), lambda x: x
)


@kernel
def neutralize(cumulative: Floats, theta: Floats, weeks: Ints, logs: Any) -> None:
    """log H0 in the given weeks, where H0 = expm1(θ·H)/θ, and H0 = H at θ = 0.

    `logs` is [group, week, lane], each group taking as many consecutive blocks as it has room
    for. On the log scale a large θ·H cannot overflow.
    """
    blocks_per_group = logs.shape[2] // LANES
    variance, total = lane_zeros_like(logs), lane_zeros_like(logs)
    x, result, risk = lane_zeros_like(logs), lane_zeros_like(logs), lane_zeros_like(logs)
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
                beyond_series |= is_beyond_expm1_series(x[lane])
                result[lane] = log_in_own_precision(total[lane])
            for lane in range(LANES):
                target[lane] = result[lane] + small_log_expm1_ratio(x[lane])
            for lane in range(LANES if beyond_series else 0):
                risk[lane] = 1.0 - exp(-np.float64(x[lane]))
                direct = x[lane] + log_in_own_precision(risk[lane] / x[lane])
                is_beyond = is_beyond_expm1_series(x[lane])
                target[lane] = result[lane] + direct if is_beyond else target[lane]


@kernel
def contrast(
    numerator: Any, denominator: Any, anchor: tuple[int, int], level: Floats, out: Any
) -> None:
    """out[RATIO] and out[KCOR] from two cohorts' log H0, all [week, column].

    The anchor is the mean ratio over the rows anchor[0] ≤ row < anchor[1]: a window, or one point.
    A zero denominator, and an anchor that is zero, undefined or empty, give NaN. `level` is scratch
    space of zeros, one for each column.
    """
    rows, columns = numerator.shape
    last = max(anchor[1] - 1, 0)
    for row in range(anchor[0], anchor[1]):
        for r in range(columns):
            ratio = numerator[row, r] - denominator[row, r]
            ratio = ratio if ratio < _INFINITY else _NAN
            level[r] += exp(np.float64(ratio) - (numerator[last, r] - denominator[last, r]))
    # The last row of the output holds the anchor, and is overwritten last.
    held = out[KCOR, rows - 1]
    for r in range(columns):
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
        for r in range(columns):
            ratio = top[r] - bottom[r]
            ratio = ratio if ratio < _INFINITY else _NAN
            ratios[r], kcor[r] = ratio, ratio - held[r]


@kernel
def add_to_pool(curves: Any, weight: Any, sums: Any, absent: Any) -> None:
    """Add one stratum to the weighted mean of logs, sums/(Σ weight − absent), where it has a value.

    `weight` is [column], and the rest [row, column]. Replicates have int32 sums.
    Most of `absent` is never touched, and so costs no memory.
    """
    for row in range(len(curves)):
        values, summed, lacking, has_holes = curves[row], sums[row], absent[row], False
        for r in range(len(weight)):
            defined = abs(values[r]) < _INFINITY
            summed[r] += _pool_term(weight[r] * (values[r] if defined else _ZERO))
            has_holes |= not defined
        for r in range(len(weight) if has_holes else 0):
            lacking[r] += _pool_term(weight[r] * (_ZERO if abs(values[r]) < _INFINITY else _ONE))
