"""Which points of the grid of fading selection to try next.

Only two kinds of gap between tried points can change the reading: those beside a dip of the misfit
along the depths of one half-life, and those that lead from a compatible point to a farther kcor.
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
    compatible = (
        misfit <= np.fmin.reduce(misfit, axis=(1, 2), keepdims=True) + allowance[:, None, None]
    )
    lowest = np.where(compatible, logs, np.inf).min(axis=(1, 2), keepdims=True)
    highest = np.where(compatible, logs, -np.inf).max(axis=(1, 2), keepdims=True)
    is_inner = (lowest < logs) & (logs < highest)

    # The nearest tried point on either side. If there is none, the index is outside the grid.
    left = np.maximum.accumulate(np.where(tried, _COLUMNS, -1), axis=2)
    right = np.minimum.accumulate(np.where(tried, _COLUMNS, len(DEPTHS))[..., ::-1], axis=2)[
        ..., ::-1
    ]
    rows = (
        np.arange(len(misfit) * len(HALF_LIVES)).reshape(-1, len(HALF_LIVES), 1) * (len(DEPTHS) + 2)
        + 1
    )
    at_left, at_right = rows + left, rows + right

    def beside(values: np.ndarray, beyond: object) -> tuple[np.ndarray, np.ndarray]:
        padded = np.full((*values.shape[:2], len(DEPTHS) + 2), beyond, values.dtype)
        padded[..., 1:-1] = values
        return padded.take(at_left), padded.take(at_right)

    before, after = beside(misfit, np.inf)
    is_dip = misfit < np.inf
    is_dip[..., 1:] &= misfit[..., 1:] <= before[..., :-1]
    is_dip[..., :-1] &= misfit[..., :-1] <= after[..., 1:]
    leads_out = np.logical_or(*beside(compatible, False)) & ~np.logical_and(
        *beside(is_inner, False)
    )
    matters = ~tried & (np.logical_or(*beside(is_dip, False)) | leads_out)

    # Spare lanes go to the longest gaps, in case they hide another dip.
    urgency = _HALVING[right - left, _COLUMNS - left] + 2 * len(DEPTHS) * matters
    points = np.argsort(-urgency.reshape(len(misfit), -1).astype(np.int16), kind="stable")
    return points[:, :LANES], matters.any(axis=(1, 2))
