"""The method for one cohort at a time, written the slow and obvious way in NumPy and SciPy."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq, least_squares, minimize
from scipy.special import poch

GAMMA = 0.085 / 52
THETA_MAX = 100.0


@dataclass
class Fit:
    status: str
    k: float = np.nan
    theta_raw: float = np.nan
    offsets: list = field(default_factory=list)

    @property
    def theta(self):
        return self.theta_raw if self.status in ("OK", "AT_BOUND") else 0.0


def hazards(at_risk, deaths, kind="log"):
    out = np.full(len(deaths), np.nan)
    for t, (n, d) in enumerate(zip(at_risk, deaths, strict=True)):
        if d >= n or (kind == "midpoint" and 3 * d >= 2 * n):
            break
        m = d / n
        if kind == "midpoint":
            out[t] = np.log1p(-0.5 * m) - np.log1p(-1.5 * m)
        else:
            out[t] = m if kind == "nelson-aalen" else -np.log1p(-m)
    return out


def correct_wave(h, first, last, factor, style):
    out = h.copy()
    for t in range(max(first, 0), min(last + 1, len(h))):
        if style == "whole":
            out[t] = h[t] / factor
        elif first >= 0 and h[t] > h[first]:
            out[t] = h[first] + (h[t] - h[first]) / factor
    return out


def correct_by_exponent(baseline, increments, theta, first, last, alpha):
    out = baseline.copy()
    for t in range(first + 1, len(out) if theta else 0):
        if t > last:
            out[t] = out[t - 1] + baseline[t] - baseline[t - 1]
            continue
        line = baseline[first] + increments[first + 1 : t + 1].sum()
        variance = theta / (1 + theta * baseline[t])
        if baseline[t] > line:
            out[t] = line + (baseline[t] - line) / (variance**alpha * poch(1 / variance, alpha))
        out[t] = max(out[t], out[t - 1])
    return out


def invert(cumulative, theta):
    return np.expm1(theta * cumulative) / theta if theta else cumulative


def curves(numerator, denominator, anchor):
    """ratio and kcor from two neutralized cumulative hazards. `anchor` slices s."""
    with np.errstate(all="ignore"):
        ratio = np.where(denominator > 0, numerator / denominator, np.nan)
    level = ratio[anchor].mean()
    return ratio, ratio / level if level > 0 else np.full_like(ratio, np.nan)


def _gompertz(weeks, gamma):
    g = np.exp(gamma * np.arange(weeks))
    return g, np.concatenate([[0], np.cumsum(g)[:-1]])


def _best_theta(h, top, load):
    """The θ in [0, THETA_MAX] with the least squares of h on top/(1 + θ·load), over all minima."""

    def slope(theta):
        theta = np.asarray(theta)[..., None]
        return np.sum(
            (h - top / (1 + theta * load)) * top * load / (1 + theta * load) ** 2, axis=-1
        )

    grid = np.concatenate([[0], np.geomspace(1e-9, THETA_MAX, 100)])
    slopes = slope(grid)
    turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    minima = [brentq(slope, grid[i], grid[i + 1], xtol=1e-14) for i in turns]
    return min([0, THETA_MAX, *minima], key=lambda x: np.sum((h - top / (1 + x * load)) ** 2))


def _two_parameters(model, target, k):
    """Least squares in (k, θ), scaled so that tiny hazards do not stop the solver early."""
    scale = np.abs(target).mean()
    solved = least_squares(
        lambda x: (model(x[0] * k, x[1]) - target) / scale,
        [1.0, 1.0],
        jac="3-point",
        bounds=([1e-9, 0], [np.inf, THETA_MAX]),
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    return solved.x[0] * k, solved.x[1]


def delta_iteration(h, runs, source, reference=False, gamma=GAMMA):
    """`h` and the ranges in `runs` count s. Offsets and θ alternate, as the method describes."""
    g, clock = _gompertz(len(h), gamma)
    first, weeks = list(runs[0]), [s for run in runs for s in run]
    if source == "anchor":
        k = np.mean(h[:4] / g[:4])
        theta = _best_theta(h[first], k * g[first], k * clock[first])
        weeks = sorted({*weeks, 0, 1, 2, 3})
    else:
        k, theta = _two_parameters(
            lambda k, theta: (k * g / (1 + theta * k * clock))[first], h[first], h[first].mean()
        )
    reads = [run.start - reference for run in runs[1:]]
    for done in range(200):
        rebuilt = np.zeros(len(h))
        for s in range(len(h) - 1):
            rebuilt[s + 1] = rebuilt[s] + h[s] * (1 + theta * rebuilt[s])
        offsets = rebuilt[reads] - k * clock[reads]
        steps = np.diff(offsets, prepend=0)
        negative = steps <= 0 if reference else offsets < -1e-9 * k * clock[reads]
        if done == 0 and negative.any():
            return Fit("INSUFFICIENT_SIGNAL", k, theta, list(offsets))
        load = k * clock
        applied = np.cumsum(np.maximum(steps, 0)) if reference else offsets
        for run, offset in zip(runs[1:], applied, strict=True):
            load[list(run)] += offset
        previous, theta = theta, _best_theta(h[weeks], k * g[weeks], load[weeks])
        if abs(theta - previous) < 1e-8:
            bad = reference and (h[weeks] == 0).any()
            status = "INSUFFICIENT_SIGNAL" if bad or theta >= 0.999 * THETA_MAX else "OK"
            return Fit(status, k, theta, list(offsets))
    return Fit("NOT_CONVERGED", k, theta)


def flat_baseline(h, runs, skip, trend=0.0):
    weeks = np.array([s for run in runs for s in run])
    cumulative, t = np.cumsum(h)[weeks], weeks + skip
    clock = t + trend / 52 * t**2 / 2
    k, theta = _two_parameters(
        lambda k, theta: np.log1p((theta + 1e-30) * k * clock) / (theta + 1e-30),
        cumulative,
        cumulative[-1] / t[-1],
    )
    return Fit("OK" if theta < 0.999 * THETA_MAX else "INSUFFICIENT_SIGNAL", k, theta)


def likelihood(at_risk, deaths, h, runs, gamma=GAMMA, multiplier=1.0):
    weeks = [s for run in runs for s in run]
    g, before = _gompertz(len(h), gamma)[0][weeks], (np.cumsum(h) - h)[weeks]
    n, d = at_risk[weeks], deaths[weeks]
    start, reach = d.sum() / (n * g).sum(), before.max()

    def deviance(x):
        k, theta = start * np.exp(x[0]), x[1] / reach + 1e-30
        mu = multiplier * np.log1p(theta * k * g * np.exp(-theta * before)) / theta
        return -np.sum(d * np.log(-np.expm1(-mu) / start) - (n - d) * mu) / d.sum()

    bounds = [(-20, 20), (0, THETA_MAX * reach)]
    options = {"ftol": 1e-16, "gtol": 1e-11}
    x = minimize(deviance, [0, 0.1], jac="3-point", bounds=bounds, options=options).x
    theta = x[1] / reach
    return Fit("OK" if theta < 0.999 * THETA_MAX else "AT_BOUND", start * np.exp(x[0]), theta)


def fit(method, at_risk, deaths, h, runs, skip, source="joint"):
    """`runs` count t here, as do the arrays."""
    runs = [range(run.start - skip, run.stop - skip) for run in runs]
    if method == "mle":
        return likelihood(at_risk[skip:], deaths[skip:], h[skip:], runs)
    if method == "v6":
        return flat_baseline(h[skip:], runs, skip)
    reference = method == "v7.5-reference"
    return delta_iteration(h[skip:], runs, "anchor" if reference else source, reference)


def pooled(logs, weights):
    """The weighted mean over the first axis, of the logs that are finite."""
    return np.ma.average(np.ma.masked_invalid(logs), axis=0, weights=weights).filled(np.nan)
