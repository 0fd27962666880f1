"""kcor under other assumptions: without a correction, at other wave factors, if selection fades."""

from dataclasses import dataclass, replace

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, aligned_empty

from ..cohorts.formulas import poisson_deviance
from .cohorts import InputIntervals
from .fit import Estimate, corrected_cumulative, fit_lanes, log_contrasts, log_neutralized
from .influence import kcor_variance, theta_error
from .plan import likelihood_plan

# What kcor would be if a pair's smooth, fading divergence in the quiet weeks were all selection.
#
# Selection of depth D takes q = D·2^(−t/half-life) of one cohort's hazard, and the other gets those
# deaths. Each lane takes one depth and half-life, removes that selection, and fits again.

DEPTHS = np.round(np.linspace(-0.9, 0.9, 61), 2) + 0.0
HALF_LIVES = np.geomspace(1, 104, 16)
GRID = (len(HALF_LIVES), len(DEPTHS))
NO_SELECTION = len(DEPTHS) // 2

_COLUMNS = np.arange(len(DEPTHS))
_BALANCED_WEEKS = 8
# Convergence tolerance of the fits. Its effect on a misfit is far below sampling noise.
_TOLERANCE = 1e-3
# Lane-weeks searched at a time.
_SEARCH_SIZE = 640_000


def first_points() -> Ints:
    """Four depths at each half-life, as flat places in the grid. The first is no selection."""
    depths = NO_SELECTION + np.array([-7, -22, 7, 22])
    points = np.add.outer(np.arange(len(HALF_LIVES)) * len(DEPTHS), depths).ravel()
    points[0] = NO_SELECTION
    return points


def _halving_order() -> Floats:
    """[gap, place in it]: the length of the stretch that halving the gap splits at that place."""
    lengths = np.zeros((len(DEPTHS) + 2, len(DEPTHS) + 2))
    for gap in range(2, len(lengths)):
        half = gap // 2
        lengths[gap, :half] = lengths[half, :half]
        lengths[gap, half:gap] = lengths[gap - half, : gap - half]
        lengths[gap, half] = gap
    return lengths


_HALVING = _halving_order()


def _compatible(misfit: Floats, allowance: Floats) -> np.ndarray:
    least = np.fmin.reduce(misfit, axis=(1, 2), initial=np.inf)
    return misfit <= (least + allowance)[:, None, None]


def next_points(misfit: Floats, logs: Floats, allowance: Floats) -> tuple[Ints, np.ndarray]:
    """LANES more points for each contrast, and whether any of them could change its reading.

    Only two kinds of gap between tried points can: those beside a dip of the misfit along the
    depths of one half-life, and those that lead from a compatible point to a farther kcor.

    `misfit` and log kcor are [contrast, half-life, depth]. The misfit is NaN at points that were
    not tried, and infinite at those that failed.
    """
    tried = ~np.isnan(misfit)
    compatible = _compatible(misfit, allowance)
    lowest = np.where(compatible, logs, np.inf).min(axis=(1, 2), keepdims=True)
    highest = np.where(compatible, logs, -np.inf).max(axis=(1, 2), keepdims=True)
    is_inner = (lowest < logs) & (logs < highest)

    # The nearest tried point on either side. If there is none, the index is outside the grid.
    left = np.maximum.accumulate(np.where(tried, _COLUMNS, -1), axis=2)
    mirrored = np.where(tried, _COLUMNS, len(DEPTHS))[..., ::-1]
    right = np.minimum.accumulate(mirrored, axis=2)[..., ::-1]
    rows = np.arange(tried[..., 0].size).reshape(-1, len(HALF_LIVES), 1) * (len(DEPTHS) + 2) + 1
    at_left, at_right = rows + left, rows + right

    def beside(values: np.ndarray, beyond: object) -> tuple[np.ndarray, np.ndarray]:
        padded = np.full((*values.shape[:2], len(DEPTHS) + 2), beyond, values.dtype)
        padded[..., 1:-1] = values
        return padded.take(at_left), padded.take(at_right)

    before, after = beside(misfit, np.inf)
    is_dip = misfit < np.inf
    is_dip[..., 1:] &= misfit[..., 1:] <= before[..., :-1]
    is_dip[..., :-1] &= misfit[..., :-1] <= after[..., 1:]
    is_enclosed = np.logical_and(*beside(is_inner, False))
    leads_out = np.logical_or(*beside(compatible, False)) & ~is_enclosed
    matters = ~tried & (np.logical_or(*beside(is_dip, False)) | leads_out)

    # Spare lanes go to the longest gaps, in case they hide another dip.
    urgency = _HALVING[right - left, _COLUMNS - left] + 2 * len(DEPTHS) * matters
    points = np.argsort(-urgency.reshape(len(misfit), -1).astype(np.int16), kind="stable")
    return points[:, :LANES], matters.any(axis=(1, 2))


@dataclass(frozen=True, eq=False)
class Selection:
    """`misfit` and `logs` of kcor are [contrast, half-life, depth], and NaN where not tried.

    `hazard_ratio` [contrast, quiet week] is what the best point expects. `noise` is half the log
    width of `mle`'s confidence interval, and `allowance` the misfit that noise can add.
    """

    misfit: Floats
    logs: Floats
    hazard_ratio: Floats
    noise: Floats
    allowance: Floats

    @property
    def compatible(self) -> np.ndarray:
        return _compatible(self.misfit, self.allowance)

    def reading(self) -> dict[str, Floats]:
        """The summary's columns."""
        misfit = self.misfit.reshape(-1, np.prod(GRID))
        half_life, depth = np.unravel_index(np.nan_to_num(misfit, nan=np.inf).argmin(axis=1), GRID)
        best = self.logs[np.arange(len(misfit)), half_life, depth]
        gaps = np.where(self.compatible, self.logs - best[:, None, None], 0)
        known = np.where(np.isnan(best), np.nan, 1.0)
        fades = np.where(depth == NO_SELECTION, np.nan, known)
        return {
            "selection_kcor": np.exp(best),
            "selection_lower": np.exp(best - np.hypot(gaps.min(axis=(1, 2)), self.noise)),
            "selection_upper": np.exp(best + np.hypot(gaps.max(axis=(1, 2)), self.noise)),
            "selection_depth": DEPTHS[depth] * known,
            "selection_half_life": HALF_LIVES[half_life] * fades,
        }


def fading_selection(estimate: Estimate) -> Selection | None:
    """None without counts, or if the settings turn it off."""
    if not (estimate.plan.settings.selection and estimate.cohorts.has_counts):
        return None
    # Whatever the run's method, its wave correction stays as it is.
    plan = likelihood_plan(estimate.plan, wave_style=estimate.plan.wave_style)
    plain, sides = estimate.refit(plan), estimate.cohorts.sides
    variance = kcor_variance(plain)[sides].sum(axis=0)
    scale = plan.normal_quantile**2 * np.fmax(estimate.dispersion, 1)
    found = Selection(
        misfit=np.full((len(scale), *GRID), np.nan),
        logs=np.full((len(scale), *GRID), np.nan),
        hazard_ratio=np.full((len(scale), len(plan.quiet)), np.nan),
        noise=np.sqrt(scale * variance),
        allowance=scale,
    )
    usable = plain.applied[sides].all(axis=0) & np.isfinite(plain.log_reported()[KCOR])
    contrasts, step = np.flatnonzero(usable), max(_SEARCH_SIZE // (2 * LANES * plan.weeks), 1)
    for start in range(0, len(contrasts), step):
        _search(plain, contrasts[start : start + step], found)
    found.misfit[np.isinf(found.misfit)] = np.nan
    return found


def _search(plain: Estimate, contrasts: Ints, found: Selection) -> None:
    """Fill in these contrasts, from coarse to fine."""
    misfits, logs = (each.reshape(len(each), -1) for each in (found.misfit, found.logs))
    points, least = np.tile(first_points(), (len(contrasts), 1)), np.full(len(contrasts), np.inf)
    while len(contrasts):
        misfit, log_kcor, ratio = try_points(plain, contrasts, points)
        misfits[contrasts[:, None], points], logs[contrasts[:, None], points] = misfit, log_kcor
        for grid in (found.misfit, found.logs):  # at depth 0, all half-lives are alike
            grid[contrasts, 1:, NO_SELECTION] = grid[contrasts, :1, NO_SELECTION]
        better = misfit.min(axis=1) < least
        found.hazard_ratio[contrasts[better]] = ratio[better, :, misfit.argmin(axis=1)[better]]
        least = np.minimum(least, misfit.min(axis=1))
        points, is_open = next_points(
            found.misfit[contrasts], found.logs[contrasts], found.allowance[contrasts]
        )
        contrasts, points, least = contrasts[is_open], points[is_open], least[is_open]


def try_points(plain: Estimate, contrasts: Ints, points: Ints) -> tuple[Floats, Floats, Floats]:
    """The misfit and log kcor [contrast, lane], and the fitted ratio [contrast, quiet week, lane].

    `points` [contrast, LANES] are flat places in the grid. One that fails has an infinite misfit.
    """
    cohorts, plan = plain.cohorts, plain.plan.with_tolerance(_TOLERANCE)
    sides, quiet, weeks = cohorts.sides[:, contrasts], plan.quiet, plan.key_weeks
    multiplier, possible = selection_factors(cohorts.counts.deaths[sides], points, plan.skip)
    lanes = replace(plain.repeated(sides.ravel()), multiplier=multiplier)
    factors = cohorts.wave_factors(plan.wave_factor)[sides].repeat(LANES).reshape(-1, LANES)
    fit = fit_lanes(lanes, factors, plan)
    halves = np.split(log_neutralized(lanes, fit, plan, weeks), 2, axis=1)
    log_kcor = log_contrasts(*halves, plan=plan, weeks=weeks)[KCOR, plan.report_row(weeks)]
    log_kcor = log_kcor.reshape(points.shape)

    # Weeks in which either cohort has died out say nothing about the pair.
    alive = np.isfinite(plain.raw[:, quiet][sides, :, None].sum(axis=0))
    hazards = np.where(alive, lanes.fitted[:, quiet].reshape(2, len(points), -1, LANES), np.nan)
    at_risk, deaths = (
        x[:, quiet][sides, :, None] for x in (cohorts.counts.at_risk, cohorts.counts.deaths)
    )
    expected, seen = np.where(alive, -at_risk * np.expm1(-hazards), 0), deaths * alive
    if (lengths := cohorts.counts.interval_lengths) is not None:
        intervals = InputIntervals.of_pairs(lengths, sides, quiet)
        expected, seen = (
            np.array([intervals.totals(x) for x in each]) for each in (expected, seen)
        )
    # Scaled to the pair's deaths, the two Poisson deviances add up to the binomial one.
    total = seen.sum(axis=0)
    expected *= total / expected.sum(axis=0)
    misfit = np.where(total > 0, poisson_deviance(seen, expected).sum(axis=0), 0).sum(axis=1)

    fitted = (fit.code <= status.LAST_APPLIED).reshape(2, *points.shape).all(axis=0)
    usable = possible & fitted & np.isfinite(log_kcor + misfit)
    return (
        np.where(usable, misfit, np.inf),
        np.where(usable, log_kcor, np.nan),
        hazards[0] / hazards[1],
    )


def selection_factors(deaths: Floats, points: Ints, skip: int) -> tuple[Floats, np.ndarray]:
    """The hazards' factors [side·contrast, t, lane] for `deaths` [side, contrast, t].

    The second value says which points are possible: the other cohort must have the deaths to spare.
    """
    half_life, depth = np.unravel_index(points, GRID)
    size, swapped = np.abs(DEPTHS[depth]), DEPTHS[depth] < 0
    fading = 0.5 ** (np.arange(deaths.shape[2])[:, None] / HALF_LIVES)
    early = slice(skip, skip + _BALANCED_WEEKS)
    mean = size * fading[early].mean(axis=0)[half_life]
    early_deaths = deaths[..., early].sum(axis=2, keepdims=True)
    lacking, gaining = np.where(swapped, early_deaths[::-1], early_deaths)
    unselected = lacking / (1 - mean)
    rest = gaining - unselected * mean
    changes = size * np.array([-np.ones_like(rest), np.where(rest > 0, unselected / rest, 0)])
    changes = np.where(swapped, changes[::-1], changes)
    factors = aligned_empty((*deaths.shape, LANES))
    np.multiply(changes[:, :, None], fading[:, half_life].transpose(1, 0, 2), out=factors)
    factors += 1
    return factors.reshape(-1, *factors.shape[2:]), (rest > 0) | (size == 0)


# The steps from the raw ratio to kcor, and the cross-check by `mle`.

STEPS = ("raw_ratio", "wave_corrected_ratio", "ratio", "kcor", "kcor_without_wave", "kcor_mle")

# `mle` finds depletion where its θ is this many standard errors above 0.
_CLEAR_DEPLETION = 2.0


@dataclass(frozen=True, eq=False)
class CorrectionSteps:
    """`logs` is [step, contrast] in the reporting week.

    A contrast has a `cross_checks` text where its method reset a θ that `mle` finds.
    """

    logs: Floats
    cross_checks: list[str | None]


def correction_steps(estimate: Estimate, cross_check: bool) -> CorrectionSteps:
    plan = estimate.plan
    unwaved = estimate.refit(plan.without_wave_correction())
    reported = estimate.log_reported()
    mle = estimate.refit(likelihood_plan(plan)) if cross_check else None
    logs = [
        uncorrected_ratio(unwaved),
        uncorrected_ratio(estimate),
        reported[RATIO],
        reported[KCOR],
        unwaved.log_reported()[KCOR],
        mle.log_reported()[KCOR] if mle else np.full_like(reported[KCOR], np.nan),
    ]
    texts: list[str | None] = _cross_checks(estimate, mle) if mle else [None] * len(logs[0])
    return CorrectionSteps(np.array(logs), texts)


def _cross_checks(estimate: Estimate, mle: Estimate) -> list[str | None]:
    levels, method = estimate.cohorts.levels, estimate.plan.settings.method
    is_clear = (mle.code == status.OK) & (mle.theta > _CLEAR_DEPLETION * theta_error(mle))
    overlooked = is_clear & ~estimate.applied

    def of_contrast(sides: list[int]) -> str | None:
        found = " and ".join(
            f"θ = {mle.theta_raw[cohort]:.3g} in cohort {levels[cohort % len(levels)]}"
            for cohort in sides
            if overlooked[cohort]
        )
        text = f"{method} reset θ, but the likelihood finds {found}: try --method mle"
        return text if found else None

    return list(map(of_contrast, estimate.cohorts.sides.T.tolist()))


def uncorrected_ratio(estimate: Estimate) -> Floats:
    """The log ratio of the cumulative hazards in the reporting week, before frailty is removed."""
    corrected = corrected_cumulative(estimate.lanes, estimate.fit, estimate.plan)
    cumulative = estimate.by_cohort(corrected[:, estimate.plan.report])
    numerator, denominator = cumulative[estimate.cohorts.sides]
    return np.log(numerator / np.where(denominator > 0, denominator, np.nan))


# The wave factor at which kcor would be 1, with the candidate factors as lanes.

FACTORS = np.geomspace(1, 3, 2 * LANES)
# If a step of log kcor is this many times its neighbours, a θ was reset there.
_JUMP = 1.5


def log_kcor_by_factor(estimate: Estimate, is_wanted: bool = True) -> Floats:
    """[factor, contrast] in the reporting week. No factor is tried under α, or without a wave."""
    cohorts, plan = estimate.cohorts, replace(estimate.plan, wave_factor=FACTORS[-1])
    if not is_wanted or plan.wave_alpha is not None or not plan.corrected_weeks:
        return np.empty((0, cohorts.sides.shape[1]))
    corrected, weeks = np.flatnonzero(cohorts.wave_factors(0) == 0), plan.key_weeks
    logs = np.repeat(estimate.log_neutralized(weeks)[..., None], len(FACTORS), axis=2)
    if corrected.size:
        factors = np.tile(FACTORS, len(corrected)).reshape(-1, LANES)
        lanes = estimate.repeated(corrected.repeat(len(FACTORS) // LANES))
        refitted = log_neutralized(lanes, fit_lanes(lanes, factors, plan), plan, weeks)
        logs[:, corrected] = refitted.reshape(len(weeks), len(corrected), -1)
    sides = (logs[:, side].reshape(len(weeks), -1) for side in cohorts.sides)
    reported = log_contrasts(*sides, plan=plan, weeks=weeks)[KCOR, plan.report_row(weeks)]
    has_value = ~np.isnan(estimate.log_reported()[KCOR])
    return np.where(has_value, reported.reshape(-1, len(FACTORS)).T, np.nan)


def factor_at_one(logs: Floats) -> Floats:
    """For each column of log kcor [factor, contrast], the first factor at which it passes 0."""
    if not len(logs):
        return np.full(logs.shape[1], np.nan)
    steps = np.diff(logs, axis=0)
    beside = np.pad(np.abs(steps), ((1, 1), (0, 0)))
    is_smooth = np.abs(steps) <= _JUMP * np.fmax(beside[:-2], beside[2:])
    crosses = (logs[:-1] * logs[1:] <= 0) & (steps != 0) & is_smooth
    at = crosses.argmax(axis=0), np.arange(logs.shape[1])
    found = FACTORS[at[0]] - logs[at] / steps[at] * np.diff(FACTORS)[at[0]]
    return np.where(crosses.any(axis=0), found, np.nan)


@dataclass(frozen=True, eq=False)
class OtherReadings:
    """kcor under other assumptions. `by_wave_factor` is its log [factor, contrast]."""

    steps: CorrectionSteps
    selection: Selection | None
    by_wave_factor: Floats


def other_readings(estimate: Estimate, *, summary_only: bool = False) -> OtherReadings:
    """`summary_only` leaves out the cross-check by `mle`, and the other wave factors."""
    cross_check = estimate.cohorts.has_counts and estimate.plan.settings.diagnostics
    return OtherReadings(
        correction_steps(estimate, cross_check and not summary_only),
        fading_selection(estimate),
        log_kcor_by_factor(estimate, is_wanted=not summary_only),
    )
