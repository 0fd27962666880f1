"""The statistics of the checks, from each lane's residuals in the quiet weeks."""

import math

from .elementary import expm1, log
from .jit import Floats, Ints, kernel
from .lanes import LANES, lane_zeros
from .status import LAST_TRIED

# The rows of a `weekly` array, which is [row, block, quiet week, LANES]. KNOWN is 1 in a week with
# a fit, and all rows are 0 in any other. NOISE is the variance of ERROR, the hazard less the MODEL.
# SEEN and EXPECTED are deaths.
KNOWN, MODEL, ERROR, NOISE, PEARSON, RELATIVE, SEEN, EXPECTED = range(8)
WEEKLY_ROWS = 8


@kernel
def weekly_residuals(
    at_risk: Floats, raw: Floats, fitted: Floats, code: Ints, quiet: Ints, weekly: Floats
) -> None:
    for block in range(len(raw)):
        for week, t in enumerate(quiet):
            known, mu, h, people = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
            for lane in range(LANES):
                model, observed = fitted[block, t, lane], raw[block, t, lane]
                has_fit = (code[block, lane] <= LAST_TRIED) & (abs(model + observed) < math.inf)
                known[lane], people[lane] = has_fit, at_risk[block, t, lane]
                mu[lane], h[lane] = (model if has_fit else 0.0), (observed if has_fit else 0.0)
            for lane in range(LANES):
                weekly[KNOWN, block, week, lane] = known[lane]
                weekly[MODEL, block, week, lane] = mu[lane]
                weekly[ERROR, block, week, lane] = h[lane] - mu[lane]
            noise, pearson, relative = lane_zeros(), lane_zeros(), lane_zeros()
            for lane in range(LANES):
                error, noise[lane] = h[lane] - mu[lane], expm1(mu[lane]) / people[lane]
                pearson[lane], relative[lane] = error / math.sqrt(noise[lane]), error / mu[lane]
            for lane in range(LANES):
                weekly[NOISE, block, week, lane] = noise[lane] if known[lane] else 0.0
                weekly[PEARSON, block, week, lane] = pearson[lane] if known[lane] else 0.0
                weekly[RELATIVE, block, week, lane] = relative[lane] if known[lane] else 0.0
            for lane in range(LANES):
                weekly[SEEN, block, week, lane] = -people[lane] * expm1(-h[lane])
                weekly[EXPECTED, block, week, lane] = -people[lane] * expm1(-mu[lane])


@kernel
def weighted_residuals(
    weekly: Floats,
    weights: Floats,
    quiet: Ints,
    before: Floats,
    by_k: Floats,
    by_theta: Floats,
    of_fit: Floats,
    out: Floats,
) -> None:
    """Each row of `weights` gives a sum of residuals, relative to that of the model, with variance.

    `out` is [size|variance, row, block, LANES]. `of_fit` has the variance of log k, its covariance
    with θ, and the variance of θ. That noise moves the model too: k lifts it, and θ tilts it.
    """
    for block in range(len(before)):
        for row in range(len(weights)):
            error, unit, plain, lift = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
            tilt, with_k, with_theta = lane_zeros(), lane_zeros(), lane_zeros()
            for week, t in enumerate(quiet):
                weight = weights[row, week]
                for lane in range(LANES if weight else 0):
                    model = weight * weekly[MODEL, block, week, lane]
                    noise = weight * weekly[NOISE, block, week, lane]
                    error[lane] += weight * weekly[ERROR, block, week, lane]
                    unit[lane] += abs(model)
                    plain[lane] += weight * noise
                    lift[lane] += model
                    tilt[lane] += model * before[block, t, lane]
                    with_k[lane] += noise * by_k[block, t, lane]
                    with_theta[lane] += noise * by_theta[block, t, lane]
            for lane in range(LANES):
                a, b = lift[lane], tilt[lane]
                carried = a * (a * of_fit[0, block, lane] - 2.0 * with_k[lane])
                carried += b * (b * of_fit[2, block, lane] + 2.0 * with_theta[lane])
                carried -= 2.0 * a * b * of_fit[1, block, lane]
                # A fit at θ = 0 absorbs less noise than the linear theory says: subtract none.
                variance = plain[lane] + (carried if carried > 0.0 else 0.0)
                out[0, row, block, lane] = error[lane] / unit[lane]
                out[1, row, block, lane] = variance / (unit[lane] * unit[lane])


@kernel
def excess_deaths(
    weekly: Floats, starts: Ints, stops: Ints, dispersion: Floats, out: Floats
) -> None:
    """`out` [size|z, span, block, LANES]: each span's relative excess, and its Poisson deviate."""
    for block in range(weekly.shape[1]):
        for span in range(len(starts)):
            seen, expected = lane_zeros(), lane_zeros()
            for week in range(starts[span], stops[span]):
                for lane in range(LANES):
                    seen[lane] += weekly[SEEN, block, week, lane]
                    expected[lane] += weekly[EXPECTED, block, week, lane]
            for lane in range(LANES):
                ratio = seen[lane] / expected[lane]
                surprise = seen[lane] * log(ratio)
                deviance = (surprise if seen[lane] > 0.0 else 0.0) - seen[lane] + expected[lane]
                seen[lane] = ratio - 1.0
                expected[lane] = math.sqrt(2.0 * abs(deviance) / dispersion[block, lane])
            for lane in range(LANES):
                out[0, span, block, lane], out[1, span, block, lane] = seen[lane], expected[lane]


@kernel
def autocovariance(values: Floats, known: Floats, follows: Floats, out: Floats) -> None:
    """`out` [covariance|z, block, LANES] of each week's value with that of the week before.

    `follows` is 1 in the weeks that have such a neighbour.
    """
    for block in range(len(values)):
        weeks, mean, squares = lane_zeros(), lane_zeros(), lane_zeros()
        links, products = lane_zeros(), lane_zeros()
        for week in range(values.shape[1]):
            for lane in range(LANES):
                value = values[block, week, lane]
                weeks[lane] += known[block, week, lane]
                mean[lane] += value
                squares[lane] += value * value
        for lane in range(LANES):
            mean[lane] /= weeks[lane]
        for week in range(1, values.shape[1]):
            for lane in range(LANES):
                now, earlier = values[block, week, lane], values[block, week - 1, lane]
                link = follows[block, week, lane]
                links[lane] += link
                products[lane] += link * (now - mean[lane]) * (earlier - mean[lane])
        for lane in range(LANES):
            spread = squares[lane] / weeks[lane] - mean[lane] * mean[lane]
            out[0, block, lane] = products[lane] / links[lane]
            out[1, block, lane] = products[lane] / (spread * math.sqrt(links[lane]))


@kernel
def find_worst(sizes: Floats, z: Floats, limits: tuple[float, float], out: Floats) -> None:
    """Of the departures [departure, column], the first that is furthest over both its limits.

    `out` [severity|departure|size|z, column] must start at −1, and stays so where all are NaN.
    """
    severities, picks, worst_sizes, worst_z = out[0], out[1], out[2], out[3]
    for row in range(len(sizes)):
        for column in range(sizes.shape[1]):
            size, errors = abs(sizes[row, column]), abs(z[row, column])
            large, clear = size / limits[0], errors / limits[1]
            is_worse = (large > severities[column]) & (clear > severities[column])
            severities[column] = min(large, clear) if is_worse else severities[column]
            picks[column] = row if is_worse else picks[column]
            worst_sizes[column] = size if is_worse else worst_sizes[column]
            worst_z[column] = errors if is_worse else worst_z[column]
