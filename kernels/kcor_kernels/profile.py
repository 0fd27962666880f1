"""Least squares in k and θ together. With b = θ·k the model is k·φ(b), so k has a closed form."""

import math

from .elementary import SMALL, log, small_log1p_rest
from .jit import Floats, Ints, helper, kernel
from .lanes import LANES, lane_zeros
from .newton import NO_HIGH, NO_LOW, Solver, newton_step
from .status import ITERATIONS, NOT_CONVERGED, OK, THETA_RAW, K


@helper
def _hazard_shape(b: float, g: float, clock: float) -> tuple[float, float, float]:
    """g/(1 + b·G) and its first two derivatives by b."""
    frailty = 1.0 / (1.0 + b * clock)
    shape, rate = g * frailty, clock * frailty
    return shape, -shape * rate, 2.0 * shape * rate * rate


@helper
def _cumulative_shape(y: float, clock: float, logged: float) -> tuple[float, float, float]:
    """log1p(b·G)/b and its first two derivatives by b, from y = b·G and log1p(y)."""
    frailty, inverse, series = 1.0 / (1.0 + y), 1.0 / y, small_log1p_rest(y)
    rest = series if y < SMALL else (y - logged) * inverse * inverse
    bend = (frailty - 2.0 * rest) * inverse + frailty * frailty
    bend = 2.0 / 3.0 if y < 1e-6 else bend
    return clock * (1.0 - y * rest), clock * clock * (rest - frailty), clock * clock * clock * bend


@kernel
def fit_profile(
    target: Floats,
    is_cumulative: bool,
    baseline: Floats,
    weeks: Ints,
    solver: Solver,
    fit: Floats,
    code: Ints,
    fitted: Floats,
) -> None:
    """Fit h = k·g/(1 + θ·k·G), or H = log1p(θ·k·G)/θ, over `weeks`, with 0 ≤ θ ≤ its maximum.

    `baseline` is (g, G). `fitted` gets the model's weekly hazard either way.
    """
    theta_max, tolerance, max_iterations = solver
    for block in range(len(target)):
        b, k, active = lane_zeros(), lane_zeros(), lane_zeros()
        low, high, iterations = lane_zeros(), lane_zeros(), lane_zeros()
        remaining = 0
        for lane in range(LANES):
            low[lane], high[lane] = NO_LOW, NO_HIGH
            active[lane] = code[block, lane] == OK
            remaining += code[block, lane] == OK

        for done in range(max_iterations):
            if not remaining:
                break
            # Sums of products of the target y and of φ's derivatives of order 0, 1 and 2.
            y0, y1, y2 = lane_zeros(), lane_zeros(), lane_zeros()
            p00, p01, p11, p02 = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
            phi0, phi1, phi2 = lane_zeros(), lane_zeros(), lane_zeros()
            for t in weeks:
                g, clock = baseline[0, t], baseline[1, t]
                if is_cumulative and not done:  # the first pass is at b = 0 in every lane
                    shape = _cumulative_shape(b[0], clock, 0.0)
                    for lane in range(LANES):
                        phi0[lane], phi1[lane], phi2[lane] = shape
                elif is_cumulative:
                    # Two short loops keep the processor busier than one long one.
                    for lane in range(LANES):
                        phi0[lane] = log(1.0 + b[lane] * clock)
                    for lane in range(LANES):
                        shape = _cumulative_shape(b[lane] * clock, clock, phi0[lane])
                        phi0[lane], phi1[lane], phi2[lane] = shape
                else:
                    for lane in range(LANES):
                        phi0[lane], phi1[lane], phi2[lane] = _hazard_shape(b[lane], g, clock)
                for lane in range(LANES):
                    y = target[block, t, lane]
                    alive = 1.0 if y == y else 0.0
                    y = y if y == y else 0.0
                    y0[lane] += y * phi0[lane]
                    y1[lane] += y * phi1[lane]
                    y2[lane] += y * phi2[lane]
                    p00[lane] += alive * phi0[lane] * phi0[lane]
                    p01[lane] += alive * phi0[lane] * phi1[lane]
                    p11[lane] += alive * phi1[lane] * phi1[lane]
                    p02[lane] += alive * phi0[lane] * phi2[lane]

            remaining = 0
            for lane in range(LANES):
                # Where θ would pass its maximum, k follows b along that bound.
                free, bound = y0[lane] / p00[lane], b[lane] / theta_max
                level = max(free, bound)
                mixed = 2.0 * level * p01[lane] - y1[lane]
                follows = 1.0 / theta_max if bound > free else -mixed / p00[lane]
                slope = level * (level * p01[lane] - y1[lane])
                slope += follows * (level - free) * p00[lane]
                curvature = level * (level * (p11[lane] + p02[lane]) - y2[lane])
                curvature += follows * (2.0 * mixed + follows * p00[lane])
                gauss = level * level * (p11[lane] - p01[lane] * p01[lane] / p00[lane])
                proposal, low[lane], high[lane], settled = newton_step(
                    b[lane],
                    slope,
                    max(curvature, 0.1 * gauss),
                    low[lane],
                    high[lane],
                    NO_HIGH,
                    tolerance * level,
                )
                moves = (active[lane] > 0.0) & (not settled)
                iterations[lane] += active[lane]
                # The last step, though under the tolerance, is still taken, and k goes with it.
                level = max(level + follows * (proposal - b[lane]), proposal / theta_max)
                k[lane] = level if active[lane] > 0.0 else k[lane]
                b[lane] = proposal if active[lane] > 0.0 else b[lane]
                active[lane] = moves
                remaining += moves

        for t in weeks:
            g, clock = baseline[0, t], baseline[1, t]
            clock -= 0.5 * g if is_cumulative else 0.0  # H ends the week; h is at its middle
            for lane in range(LANES):
                fitted[block, t, lane] = k[lane] * g / (1.0 + b[lane] * clock)
        for lane in range(LANES):
            tried = code[block, lane] == OK
            fit[K, block, lane] = k[lane] if tried else math.nan
            fit[THETA_RAW, block, lane] = min(b[lane] / k[lane], theta_max) if tried else math.nan
            fit[ITERATIONS, block, lane] = iterations[lane]
            if active[lane] > 0.0:
                code[block, lane] = NOT_CONVERGED
