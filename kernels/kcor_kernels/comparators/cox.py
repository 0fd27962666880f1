"""Cox regression of two arms on weekly counts, at a cost that ignores how many people tie.

Arrays are shaped [contrast, arm, t]; arm 0 is the reference.
"""

import math

import numpy as np

from ..jit import Floats, Ints, helper, kernel

_MAX_STEPS = 100


@helper
def _reciprocal_sums(start: float, count: float) -> tuple[float, float]:
    """Σ 1/y and Σ 1/y² over y = start, start + 1, ... (`count` terms, which may be fractional).

    These are differences of the digamma and trigamma functions, by their asymptotic series.
    """
    first = second = 0.0
    while start < 20:
        first += 1 / start - 1 / (start + count)
        second += 1 / start**2 - 1 / (start + count) ** 2
        start += 1
    a, b = 1 / start, 1 / (start + count)
    gap = count * a * b
    first += math.log1p(count * a) + gap / 2 + gap * (a + b) / 12
    first += (a**6 - b**6) / 252 - (a**4 - b**4) / 120
    second += gap * (1 + (a + b) / 2 + (a * a + a * b + b * b) / 6)
    second += (a**7 - b**7) / 42 - (a**5 - b**5) / 30
    return first, second


@helper
def _score_and_information(
    at_risk: Floats, deaths: Floats, weeks: tuple[int, int], beta: float, efron: bool
) -> tuple[float, float]:
    ratio = math.exp(beta)
    score = information = 0.0
    for t in range(weeks[0], weeks[1]):
        dead = deaths[0, t] + deaths[1, t]
        if not (dead > 0 and at_risk[0, t] > 0 and at_risk[1, t] > 0):
            continue
        weight = at_risk[0, t] + ratio * at_risk[1, t]
        if efron:
            # Arm 1's share of the j-th tied risk set is limit + excess/(weight/each − j).
            each = (deaths[0, t] + ratio * deaths[1, t]) / dead
            limit = ratio * deaths[1, t] / (each * dead)
            excess = (ratio * at_risk[1, t] - limit * weight) / each
            first, second = _reciprocal_sums(max(weight / each - dead, 0.0) + 1, dead)
            score += deaths[1, t] - dead * limit - excess * first
            information += dead * limit * (1 - limit)
            information += excess * ((1 - 2 * limit) * first - excess * second)
        else:
            share = ratio * at_risk[1, t] / weight
            score += deaths[1, t] - dead * share
            information += dead * share * (1 - share)
    return score, information


@helper
def crude_log_ratio(at_risk: Floats, deaths: Floats, weeks: tuple[int, int]) -> float:
    """The Mantel-Haenszel estimate. It is finite exactly where the Cox estimate is."""
    above = below = 0.0
    for t in range(weeks[0], weeks[1]):
        if at_risk[0, t] > 0 and at_risk[1, t] > 0:
            above += deaths[1, t] * at_risk[0, t] / (at_risk[0, t] + at_risk[1, t])
            below += deaths[0, t] * at_risk[1, t] / (at_risk[0, t] + at_risk[1, t])
    return math.log(above / below) if above > 0 and below > 0 else np.nan


@kernel
def fit_cox(at_risk: Floats, deaths: Floats, edges: Ints, efron: bool, out: Floats) -> None:
    """Fill out[contrast, period] with log HR and its standard error, NaN if there is none.

    A period runs from one of the `edges` up to the next. Ties follow Efron, or else Breslow.
    """
    for row in range(at_risk.shape[0]):
        for period in range(edges.size - 1):
            weeks = (edges[period], edges[period + 1])
            beta = crude_log_ratio(at_risk[row], deaths[row], weeks)
            out[row, period, 0] = out[row, period, 1] = np.nan
            low, high = -np.inf, np.inf
            for _ in range(_MAX_STEPS if math.isfinite(beta) else 0):
                score, information = _score_and_information(
                    at_risk[row], deaths[row], weeks, beta, efron
                )
                step = min(max(score / information, -2.0), 2.0)
                if abs(step) < 1e-10:
                    out[row, period, 0] = beta + step
                    out[row, period, 1] = 1 / math.sqrt(information)
                    break
                # The score falls with β, so its signs bracket the root if Newton overshoots.
                low, high = (beta, high) if score > 0 else (low, beta)
                beta = beta + step if low < beta + step < high else (low + high) / 2
