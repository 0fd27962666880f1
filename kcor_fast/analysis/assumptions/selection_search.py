"""Which points of the grid of fading selection to try next.

Along the depths of one half-life the misfit is close to convex, and kcor moves one way. So the
points that were tried bound those between them, and few are left that could change the reading.
"""

import numpy as np

from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES

DEPTHS = np.round(np.linspace(-0.9, 0.9, 61), 2) + 0.0
HALF_LIVES = np.geomspace(1, 104, 16)
GRID = (len(HALF_LIVES), len(DEPTHS))
NO_SELECTION = len(DEPTHS) // 2

_COLUMNS = np.arange(len(DEPTHS))


def first_points() -> Ints:
    """Four depths at each half-life, as flat places in the grid. The first is no selection."""
    depths = NO_SELECTION + np.array([-7, -22, 7, 22])
    points = np.add.outer(np.arange(len(HALF_LIVES)) * len(DEPTHS), depths).ravel()
    points[0] = NO_SELECTION
    return points


def _halving_order() -> Floats:
    """[gap, place in it]: the length of the stretch that halving the gap splits at that place."""
    lengths = np.zeros((len(DEPTHS) + 2, len(DEPTHS) + 2))
    for gap in range(2, len(lengths)):
        half = gap // 2
        lengths[gap, :half] = lengths[half, :half]
        lengths[gap, half:gap] = lengths[gap - half, : gap - half]
        lengths[gap, half] = gap
    return lengths


_HALVING = _halving_order()


def next_points(misfit: Floats, logs: Floats, allowance: Floats) -> tuple[Ints, np.ndarray]:
    """LANES more points for each contrast, and whether any of them could change its reading.

    `misfit` and log kcor are [contrast, half-life, depth]. The misfit is NaN at points that were
    not tried, and infinite at those that failed.
    """
    tried = ~np.isnan(misfit)
    least = np.where(tried, misfit, np.inf).min(axis=(1, 2), keepdims=True)
    limit = least + allowance[:, None, None]
    compatible = misfit <= limit
    lowest = np.where(compatible, logs, np.inf).min(axis=(1, 2), keepdims=True)
    highest = np.where(compatible, logs, -np.inf).max(axis=(1, 2), keepdims=True)

    left, left_misfit, left_bound, left_log = _from_the_left(misfit, logs)
    mirrored = _from_the_left(misfit[..., ::-1], logs[..., ::-1])
    right, right_misfit, right_bound, right_log = (each[..., ::-1] for each in mirrored)
    nearest = np.fmin(left_misfit, right_misfit)
    bound = np.fmin(np.nan_to_num(np.fmax(left_bound, right_bound), nan=-np.inf), nearest)
    inside = (lowest <= left_log) & (left_log <= highest)
    inside &= (lowest <= right_log) & (right_log <= highest)
    matters = ~tried & (nearest < np.inf) & ((bound <= least) | ((bound <= limit) & ~inside))

    # Spare lanes go to the longest gaps, as a guard against a misfit that is not convex.
    urgency = _HALVING[left + right, left] + 2 * len(DEPTHS) * matters
    points = np.argsort(-urgency.reshape(len(misfit), -1).astype(np.int16), kind="stable")
    return points[:, :LANES], matters.any(axis=(1, 2))


def _from_the_left(misfit: Floats, logs: Floats) -> tuple[np.ndarray, ...]:
    """Of the last tried point before each: its distance, misfit, straight line and log kcor."""
    last = np.maximum.accumulate(np.where(np.isnan(misfit), -1, _COLUMNS), axis=-1)
    # A row's first cell stands in where none was tried: it holds NaN.
    rows = np.arange(0, misfit.size, len(DEPTHS)).reshape(*misfit.shape[:2], 1)
    at = rows + np.maximum(last, 0)
    before = np.where(last > 0, last.take(at - 1), -1)
    misfit = np.ascontiguousarray(misfit)
    value, distance = misfit.take(at), _COLUMNS - last
    slope = (value - misfit.take(rows + np.maximum(before, 0))) / (last - before)
    # The cohorts swap roles at depth 0, which leaves a kink there.
    continues = (before >= 0) & (last != NO_SELECTION) & np.isfinite(slope)
    line = np.where(continues, value + slope * distance, np.nan)
    return distance, value, line, logs.take(at)
