"""k and θ by maximum likelihood."""

import math

from .elementary import SMALL, exp, log1p_rest, small_expm1, small_log1p_rest
from .jit import Floats, Ints, kernel
from .lanes import LANES, lane_zeros
from .newton import Solver
from .status import ITERATIONS, NOT_CONVERGED, OK, THETA_RAW, K

# One step may change no week's log hazard by more than about this.
_LONGEST_STEP = 2.0


@kernel
def fit_likelihood(
    at_risk: Floats,
    deaths: Floats,
    cumulative: Floats,
    multiplier: Floats,
    growth: Floats,
    weeks: Ints,
    solver: Solver,
    fit: Floats,
    code: Ints,
    fitted: Floats,
) -> None:
    """Fisher scoring in (log k, θ) for d ~ Binomial(N, 1 − exp(−μ)) over `weeks`.

    μ = m·log1p(θ·a)/θ, with a = k·g·exp(−θ·H⁻) and H⁻ the cumulative hazard of the week before.
    m is the known `multiplier`, or 1 if that array has no blocks. The last step, though under the
    tolerance, is still taken; `fitted` gets μ from just before it.
    """
    theta_max, tolerance, max_iterations = solver
    for block in range(len(deaths)):
        k, theta, active, iterations = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
        exposure, reach, last_step, pace = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
        known = lane_zeros()
        for lane in range(LANES):
            known[lane] = 1.0
        for t in weeks:
            for lane in range(LANES if len(multiplier) else 0):
                known[lane] = multiplier[block, t, lane]
            for lane in range(LANES):
                total = cumulative[block, t, lane]
                n, d = at_risk[block, t, lane], deaths[block, t, lane]
                k[lane] += d if total == total else 0.0
                exposure[lane] += (n - 0.5 * d) * growth[t] * known[lane] if total == total else 0.0
                reach[lane] = total if total == total else reach[lane]
        remaining = 0
        for lane in range(LANES):
            k[lane] /= exposure[lane]
            pace[lane] = 1.0
            active[lane] = code[block, lane] == OK
            remaining += code[block, lane] == OK

        for done in range(max_iterations):
            if not remaining:
                break
            score_k, score_theta = lane_zeros(), lane_zeros()
            info_k, info_mixed, info_theta = lane_zeros(), lane_zeros(), lane_zeros()
            start, rest, risk, mu = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
            for t in weeks:
                g, before = growth[t], cumulative[block, max(t - 1, 0)]
                since = 1.0 if t > 0 else 0.0
                large = 0
                for lane in range(LANES if len(multiplier) else 0):
                    known[lane] = multiplier[block, t, lane]
                # The first pass is at θ = 0, where nothing is depleted.
                for lane in range(LANES if done else 0):
                    start[lane] = k[lane] * g * exp(-theta[lane] * since * before[lane])
                for lane in range(LANES if done else 0):
                    rest[lane] = small_log1p_rest(theta[lane] * start[lane])
                for lane in range(0 if done else LANES):
                    start[lane], rest[lane] = k[lane] * g, 0.5
                for lane in range(LANES):
                    large += start[lane] * (known[lane] + theta[lane]) > SMALL
                    y = theta[lane] * start[lane]
                    mu[lane] = known[lane] * start[lane] * (1.0 - y * rest[lane])
                    risk[lane] = -small_expm1(-mu[lane])
                for lane in range(LANES if large else 0):
                    if start[lane] * (known[lane] + theta[lane]) > SMALL:
                        y = theta[lane] * start[lane]
                        rest[lane] = log1p_rest(y)
                        mu[lane] = known[lane] * start[lane] * (1.0 - y * rest[lane])
                        risk[lane] = -math.expm1(-mu[lane])
                for lane in range(LANES):
                    alive = cumulative[block, t, lane] == cumulative[block, t, lane]
                    a, n, d = start[lane], at_risk[block, t, lane], deaths[block, t, lane]
                    frailty, per_risk = 1.0 / (1.0 + theta[lane] * a), 1.0 / risk[lane]
                    by_k = known[lane] * a * frailty
                    by_theta = known[lane] * a * a * (rest[lane] - frailty)
                    by_theta -= since * before[lane] * by_k
                    surprise, weight = d * per_risk - n, n * (per_risk - 1.0)
                    score_k[lane] += surprise * by_k if alive else 0.0
                    score_theta[lane] += surprise * by_theta if alive else 0.0
                    info_k[lane] += weight * by_k * by_k if alive else 0.0
                    info_mixed[lane] += weight * by_k * by_theta if alive else 0.0
                    info_theta[lane] += weight * by_theta * by_theta if alive else 0.0
                for lane in range(LANES):
                    kept = fitted[block, t, lane]
                    fitted[block, t, lane] = mu[lane] if active[lane] > 0.0 else kept

            remaining = 0
            for lane in range(LANES):
                lean = info_mixed[lane] / info_k[lane]
                step = (score_theta[lane] - lean * score_k[lane]) / (
                    info_theta[lane] - lean * info_mixed[lane]
                )
                # Where the model fits badly, scoring overshoots back and forth: slow it down.
                swings = (step * last_step[lane] < 0.0) & (abs(step) > 0.5 * abs(last_step[lane]))
                pace[lane] *= 0.5 if swings else 1.0
                last_step[lane] = step
                longest = _LONGEST_STEP / reach[lane]
                step = max(min(pace[lane] * step, longest), -longest)
                proposal = max(min(theta[lane] + step, theta_max), 0.0)
                step = proposal - theta[lane]
                step_k = score_k[lane] / info_k[lane] - lean * step
                step_k = max(min(step_k, _LONGEST_STEP), -_LONGEST_STEP)
                settled = (abs(step) < tolerance) & (abs(step_k) < tolerance)
                iterations[lane] += active[lane]
                theta[lane] = proposal if active[lane] > 0.0 else theta[lane]
                k[lane] *= exp(step_k) if active[lane] > 0.0 else 1.0
                moves = (active[lane] > 0.0) & (not settled)
                active[lane] = moves
                remaining += moves

        for lane in range(LANES):
            tried = code[block, lane] == OK
            fit[K, block, lane] = k[lane] if tried else math.nan
            fit[THETA_RAW, block, lane] = theta[lane] if tried else math.nan
            fit[ITERATIONS, block, lane] = iterations[lane]
            if active[lane] > 0.0:
                code[block, lane] = NOT_CONVERGED
