"""Point estimates: the solvers, each cohort's fit, and the contrasts that follow from the fits.

A record in `settings.methods` names its solver. A solver is a fit and its derivatives, and both are
calls of kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, add_to_pool, contrast, neutralize
from kcor_kernels.delta import NOT_FITTED, OffsetRules, fit_delta
from kcor_kernels.hazards import TRANSFORMS, accumulate, weekly_hazards
from kcor_kernels.influence import (
    NO_ORIGIN,
    SMALLEST_THETA,
    add_later_weeks,
    linearize,
    regress,
    regress_at_fixed_k,
)
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, aligned_empty, flat_lanes, from_lanes, to_lanes
from kcor_kernels.likelihood import fit_likelihood
from kcor_kernels.profile import fit_profile
from kcor_kernels.wave_exponent import shrink_excess

from ..cohorts.formulas import mean_pearson_statistic
from ..cohorts.table import Counts
from .cohorts import Cohorts, InputIntervals
from .plan import Plan

TRACED_PASSES = 12
# The weights of a pool of replicates are whole numbers that add up to about this.
_WHOLE_WEIGHT = 2**22


@dataclass(frozen=True, eq=False)
class Lanes:
    """Weekly arrays [block, t, LANES]: the counts, and the outputs of the kernels.

    `multiplier` holds known factors of the hazard, or has no blocks.
    """

    at_risk: Floats
    deaths: Floats
    raw: Floats
    hazard: Floats
    cumulative: Floats
    fitted: Floats
    multiplier: Floats = field(default_factory=lambda: np.empty((0, 0, LANES)))

    @classmethod
    def empty(cls, blocks: int, weeks: int) -> "Lanes":
        return cls(*aligned_empty((6, blocks, weeks, LANES)))

    def first(self, blocks: int) -> "Lanes":
        return Lanes(*(array[:blocks] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Fit:
    """`values` has the rows that kcor_kernels.status names. The rest is [block, ..., LANES]."""

    values: Floats
    code: Ints
    offsets: Floats
    trace: Floats

    @classmethod
    def empty(cls, blocks: int, offsets: int) -> "Fit":
        return cls(
            values=np.empty((status.FIT_ROWS, blocks, LANES)),
            code=np.empty((blocks, LANES), np.int64),
            offsets=np.empty((blocks, offsets, LANES)),
            trace=np.empty((blocks, TRACED_PASSES, LANES)),
        )


class LinearModel:
    """Every method's fitted hazard is close to `model`, k·g·exp(−θ·H⁻). Arrays are in lanes.

    `before` is H⁻, the cumulative hazard of the week before. `load` is ∂H/∂log k.
    """

    def __init__(self, lanes: Lanes, fit: Fit, growth: Floats) -> None:
        self.lanes, self.k, self.theta = lanes, fit.values[status.K], fit.values[status.THETA_RAW]
        self.before, self.model, self.load = weekly = aligned_empty((3, *lanes.raw.shape))
        linearize(lanes.cumulative, growth, self.k, self.theta, *weekly)

    @cached_property
    def load_depletion(self) -> Floats:
        """The derivative of H by θ is −load times this."""
        theta = np.fmax(self.theta, SMALLEST_THETA)[:, None]
        return np.where(self.load > 0, (self.lanes.cumulative / self.load - 1) / theta, 0.0)

    def add_past(self, derivative: Floats, plan: Plan) -> None:
        """Add a week's indirect effect: it raises H⁻, which lowers the model in all later weeks."""
        add_later_weeks(self.model, self.theta, plan.skip, derivative)


# k and θ by the binomial likelihood of the quiet weeks' deaths.


def _fit_by_likelihood(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.at_risk, lanes.deaths, lanes.cumulative, lanes.multiplier, plan.baseline[0])
    fit_likelihood(*given, plan.quiet, plan.solver, out.values, out.code, lanes.fitted)


def _differentiate_likelihood(linear: LinearModel, plan: Plan, out: Floats) -> None:
    regress(linear.lanes.at_risk, linear.model, linear.before, NO_ORIGIN, plan.quiet, 0.0, *out)
    for derivative in out:
        linear.add_past(derivative, plan)


# k from the first weeks, then θ with an offset for each later run of quiet weeks.

# The limit on passes is for the iteration proper; its starting point gets what it needs.
_STARTING_PASSES = 200


def _fit_by_delta_iteration(lanes: Lanes, plan: Plan, out: Fit) -> None:
    hazard = lanes.raw if plan.method.fits_before_wave_correction else lanes.hazard
    given, state = (hazard, plan.baseline, plan.skip), (out.values, out.code, lanes.fitted)
    traced = (out.offsets, out.trace)
    starter = plan.solver._replace(max_iterations=_STARTING_PASSES)
    if plan.k_source == "joint":
        fit_profile(hazard, False, plan.baseline, plan.first_run, starter, *state)
    else:
        first_only = np.full(plan.first_run.max(initial=-1) + 1, NOT_FITTED)
        first_only[plan.first_run] = 0
        rules = OffsetRules(test_sign=False, clip_steps=False)
        fit_delta(*given, first_only, plan.offset_weeks[:0], rules, starter, *state, *traced)
    out.code[out.code == status.NOT_CONVERGED] = status.OK  # only the final θ must settle
    rules = OffsetRules(test_sign=plan.test_sign, clip_steps=plan.method.clips_offset_steps)
    fit_delta(*given, plan.run_of, plan.offset_weeks, rules, plan.solver, *state, *traced)


def _differentiate_delta_iteration(linear: LinearModel, plan: Plan, out: Floats) -> None:
    (by_k, by_theta), model, before = out, linear.model, linear.before
    if plan.k_source == "anchor":
        level = linear.k[:, None] * plan.baseline[0, plan.k_weeks, None]
        by_k[:, plan.k_weeks] = 1 / (len(plan.k_weeks) * level)
    else:
        regress(model, model, before, plan.skip, plan.first_run, np.nan, by_k, by_theta)
    regress_at_fixed_k(model, before, linear.load, plan.skip, plan.fit_weeks, by_k, by_theta)
    linear.add_past(by_theta, plan)


# k and θ by least squares of the cumulative hazard in the quiet weeks.


def _fit_by_cumulative_squares(lanes: Lanes, plan: Plan, out: Fit) -> None:
    given = (lanes.cumulative, True, plan.baseline, plan.quiet)
    fit_profile(*given, plan.solver, out.values, out.code, lanes.fitted)


def _differentiate_cumulative_squares(linear: LinearModel, plan: Plan, out: Floats) -> None:
    load = linear.load
    regress(load, load, linear.load_depletion, NO_ORIGIN, plan.quiet, np.nan, *out)
    # A week's hazard raises H by as much in all later weeks.
    ones = np.ones_like(load), np.ones_like(linear.k)
    for derivative in out:
        add_later_weeks(*ones, plan.skip, derivative)


class Solver(NamedTuple):
    """`fit` fills in k, the raw θ, `fitted` and NOT_CONVERGED, for the lanes whose code is OK.

    `differentiate` gets zeros [log k|θ, block, t, LANES], and fills in the derivatives by each
    week's hazard. Where θ `ignores_skip`, k takes up the hazard that is skipped before the windows.
    """

    fit: Callable[[Lanes, Plan, Fit], None]
    differentiate: Callable[[LinearModel, Plan, Floats], None]
    ignores_skip: bool = False


SOLVERS = {
    "likelihood": Solver(_fit_by_likelihood, _differentiate_likelihood, ignores_skip=True),
    "delta_iteration": Solver(_fit_by_delta_iteration, _differentiate_delta_iteration),
    "cumulative_squares": Solver(_fit_by_cumulative_squares, _differentiate_cumulative_squares),
}


# The kernels in their order. Point estimates, refits and replicates all come through here.


def transform(lanes: Lanes, plan: Plan) -> None:
    weekly_hazards(lanes.at_risk, lanes.deaths, TRANSFORMS[plan.settings.hazard], lanes.raw)


def fit_lanes(lanes: Lanes, wave_factors: Floats, plan: Plan) -> Fit:
    """From `lanes.raw`: the wave correction, the cumulative hazard, and k and θ."""
    correct_and_sum(lanes, wave_factors, plan)
    return solve(lanes, plan)


def correct_and_sum(lanes: Lanes, wave_factors: Floats, plan: Plan) -> None:
    wave = (plan.corrected_weeks.start, plan.corrected_weeks.stop)
    excess = plan.wave_style == "excess"
    factors = (wave_factors, lanes.multiplier)
    accumulate(lanes.raw, plan.skip, wave, excess, *factors, lanes.hazard, lanes.cumulative)


def solve(lanes: Lanes, plan: Plan) -> Fit:
    hazard = lanes.raw if plan.method.fits_before_wave_correction else lanes.hazard
    fit = Fit.empty(len(hazard), len(plan.offset_weeks))
    state = (fit.values, fit.code)
    given = (lanes.at_risk, lanes.deaths, hazard, plan.baseline[0])
    status.screen(*given, plan.quiet, len(plan.first_run), plan.k_weeks, plan.min_deaths, *state)
    SOLVERS[plan.method.solver].fit(lanes, plan, fit)
    status.judge(hazard, lanes.fitted, plan.fit_weeks, plan.fit_rules, *state)
    return fit


def corrected_cumulative(lanes: Lanes, fit: Fit, plan: Plan, row: int = status.THETA) -> Floats:
    """The H that the θ in that row of the fit inverts. Only α changes it after the fit."""
    if not (weeks := plan.exponent_weeks):
        return lanes.cumulative
    assert plan.wave_alpha is not None
    growth = plan.baseline[0] * (np.arange(plan.weeks) >= plan.skip)
    out, fitted = np.empty_like(lanes.cumulative), (fit.values[status.K], fit.values[row])
    shrink_excess(
        lanes.cumulative, *fitted, growth, (weeks.start, weeks.stop), plan.wave_alpha, out
    )
    return out


def log_neutralized(
    lanes: Lanes, fit: Fit, plan: Plan, weeks: Ints, row: int = status.THETA
) -> Floats:
    """log H0 [week, block·lane]."""
    return _log_inverted(corrected_cumulative(lanes, fit, plan, row), fit.values[row], weeks)


def neutralized(cumulative: Floats, theta: Floats) -> Floats:
    """H0 = expm1(θ·H)/θ, for H [cohort, t] and θ [cohort]."""
    logs = _log_inverted(to_lanes(cumulative), to_lanes(theta), np.arange(cumulative.shape[1]))
    with np.errstate(over="ignore"):
        return np.exp(logs.T[: len(cumulative)], order="C")


def _log_inverted(cumulative: Floats, theta: Floats, weeks: Ints) -> Floats:
    logs = np.empty((1, len(weeks), len(cumulative) * LANES))
    neutralize(cumulative, theta, weeks, logs)
    return logs[0]


def log_contrasts(*sides: Floats, plan: Plan, weeks: Ints) -> Floats:
    """[RATIO|KCOR, week, column] from both sides' log H0, in weeks that include the anchor's.

    A zero denominator, and an anchor that is zero, undefined or empty, give NaN.
    """
    numerator, denominator = map(np.ascontiguousarray, sides)
    logs = np.empty((2, *numerator.shape))
    if logs.size:
        contrast(numerator, denominator, plan.anchor_rows(weeks), np.zeros(logs.shape[2]), logs)
    return logs


class Pool:
    """A weighted mean of logs [..., column], over the strata that have a value.

    In single precision, which is for replicates, it is the same in any order of the strata.
    """

    def __init__(self, shape: tuple[int, ...], dtype: type = np.float64) -> None:
        self.shape, self.dtype, self.is_single = shape, dtype, dtype is np.float32
        summed: Any = np.int32 if self.is_single else np.float64
        rows = int(np.prod(shape[:-1]))
        self.sums, self.absent = (np.zeros((rows, shape[-1]), summed) for _ in range(2))
        self.weight = np.zeros(shape[-1], summed)

    def add(self, logs: Any, share: Floats) -> None:
        weight: Any = (np.rint(share * _WHOLE_WEIGHT) if self.is_single else share).astype(
            self.dtype
        )
        add_to_pool(logs.reshape(self.sums.shape), weight, self.sums, self.absent)
        self.weight += weight.astype(self.weight.dtype)

    def join(self, other: "Pool") -> None:
        self.sums += other.sums
        self.absent += other.absent
        self.weight += other.weight

    def mean(self) -> Any:
        present = np.subtract(self.weight, self.absent, out=np.empty(self.sums.shape, self.dtype))
        with np.errstate(invalid="ignore"):
            return np.divide(self.sums, present, out=present, dtype=self.dtype).reshape(self.shape)


def pooled_logs(logs: Floats, shares: Floats) -> Floats:
    """[..., pair] from [..., contrast], by the `shares` [stratum, pair] of the first strata."""
    by_stratum = logs[..., : shares.size].reshape(*logs.shape[:-1], *shares.shape)
    pool = Pool((*logs.shape[:-1], shares.shape[1]))
    for own, share in zip(np.moveaxis(by_stratum, -2, 0).copy(), shares, strict=True):
        pool.add(own, share)
    return pool.mean()


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fits of some cohorts. Its arrays are [cohort] or [cohort, t]."""

    cohorts: Cohorts
    plan: Plan
    lanes: Lanes
    fit: Fit

    def refit(self, plan: Plan) -> "Estimate":
        """The same counts and raw hazards under another plan."""
        if plan == self.plan:
            return self
        lanes = self.summed(plan)
        lanes = replace(lanes, fitted=aligned_empty(lanes.raw.shape))
        return Estimate(self.cohorts, plan, lanes, solve(lanes, plan))

    def summed(self, plan: Plan) -> Lanes:
        """The lanes, with that plan's corrected and cumulative hazards."""
        if plan.accumulation == self.plan.accumulation:
            return self.lanes
        hazard, cumulative = aligned_empty((2, *self.lanes.raw.shape))
        lanes = replace(self.lanes, hazard=hazard, cumulative=cumulative)
        correct_and_sum(lanes, to_lanes(self.cohorts.wave_factors(plan.wave_factor)), plan)
        return lanes

    def repeated(self, cohorts: Ints) -> Lanes:
        """A block for each of these cohorts, with its counts and raw hazards in every lane."""
        lanes, counts = Lanes.empty(len(cohorts), self.plan.weeks), self.cohorts.counts
        lanes.at_risk[:] = counts.at_risk[cohorts, :, None]
        lanes.deaths[:] = counts.deaths[cohorts, :, None]
        lanes.raw[:] = self.raw[cohorts, :, None]
        return lanes

    def value(self, row: int) -> Floats:
        return self.flat(self.fit.values[row])

    def flat(self, values: Any) -> Any:
        """[..., block, LANES] as [..., cohort]."""
        return flat_lanes(values, len(self.cohorts))

    def by_cohort(self, blocks: Any) -> Any:
        """[block, t, LANES] as [cohort, t]."""
        return from_lanes(blocks, len(self.cohorts))

    @property
    def k(self) -> Floats:
        return self.value(status.K)

    @property
    def theta(self) -> Floats:
        return self.value(status.THETA)

    @property
    def theta_raw(self) -> Floats:
        return self.value(status.THETA_RAW)

    @property
    def code(self) -> Ints:
        return self.flat(self.fit.code)

    @property
    def tried(self) -> np.ndarray:
        return self.code <= status.LAST_TRIED

    @property
    def applied(self) -> np.ndarray:
        """Whether the fit's θ is used. If not, θ is reset to 0."""
        return self.code <= status.LAST_APPLIED

    @property
    def fully_fitted(self) -> np.ndarray:
        """Whether θ is applied and rests on every window, as the derivatives assume."""
        return self.applied & (self.code != status.FIRST_WINDOW)

    @property
    def statuses(self) -> list[str]:
        return [status.STATUS_AND_REASON[code][0] for code in self.code.tolist()]

    @cached_property
    def dispersion(self) -> Floats:
        """Each contrast's φ, or NaN without counts."""
        found = pair_dispersion(self.cohorts.counts, self.cohorts.sides, self.plan.skip)
        return found if self.cohorts.has_counts else found * np.nan

    def pair_variance(self, variance: Floats) -> Floats:
        """[..., contrast] from the cohorts' binomial variances [..., cohort], widened by φ."""
        return variance[..., self.cohorts.sides].sum(axis=-2) * np.fmax(self.dispersion, 1)

    @cached_property
    def raw(self) -> Floats:
        return self.by_cohort(self.lanes.raw)

    @cached_property
    def hazard(self) -> Floats:
        return self.by_cohort(self.lanes.hazard)

    @cached_property
    def cumulative(self) -> Floats:
        return self.by_cohort(self.lanes.cumulative)

    @cached_property
    def fitted(self) -> Floats:
        """The model's hazard, in the weeks and cohorts that were fitted."""
        weeks = self.plan.fit_weeks
        known = self.tried[:, None] & ~np.isnan(self.raw[:, weeks])
        fitted = np.full_like(self.raw, np.nan)
        fitted[:, weeks] = np.where(known, self.by_cohort(self.lanes.fitted[:, weeks]), np.nan)
        return fitted

    @cached_property
    def neutralized(self) -> Floats:
        corrected = self.by_cohort(corrected_cumulative(self.lanes, self.fit, self.plan))
        inverted = neutralized(corrected, self.theta)
        return np.where(np.isinf(inverted), np.nan, inverted)

    def log_neutralized(self, weeks: Ints, row: int = status.THETA) -> Floats:
        """log H0 [week, cohort], by the θ in that row of the fit."""
        return log_neutralized(self.lanes, self.fit, self.plan, weeks, row)[:, : len(self.cohorts)]

    def log_curves(self, weeks: Ints, row: int = status.THETA) -> Floats:
        """[RATIO|KCOR, week, contrast], for weeks that include the anchor's."""
        logs = self.log_neutralized(weeks, row)
        sides = (np.take(logs, side, axis=1) for side in self.cohorts.sides)
        curves = log_contrasts(*sides, plan=self.plan, weeks=weeks)
        if (too_coarse := self.cohorts.too_coarse(self.plan, weeks)) is not None:
            curves[KCOR, too_coarse] = np.nan
        return curves

    @np.errstate(over="ignore")
    def curves(self, kind: int) -> Floats:
        """The RATIO or KCOR [contrast, t], NaN in the skipped weeks."""
        return np.exp(self.log_curves(np.arange(self.plan.weeks))[kind]).T

    def log_reported(self, row: int = status.THETA) -> Floats:
        """[RATIO|KCOR, contrast] in the reporting week."""
        return self._log_reported if row == status.THETA else self._reported_by(row)

    @cached_property
    def _log_reported(self) -> Floats:
        return self._reported_by(status.THETA)

    def _reported_by(self, row: int) -> Floats:
        weeks = self.plan.key_weeks
        return self.log_curves(weeks, row)[:, self.plan.report_row(weeks)]


def fit_cohorts(cohorts: Cohorts, plan: Plan) -> Estimate:
    lanes = Lanes.empty(-(-len(cohorts) // LANES), plan.weeks)
    to_lanes(cohorts.counts.at_risk, lanes.at_risk)
    to_lanes(cohorts.counts.deaths, lanes.deaths)
    if cohorts.hazards is None:
        transform(lanes, plan)
    else:
        to_lanes(cohorts.hazards, lanes.raw)
    factors = to_lanes(cohorts.wave_factors(plan.wave_factor))
    return Estimate(cohorts, plan, lanes, fit_lanes(lanes, factors, plan))


def pair_dispersion(counts: Counts, sides: Ints, skip: int) -> Floats:
    """φ of the pairs `sides` [2, contrast]: how much more than binomial their deaths vary.

    Shocks that both cohorts share cancel in it. It is NaN if there are too few deaths.
    """
    first, second = counts.deaths[sides, skip:]
    if (lengths := counts.interval_lengths) is not None and first.size:
        intervals = InputIntervals.of_pairs(lengths, sides, slice(skip, None))
        own, other = map(intervals.middles, lengths[sides, skip:])
        # A week at a month's edge blends two months, so the middle week is used.
        first, second = (
            np.where(np.isclose(own, other), own * intervals.middles(x), intervals.totals(x))
            for x in (first, second)
        )
    return mean_pearson_statistic(first, second)
