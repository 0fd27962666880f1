"""Restricted mean survival time from weekly counts."""

import numpy as np

from ..jit import Floats, kernel


@kernel
def restricted_means(at_risk: Floats, deaths: Floats, out: Floats) -> None:
    """Fill out[contrast, arm] with the area under the Kaplan-Meier curve and its variance.

    Counts are shaped [contrast, arm, t]. A death counts at the end of its week. The area is NaN
    where the curve is unknown: the arm is empty, or its last members left alive.
    """
    for row in range(at_risk.shape[0]):
        for arm in range(2):
            # Backwards, `area` is what someone alive at the start of week t can expect. Building
            # Greenwood's variance the same way needs no division by the survivors.
            area = variance = 0.0
            for t in range(at_risk.shape[2] - 1, -1, -1):
                people = at_risk[row, arm, t]
                surviving = 1 - deaths[row, arm, t] / people if people > 0 else np.nan
                if surviving <= 0:
                    area, variance = 1.0, 0.0
                    continue
                variance = surviving**2 * variance + area**2 * surviving * (1 - surviving) / people
                area = 1 + surviving * area
            out[row, arm, 0], out[row, arm, 1] = area, variance
