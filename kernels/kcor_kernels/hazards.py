"""From counts to weekly hazards, cumulative hazards and their gamma inversion."""

import math

from .elementary import ATANH_RANGE, SINH_RANGE, expm1, log, small_atanh, small_log_expm1_ratio
from .jit import Floats, Ints, kernel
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


@kernel
def neutralize(cumulative: Floats, theta: Floats, weeks: Ints, logs: Floats) -> None:
    """log H0 in the given weeks, where H0 = expm1(θ·H)/θ, and H0 = H at θ = 0.

    `logs` is [group, week, lane], each group taking as many consecutive blocks as it has room
    for. On the log scale a large θ·H cannot overflow.
    """
    blocks_per_group = logs.shape[2] // LANES
    for block in range(len(cumulative)):
        group, place = block // blocks_per_group, block % blocks_per_group
        variance, x, log_sum, log_gain = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
        for lane in range(LANES):
            variance[lane] = theta[block, lane]
        for row in range(len(weeks)):
            source = cumulative[block, weeks[row]]
            target = logs[group, row, place * LANES :]
            beyond_series = 0
            for lane in range(LANES):
                log_sum[lane] = log(source[lane])
            for lane in range(LANES):
                x[lane] = variance[lane] * source[lane]
                log_gain[lane] = small_log_expm1_ratio(x[lane])
                beyond_series += x[lane] > SINH_RANGE
            if beyond_series:
                for lane in range(LANES):
                    direct = x[lane] + log(-expm1(-x[lane]) / x[lane])
                    log_gain[lane] = direct if x[lane] > SINH_RANGE else log_gain[lane]
            for lane in range(LANES):
                target[lane] = log_sum[lane] + log_gain[lane]
