"""Cox regression of two arms whose members have gamma frailties of one common variance θ.

If the reference arm's observed cumulative hazard is u, the other's is log1p(r·expm1(θu))/θ, where
r is the hazard ratio at equal frailty. The binomial likelihood of the weekly deaths is maximised
over r, θ and a free u in every week with deaths. Arrays are shaped [contrast, arm, t].
"""

import math

import numpy as np

from ..jit import Floats, helper, kernel
from .cox import crude_log_ratio

THETA_MAX = 100.0

_GRID = 9
_REFINEMENTS = 18
_GOLDEN = (3 - math.sqrt(5)) / 2
_PROBE = 0.02
_MAX_STEPS = 200

# Rows of the work array, by week. The last five are the scoring equations: tridiagonal in u, with
# a border for log r.
_U, _TRIAL, _GRADIENT, _BORDER, _DIAGONAL, _BELOW, _STEP = range(7)


@helper
def _expand(
    counts: Floats, weeks: int, beta: float, theta: float, work: Floats
) -> tuple[float, float, float]:
    """The log likelihood at the trial u, and log r's score and information; the rest in `work`."""
    ratio = math.exp(beta)
    likelihood = beta_score = beta_information = 0.0
    for t in range(weeks):
        work[_GRADIENT, t] = work[_BORDER, t] = work[_DIAGONAL, t] = work[_BELOW, t] = 0.0
    for arm in range(2):
        last_total = last_slope = last_pull = 0.0
        for t in range(weeks):
            total, slope, pull = work[_TRIAL, t], 1.0, 0.0  # H, dH/du and dH/dlog r
            if arm:
                depleted = -math.expm1(-theta * total)
                total += math.log1p((ratio - 1) * depleted) / theta
                slope = ratio / (1 + (ratio - 1) * depleted)
                pull = slope * depleted / theta
            hazard = total - last_total
            people, dead, risk = counts[arm, t], counts[2 + arm, t], -math.expm1(-hazard)
            if not risk > 0:
                return -np.inf, 0.0, 0.0
            likelihood += dead * math.log(risk) - (people - dead) * hazard
            score, weight = dead / risk - people, people * (1 - risk) / risk
            change = pull - last_pull
            beta_score += score * change
            beta_information += weight * change**2
            work[_GRADIENT, t] += score * slope
            work[_BORDER, t] += weight * slope * change
            work[_DIAGONAL, t] += weight * slope**2
            if t:
                work[_GRADIENT, t - 1] -= score * last_slope
                work[_BORDER, t - 1] -= weight * last_slope * change
                work[_DIAGONAL, t - 1] += weight * last_slope**2
                work[_BELOW, t] -= weight * slope * last_slope
            last_total, last_slope, last_pull = total, slope, pull
    return likelihood, beta_score, beta_information


@helper
def _solve(
    weeks: int, score: float, information: float, work: Floats
) -> tuple[float, float, float]:
    """Fisher's step for u (into `work`) and log r, log r's variance, and twice the gain to come."""
    gain = 0.0
    for t in range(weeks):
        if t:
            factor = work[_BELOW, t] / work[_DIAGONAL, t - 1]
            work[_DIAGONAL, t] -= factor * work[_BELOW, t]
            work[_GRADIENT, t] -= factor * work[_GRADIENT, t - 1]
            work[_BORDER, t] -= factor * work[_BORDER, t - 1]
        gain += work[_GRADIENT, t] ** 2 / work[_DIAGONAL, t]
        score -= work[_BORDER, t] * work[_GRADIENT, t] / work[_DIAGONAL, t]
        information -= work[_BORDER, t] ** 2 / work[_DIAGONAL, t]
    step, carried = score / information, 0.0
    for t in range(weeks - 1, -1, -1):
        remainder = work[_GRADIENT, t] - work[_BORDER, t] * step - carried
        work[_STEP, t] = remainder / work[_DIAGONAL, t]
        carried = work[_BELOW, t] * work[_STEP, t]
    return step, 1 / information, gain + score * step


@helper
def _profile(
    counts: Floats, weeks: int, beta: float, theta: float, work: Floats
) -> tuple[float, float, float]:
    """The highest log likelihood at θ, with log r and its variance. Starts from u and `beta`."""
    best, variance, step, length = -np.inf, np.nan, 0.0, 0.0
    for _ in range(_MAX_STEPS):
        for t in range(weeks):
            work[_TRIAL, t] = work[_U, t] + (length * work[_STEP, t] if length else 0.0)
        likelihood, score, information = _expand(counts, weeks, beta + length * step, theta, work)
        if not likelihood > best:
            length /= 2
            if length < 1e-6:
                break
            continue
        best, beta = likelihood, beta + length * step
        for t in range(weeks):
            work[_U, t] = work[_TRIAL, t]
        step, variance, gain = _solve(weeks, score, information, work)
        if gain < 1e-7:
            return best + gain / 2, beta + step, variance
        length = min(1.0, 1 / abs(step))
    return best, beta, variance


@helper
def _informative_weeks(at_risk: Floats, deaths: Floats, counts: Floats) -> int:
    """Copy the weeks in which both arms are at risk and some, but not all, die."""
    weeks = 0
    for t in range(at_risk.shape[1]):
        dead = deaths[0, t] + deaths[1, t]
        if at_risk[0, t] > 0 and at_risk[1, t] > 0 and 0 < dead < at_risk[0, t] + at_risk[1, t]:
            for arm in range(2):
                counts[arm, weeks], counts[2 + arm, weeks] = at_risk[arm, t], deaths[arm, t]
            weeks += 1
    return weeks


@kernel
def fit_frailty_cox(
    at_risk: Floats, deaths: Floats, counts: Floats, work: Floats, out: Floats
) -> None:
    """Fill out[contrast] with log r, its standard error and θ, NaN if there are none.

    `counts` [4, t] and `work` [7, t] are scratch. The search runs on x = log1p(θ): a grid, since
    the profile likelihood can have two peaks, then golden sections, then a probe on each side of
    the peak. The probes add θ's share to the standard error, unless θ is at a bound.
    """
    top = math.log1p(THETA_MAX)
    spacing = top / (_GRID - 1)
    for row in range(at_risk.shape[0]):
        weeks = _informative_weeks(at_risk[row], deaths[row], counts)
        beta = crude_log_ratio(counts[:2], counts[2:], (0, weeks))
        out[row, 0] = out[row, 1] = out[row, 2] = np.nan
        if weeks < 2 or not math.isfinite(beta):
            continue
        total = 0.0
        for t in range(weeks):
            people = counts[0, t] + math.exp(beta) * counts[1, t]
            total += (counts[2, t] + counts[3, t]) / people
            work[_U, t] = total

        best, peak, low, high = -np.inf, 0.0, 0.0, top
        best_beta, variance, curvature, drift = beta, np.nan, 0.0, 0.0
        for trial in range(_GRID + _REFINEMENTS + 2):
            side = 2 * (trial - _GRID - _REFINEMENTS) - 1
            if trial < _GRID:
                x = trial * spacing
            elif side < -1:
                x = peak + _GOLDEN * ((high if high - peak > peak - low else low) - peak)
            elif _PROBE < peak < top - _PROBE:
                x = peak + side * _PROBE
            else:
                break
            start = beta if trial < _GRID else best_beta
            likelihood, beta, spread = _profile(counts, weeks, start, math.expm1(x) + 1e-9, work)
            if side >= -1:
                curvature += best - likelihood
                drift += side * beta / 2
            elif likelihood > best:
                if trial < _GRID:
                    low, high = max(x - spacing, 0.0), min(x + spacing, top)
                else:
                    low, high = (peak, high) if x > peak else (low, peak)
                best, peak, best_beta, variance = likelihood, x, beta, spread
            elif trial >= _GRID:
                low, high = (low, x) if x > peak else (x, high)
        if curvature > 0:
            variance += drift**2 / curvature
        if 0 < variance < np.inf:
            out[row, 0], out[row, 1], out[row, 2] = best_beta, math.sqrt(variance), math.expm1(peak)
