"""From counts to weekly and cumulative hazards."""

import math

from .elementary import ATANH_RANGE, small_atanh
from .jit import Floats, kernel
from .lanes import LANES, lane_zeros

# With z = d/(2N − c·d), the hazard is 2z at c = 0, and 2·atanh(z) at c = 1 and c = 2.
TRANSFORMS = {"nelson-aalen": 0.0, "log": 1.0, "midpoint": 2.0}


@kernel
def weekly_hazards(at_risk: Floats, deaths: Floats, transform: float, hazard: Floats) -> None:
    """With m = d/N: m, −log1p(−m) or −log((1 − 1.5m)/(1 − 0.5m)), as `transform` says.

    The hazard is NaN from the first week that has none: nobody is left, or the transform fails.
    """
    for block in range(len(hazard)):
        ended = lane_zeros()
        z = lane_zeros()
        for t in range(hazard.shape[1]):
            beyond_series = 0
            for lane in range(LANES):
                n, d = at_risk[block, t, lane], deaths[block, t, lane]
                share = d / (2.0 * n - transform * d)
                ended[lane] = ended[lane] if (d < n) & (share < 1.0) else math.nan
                z[lane] = share + ended[lane]
                beyond_series += z[lane] > ATANH_RANGE
            if transform == 0.0:
                for lane in range(LANES):
                    hazard[block, t, lane] = 2.0 * z[lane]
                continue
            for lane in range(LANES):
                hazard[block, t, lane] = 2.0 * small_atanh(z[lane])
            if beyond_series:
                for lane in range(LANES):
                    if z[lane] > ATANH_RANGE:
                        hazard[block, t, lane] = 2.0 * math.atanh(z[lane])


@kernel
def accumulate(
    raw: Floats,
    skip: int,
    wave: tuple[int, int],
    excess_only: bool,
    factor: Floats,
    multiplier: Floats,
    hazard: Floats,
    cumulative: Floats,
) -> None:
    """Correct the wave, and sum the hazards from t = `skip` on. Earlier sums are 0.

    In the weeks wave[0] ≤ t < wave[1], each lane's hazard is divided by its `factor`: the whole of
    it, or only its excess over the wave's first week. Before that it is divided by its
    weekly `multiplier`, unless that array has no blocks.
    """
    for block in range(len(raw)):
        total = lane_zeros()
        floor = lane_zeros()
        for t in range(raw.shape[1]):
            h = lane_zeros()
            for lane in range(LANES):
                h[lane] = raw[block, t, lane]
            if len(multiplier):
                for lane in range(LANES):
                    h[lane] /= multiplier[block, t, lane]
            if excess_only and t == wave[0]:
                for lane in range(LANES):
                    floor[lane] = h[lane]
            if wave[0] <= t < wave[1]:
                for lane in range(LANES):
                    corrected = floor[lane] + (h[lane] - floor[lane]) / factor[block, lane]
                    h[lane] = corrected if h[lane] > floor[lane] else h[lane]
            counted = 1.0 if t >= skip else 0.0
            for lane in range(LANES):
                total[lane] += counted * h[lane]
                hazard[block, t, lane] = h[lane]
            for lane in range(LANES):
                cumulative[block, t, lane] = total[lane]
