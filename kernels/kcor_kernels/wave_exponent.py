"""The wave correction by an exponent α, which acts on H0, after the fit."""

import math

from .jit import Floats, helper, kernel
from .lanes import LANES


@helper
def _moment_ratio(variance: float, alpha: float) -> float:
    """E[z^α] for gamma frailty of mean 1 and this variance v: v^α·Γ(α + 1/v)/Γ(1/v)."""
    if variance < 1e-6:  # the logs of the two Γ would cancel
        return 1.0 + 0.5 * alpha * (alpha - 1.0) * variance
    shape = 1.0 / variance
    return math.exp(alpha * math.log(variance) + math.lgamma(alpha + shape) - math.lgamma(shape))


@kernel
def shrink_excess(
    cumulative: Floats,
    k: Floats,
    theta: Floats,
    growth: Floats,
    wave: tuple[int, int],
    alpha: float,
    out: Floats,
) -> None:
    """The H whose inversion is the corrected H0. At θ = 0 nothing changes.

    In the weeks wave[0] < t < wave[1], H0's excess over the line B = H0(wave[0]) + Σ k·g is divided
    by F = E[z^α] at the variance θ/(1 + θ·H0), and H0 is kept from falling. Later weeks keep their
    increments. `growth` is g, and 0 in the skipped weeks.
    """
    for block in range(len(out)):
        for lane in range(LANES):
            variance, line, corrected, removed = theta[block, lane], 0.0, 0.0, 0.0
            for t in range(out.shape[1]):
                total = out[block, t, lane] = cumulative[block, t, lane]
                if t < wave[0] or not variance > 0.0 or total != total:
                    continue
                plain = math.expm1(variance * total) / variance
                if t == wave[0]:
                    line = corrected = plain
                elif t < wave[1]:
                    line += k[block, lane] * growth[t]
                    factor = _moment_ratio(variance / (1.0 + variance * plain), alpha)
                    shrunk = line + (plain - line) / factor if plain > line else plain
                    corrected = max(corrected, shrunk)
                    removed = plain - corrected
                out[block, t, lane] = math.log1p(variance * (plain - removed)) / variance
