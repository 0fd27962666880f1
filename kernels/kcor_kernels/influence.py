"""Derivatives by each week's hazard, and the variances that follow from them.

docs/architecture.md derives them. H⁻ is the cumulative hazard of the week before.
"""

from .elementary import exp, expm1
from .jit import Floats, Ints, kernel
from .lanes import LANES, lane_zeros

# Stands in for θ = 0 in formulas that divide by θ.
SMALLEST_THETA = 1e-4
NO_ORIGIN = -1


@kernel
def hazard_variances(
    at_risk: Floats, deaths: Floats, raw: Floats, hazard: Floats, variance: Floats
) -> None:
    """m/(N·(1 − m)) with m = d/N, scaled as the wave correction scales the hazard, or else 0."""
    for block in range(len(raw)):
        for t in range(raw.shape[1]):
            for lane in range(LANES):
                n, d = at_risk[block, t, lane], deaths[block, t, lane]
                scale = hazard[block, t, lane] / raw[block, t, lane]
                value = scale * scale * d / (n * (n - d))
                variance[block, t, lane] = value if value == value else 0.0


@kernel
def linearize(
    cumulative: Floats,
    growth: Floats,
    k: Floats,
    theta: Floats,
    before: Floats,
    model: Floats,
    load: Floats,
) -> None:
    """H⁻, the hazard k·g·exp(−θ·H⁻), and the derivative of H by log k, (1 − exp(−θ·H))/θ.

    Once a lane has died out, its H and its hazard count as 0.
    """
    for block in range(len(cumulative)):
        positive, total, frailty = lane_zeros(), lane_zeros(), lane_zeros()
        for lane in range(LANES):
            given = theta[block, lane]
            positive[lane] = given if given > SMALLEST_THETA else SMALLEST_THETA
            frailty[lane] = 1.0
        for t in range(cumulative.shape[1]):
            g = growth[t]
            for lane in range(LANES):
                before[block, t, lane] = total[lane]
            for lane in range(LANES):
                now = cumulative[block, t, lane]
                total[lane] = now if now == now else 0.0
                frailty[lane] = frailty[lane] if now == now else 0.0
            for lane in range(LANES):
                model[block, t, lane] = k[block, lane] * g * frailty[lane]
            for lane in range(LANES):
                frailty[lane] = exp(-positive[lane] * total[lane])
                load[block, t, lane] = -expm1(-positive[lane] * total[lane]) / positive[lane]


@kernel
def regress(
    gain: Floats,
    level: Floats,
    depletion: Floats,
    origin: int,
    weeks: Ints,
    undefined: float,
    by_k: Floats,
    by_theta: Floats,
) -> None:
    """How log k and θ move with the value of each of the `weeks`. Other weeks are left alone.

    The fitted value is level·(1 + Δlog k − Δθ·x), where x is `depletion` less its value in the week
    `origin`. The fit makes the residuals, weighted by gain and by gain·x, sum to 0.
    """
    for block in range(len(level)):
        total, mean, spread = lane_zeros(), lane_zeros(), lane_zeros()
        start, slope = lane_zeros(), lane_zeros()
        for lane in range(0 if origin == NO_ORIGIN else LANES):
            start[lane] = depletion[block, origin, lane]
        for t in weeks:
            for lane in range(LANES):
                weight = gain[block, t, lane] * level[block, t, lane]
                total[lane] += weight
                mean[lane] += weight * (depletion[block, t, lane] - start[lane])
        for lane in range(LANES):
            mean[lane] /= total[lane]
        for t in weeks:
            for lane in range(LANES):
                gap = depletion[block, t, lane] - start[lane] - mean[lane]
                spread[lane] += gain[block, t, lane] * level[block, t, lane] * gap * gap
        for lane in range(LANES):
            total[lane], spread[lane] = 1.0 / total[lane], 1.0 / spread[lane]
        for t in weeks:
            lift = lane_zeros()
            for lane in range(LANES):
                used = gain[block, t, lane] * (level[block, t, lane] > 0.0)
                gap = depletion[block, t, lane] - start[lane] - mean[lane]
                slope[lane] = -used * gap * spread[lane]
                lift[lane] = used * total[lane] + mean[lane] * slope[lane]
            for lane in range(LANES):
                by_k[block, t, lane] = lift[lane] if lift[lane] == lift[lane] else undefined
            for lane in range(LANES):
                by_theta[block, t, lane] = slope[lane] if slope[lane] == slope[lane] else undefined


@kernel
def regress_at_fixed_k(
    model: Floats,
    before: Floats,
    load: Floats,
    skip: int,
    weeks: Ints,
    by_k: Floats,
    by_theta: Floats,
) -> None:
    """How θ moves with each of the `weeks`, if least squares finds it after k.

    k is the hazard in the week `skip`, so depletion counts from there.
    """
    for block in range(len(model)):
        start, first_load, lean, total = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
        for lane in range(LANES):
            start[lane] = before[block, skip, lane]
            first_load[lane] = load[block, max(skip - 1, 0), lane] * (skip > 0)
        for t in weeks:
            for lane in range(LANES):
                mu, earlier = model[block, t, lane], load[block, max(t - 1, 0), lane] * (t > 0)
                weight = mu * (earlier - first_load[lane])
                by_theta[block, t, lane] = weight
                lean[lane] += weight * mu
                total[lane] += weight * mu * (before[block, t, lane] - start[lane])
        for t in weeks:
            for lane in range(LANES):
                moved = by_k[block, t, lane] * lean[lane] - by_theta[block, t, lane]
                by_theta[block, t, lane] = moved / total[lane]


@kernel
def add_later_weeks(weight: Floats, factor: Floats, skip: int, derivative: Floats) -> None:
    """To each week from `skip` on, add `factor` times the later weeks' sum of weight·derivative."""
    for block in range(len(weight)):
        later, direct = lane_zeros(), lane_zeros()
        for t in range(weight.shape[1] - 1, skip - 1, -1):
            for lane in range(LANES):
                direct[lane] = derivative[block, t, lane] + factor[block, lane] * later[lane]
                later[lane] += weight[block, t, lane] * derivative[block, t, lane]
            for lane in range(LANES):
                derivative[block, t, lane] = direct[lane]


@kernel
def differentiate_kcor(
    cumulative: Floats,
    theta: Floats,
    skip: int,
    signs: Floats,
    by_theta: Floats,
    through_theta: Floats,
    derivative: Floats,
) -> None:
    """The derivative of Σ signs[t]·log H0(t) by θ, and its whole derivative by each week's hazard.

    With b = θ/(1 − exp(−θ·H)), log H0 moves by b with H, and by (H·b − 1)/θ with θ.
    """
    for block in range(len(cumulative)):
        direct, through = lane_zeros(), lane_zeros()
        for t in range(cumulative.shape[1] - 1, -1, -1):
            sign, counted = signs[t], 1.0 if t >= skip else 0.0
            for lane in range(LANES if sign else 0):
                given, total = theta[block, lane], cumulative[block, t, lane]
                positive = given if given > SMALLEST_THETA else SMALLEST_THETA
                by_sum = positive / -expm1(-positive * total)
                direct[lane] += sign * by_sum
                through[lane] += sign * (total * by_sum - 1.0) / positive
            for lane in range(LANES):
                derivative[block, t, lane] = counted * direct[lane]
        for t in range(cumulative.shape[1]):
            for lane in range(LANES):
                derivative[block, t, lane] += through[lane] * by_theta[block, t, lane]
        for lane in range(LANES):
            through_theta[block, lane] = through[lane]


@kernel
def covary(first: Floats, second: Floats, variance: Floats, out: Floats) -> None:
    """The covariance [block, LANES] of two statistics, from their derivatives."""
    for block in range(len(variance)):
        total = lane_zeros()
        for t in range(variance.shape[1]):
            for lane in range(LANES):
                both = first[block, t, lane] * second[block, t, lane]
                total[lane] += both * variance[block, t, lane]
        for lane in range(LANES):
            out[block, lane] = total[lane]
