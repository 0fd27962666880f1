"""The delta iteration: θ with k fixed, and an offset for each later run of quiet weeks."""

from typing import NamedTuple

from .jit import Floats, Ints, kernel
from .lanes import LANES, lane_zeros
from .newton import NO_HIGH, NO_LOW, Solver, newton_step
from .status import ITERATIONS, NEGATIVE_OFFSET, NOT_CONVERGED, OK, THETA_RAW, K

NOT_FITTED = -1


class OffsetRules(NamedTuple):
    test_sign: bool  # in the first pass
    clip_steps: bool  # test and clip the steps δ between offsets, as the reference does


@kernel
def fit_delta(
    hazard: Floats,
    baseline: Floats,
    skip: int,
    run_of: Ints,
    read_at: Ints,
    rules: OffsetRules,
    solver: Solver,
    fit: Floats,
    code: Ints,
    fitted: Floats,
    offsets: Floats,
    trace: Floats,
) -> None:
    """The θ at which least squares of h on k·g/(1 + θ·(k·G + Δ)) gives back the θ that made Δ.

    With E(s+1) = E(s) + h(s)·(1 + θ·E(s)), the offset of run r ≥ 1 is Δ = E − k·G in the week
    read_at[r − 1]. Alternating between Δ and θ has this fixed point; Newton's method, with Δ's
    derivative, gets there in a few passes. The first pass is at the k and θ in `fit`. The search
    then climbs from 0: a large θ makes the later runs' model vanish, and with it their pull, which
    leaves a false fixed point where the first run alone would have it.

    The last step, though under the tolerance, is still taken.

    `baseline` is (g, G). run_of[t] is NOT_FITTED, 0 for no offset, or the run; it ends at the last
    fitted week. `offsets` is [block, run − 1, LANES], and `trace`
    [block, pass, LANES] gets the θ of as many passes as it has room for.
    """
    test_sign, clip_steps = rules.test_sign, rules.clip_steps
    theta_max, tolerance, max_passes = solver
    for block in range(len(hazard)):
        k, theta, active = lane_zeros(), lane_zeros(), lane_zeros()
        low, high, passes, negative = lane_zeros(), lane_zeros(), lane_zeros(), lane_zeros()
        remaining = 0
        for lane in range(LANES):
            k[lane], theta[lane] = fit[K, block, lane], fit[THETA_RAW, block, lane]
            low[lane], high[lane] = NO_LOW, NO_HIGH
            active[lane] = code[block, lane] == OK
            remaining += code[block, lane] == OK

        for done in range(max_passes):
            if not remaining:
                break
            if done < trace.shape[1]:
                for lane in range(LANES):
                    trace[block, done, lane] = theta[lane]
            # Each `_rate` is the derivative by θ of the value before it.
            rebuilt, rebuilt_rate = lane_zeros(), lane_zeros()
            read, read_rate = lane_zeros(), lane_zeros()
            offset, offset_rate = lane_zeros(), lane_zeros()
            slope, gauss, rest = lane_zeros(), lane_zeros(), lane_zeros()
            upcoming = 0
            for t in range(skip, len(run_of)):
                g, clock = baseline[0, t], baseline[1, t]
                weekly = hazard[block, t]
                if upcoming < len(read_at) and t == read_at[upcoming]:
                    testing = test_sign and done == 0
                    for lane in range(LANES):
                        value = rebuilt[lane] - k[lane] * clock
                        step, step_rate = value - read[lane], rebuilt_rate[lane] - read_rate[lane]
                        fails = step <= 0.0 if clip_steps else value < -1e-9 * k[lane] * clock
                        negative[lane] += testing & fails & (weekly[lane] == weekly[lane])
                        counts = not (clip_steps & (step < 0.0))
                        offset[lane] += step if counts else 0.0
                        offset_rate[lane] += step_rate if counts else 0.0
                        read[lane], read_rate[lane] = value, rebuilt_rate[lane]
                    for lane in range(LANES):
                        offsets[block, upcoming, lane] = read[lane]
                    upcoming += 1
                if run_of[t] != NOT_FITTED:
                    shifted = 1.0 if run_of[t] > 0 else 0.0
                    for lane in range(LANES):
                        h = weekly[lane]
                        x = k[lane] * clock + shifted * offset[lane]
                        x_rate = shifted * offset_rate[lane]
                        mean_frailty = 1.0 / (1.0 + theta[lane] * x)
                        model = k[lane] * g * mean_frailty
                        partial = x * mean_frailty
                        total = (x + theta[lane] * x_rate) * mean_frailty
                        error = (h - model) * model
                        bend = x_rate * mean_frailty - 2.0 * partial * total
                        slope[lane] += error * partial if h == h else 0.0
                        gauss[lane] += model * model * partial * total if h == h else 0.0
                        rest[lane] += error * bend if h == h else 0.0
                        fitted[block, t, lane] = model
                if upcoming < len(read_at):
                    for lane in range(LANES):
                        h, e = weekly[lane], rebuilt[lane]
                        rebuilt_rate[lane] += h * (e + theta[lane] * rebuilt_rate[lane])
                        rebuilt[lane] = e + h * (1.0 + theta[lane] * e)

            remaining, first_of_several = 0, done == 0 and len(read_at) > 0
            for lane in range(LANES):
                curvature = max(gauss[lane] + rest[lane], 0.1 * gauss[lane])
                proposal, below, above, settled = newton_step(
                    theta[lane], slope[lane], curvature, low[lane], high[lane], theta_max, tolerance
                )
                restarts = first_of_several & (theta[lane] > 0.0)
                proposal, settled = (0.0, False) if restarts else (proposal, settled)
                low[lane], high[lane] = (NO_LOW, NO_HIGH) if restarts else (below, above)
                steps = (active[lane] > 0.0) & (negative[lane] == 0.0)
                moves = steps & (not settled)
                passes[lane] += active[lane]
                theta[lane] = proposal if steps else theta[lane]
                active[lane] = moves
                remaining += moves

        for lane in range(LANES):
            fit[THETA_RAW, block, lane], fit[ITERATIONS, block, lane] = theta[lane], passes[lane]
            if code[block, lane] == OK and negative[lane] > 0.0:
                code[block, lane] = NEGATIVE_OFFSET
            elif active[lane] > 0.0:
                code[block, lane] = NOT_CONVERGED
