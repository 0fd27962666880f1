"""Ratios, anchors and pooling, on the log scale. The last axis holds replicates or contrasts."""

import math

from .elementary import exp, log
from .jit import Floats, helper, kernel

RATIO, KCOR = 0, 1

# Terms are rounded to multiples of 2⁻⁴⁰, so that their sums are exact and come out the same in
# whatever order the workers add them.
_GRID = 1.5 * 2.0**12


@kernel
def contrast(numerator: Floats, denominator: Floats, anchor: tuple[int, int], out: Floats) -> None:
    """out[RATIO] and out[KCOR] from two cohorts' log H0, all [week, replicate].

    The anchor is the mean ratio over the rows anchor[0] ≤ row < anchor[1]: a window, or one point.
    A zero denominator, and an anchor that is zero, undefined or empty, give NaN.
    """
    rows, replicates = numerator.shape
    for row in range(rows):
        top, bottom, ratio = numerator[row], denominator[row], out[RATIO, row]
        for r in range(replicates):
            difference = top[r] - bottom[r]
            ratio[r] = difference if difference < math.inf else math.nan

    # The last row holds the anchor until its own turn comes.
    level = out[KCOR, rows - 1]
    for r in range(replicates):
        level[r] = 0.0
    last = out[RATIO, max(anchor[1] - 1, 0)]
    for row in range(anchor[0], anchor[1]):
        ratio = out[RATIO, row]
        for r in range(replicates):
            level[r] += exp(ratio[r] - last[r])
    for r in range(replicates):
        level[r] = last[r] + log(level[r] / (anchor[1] - anchor[0]))
    for row in range(rows):
        ratio, kcor = out[RATIO, row], out[KCOR, row]
        for r in range(replicates):
            kcor[r] = ratio[r] - level[r]


@kernel
def add_to_pool(
    curves: Floats, weight: Floats, sums: Floats, total: Floats, absent: Floats
) -> None:
    """Add one stratum to the weighted mean of logs, sums/(total − absent), where it has a value.

    `weight` and `total` are [replicate], the rest [curve, week, replicate]. Over all strata the
    weights must add up to about 1. Most of `absent` is never touched, and so costs no memory.
    """
    for r in range(len(weight)):
        total[r] += _on_grid(weight[r])
    for curve in range(len(curves)):
        for row in range(curves.shape[1]):
            values, summed, holes = curves[curve, row], sums[curve, row], 0
            for r in range(len(weight)):
                defined = abs(values[r]) < math.inf
                summed[r] += _on_grid(_on_grid(weight[r]) * values[r]) if defined else 0.0
                holes += not defined
            if holes:
                lacking = absent[curve, row]
                for r in range(len(weight)):
                    lacking[r] += 0.0 if abs(values[r]) < math.inf else _on_grid(weight[r])


@helper
def _on_grid(x: float) -> float:
    return (x + _GRID) - _GRID
