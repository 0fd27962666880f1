"""The robust range: the values of kcor that the data allow under two other assumptions.

The cohorts' lasting difference may show in late quiet weeks and not in the anchor, and waves may
strike the frail more than in proportion. It is a range under assumptions, not a confidence
interval. docs/method.md gives the formulas.
"""

from typing import NamedTuple

import numpy as np

from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats, Ints

from .cohort_checks import risk_sets
from .cohorts import Cohorts, InputIntervals
from .fit import Estimate
from .influence import reported_variance
from .plan import Plan, likelihood_plan

_LATE_WEEKS = 4
# A wave's excess may grow with a person's hazard to this power.
_WAVE_POWER = 1.35
_MOST_CENSORED = 0.3

# Why there is no range. The first that holds is given.
REASONS = (
    None,
    "people enter or leave a cohort without a death or a reported exit",
    "kcor has no value",
    "there are no quiet weeks in the second half of the time to the reporting week, or after it",
    "a cohort has no death in the late quiet weeks",
    f"a cohort has lost over {_MOST_CENSORED:.0%} to censoring",
    "the cohorts differ in their mix of ages or other strata",
    "there is no confidence interval",
)

# The rows of the terms: three logs, the binomial variances of the first two, and then 1 or 0 for
# each of the reasons.
_BASE, _LATE, _SHIFT, _BASE_VARIANCE, _LATE_VARIANCE = range(5)
_RISK_SETS, _NO_KCOR, _EARLY, _NO_DEATHS, _CENSORED, AGE_MIX, _NO_INTERVAL = range(5, 12)
_TERMS = 12


class RobustRange(NamedTuple):
    """Each is [contrast]. Where `reason`, an index of REASONS, is not 0, the others are NaN."""

    robust_lower: Floats
    robust_upper: Floats
    late_kcor: Floats
    late_lower: Floats
    late_upper: Floats
    wave_shift: Floats
    reason: Ints


@np.errstate(all="ignore")
def robust_range(terms: Floats, wide: Floats, dispersion: Floats, plan: Plan) -> RobustRange:
    """The range from its `terms`, extended to hold the run's own limits `wide` [2, contrast]."""
    logs, shift = terms[[_BASE, _LATE]], terms[_SHIFT]
    variances = terms[[_BASE_VARIANCE, _LATE_VARIANCE]] * np.fmax(dispersion, 1)
    reach = plan.normal_quantile * np.sqrt(variances)
    below, above = logs - reach, logs + reach
    lower = np.minimum(np.exp(below.min(axis=0) + np.minimum(shift, 0)), wide[0])
    upper = np.maximum(np.exp(above.max(axis=0) + np.maximum(shift, 0)), wide[1])
    withheld = terms[_RISK_SETS:] > 0
    withheld[-1] |= np.isnan(lower + upper)
    reason = np.where(withheld.any(axis=0), withheld.argmax(axis=0) + 1, 0)
    values = np.array([lower, upper, *np.exp([logs[1], below[1], above[1], shift])])
    return RobustRange._make([*np.where(reason == 0, values, np.nan), reason])


@np.errstate(all="ignore")
def range_terms(fitted: Estimate, variance: Floats | None = None) -> Floats:
    """[term, contrast]: what the range is made of, by `mle` without a wave correction.

    `variance` is the delta method's, of `fitted`'s log kcor in the reporting week, if at hand.
    """
    cohorts, plan, sides = fitted.cohorts, fitted.plan, fitted.cohorts.sides
    terms = np.zeros((_TERMS, sides.shape[1]))
    if not (cohorts.has_counts and plan.has_intervals):
        terms[_NO_INTERVAL] = 1
        return terms
    base = fitted.refit(likelihood_plan(plan).without_wave_correction())
    if variance is None or base is not fitted:
        variance = reported_variance(base)
    terms[_BASE], terms[_BASE_VARIANCE] = base.log_reported()[KCOR], variance
    terms[_SHIFT] = _wave_shift(base)

    late = _late_weeks(cohorts, sides, plan)
    weeks = np.flatnonzero(late.any(axis=0))
    hazard, deaths = (
        np.where(late[:, weeks], weekly[sides], 0).sum(axis=2)
        for weekly in (base.by_cohort(base.lanes.raw[:, weeks]), cohorts.counts.deaths[:, weeks])
    )
    anchored = np.log(base.by_cohort(base.lanes.cumulative[:, plan.report])[sides] / hazard)
    terms[_EARLY] = late.argmax(axis=1) < plan.report / 2
    terms[_NO_DEATHS] = ~(hazard > 0).all(axis=0)
    terms[_LATE] = np.where(terms[_EARLY] > 0, np.nan, anchored[0] - anchored[1])
    terms[_LATE_VARIANCE] = (1 / deaths).sum(axis=0)

    terms[_RISK_SETS] = risk_sets(fitted).failed[sides].any(axis=0)
    terms[_NO_KCOR] = ~np.isfinite(fitted.log_reported()[KCOR] + terms[_BASE])
    terms[_CENSORED] = _is_censored(cohorts, sides, plan)
    return terms


@np.errstate(all="ignore")
def pooled_terms(terms: Floats, shares: Floats, cohorts: Cohorts, plan: Plan) -> Floats:
    """[term, pair], from the first strata's `terms` and their `shares` [stratum, pair].

    The last stratum of `cohorts` is the sum of all.
    """
    own = terms[:, : shares.size].reshape(_TERMS, *shares.shape)
    logs, variances = own[:_BASE_VARIANCE], own[_BASE_VARIANCE:_RISK_SETS]
    weights = np.isfinite(logs) * shares
    weights /= weights.sum(axis=1, keepdims=True)
    pooled = np.vstack(
        [
            np.where(weights == 0, 0, weights * logs).sum(axis=1),
            np.where(weights[:2] == 0, 0, weights[:2] ** 2 * variances).sum(axis=1),
            (own[_RISK_SETS:] * (shares > 0)).any(axis=1),
        ]
    )
    # A stratum without a value only drops out of that mean.
    pooled[_NO_KCOR] = np.isnan(pooled[_BASE])
    pooled[[_EARLY, _NO_DEATHS]] *= np.isnan(pooled[_LATE])
    pooled[_CENSORED] = _is_censored(cohorts, cohorts.sides[:, -len(cohorts.pairs) :], plan)
    return pooled


def _late_weeks(cohorts: Cohorts, sides: Ints, plan: Plan) -> np.ndarray:
    """[contrast or 1, t]: the quiet weeks of the late anchor, in whole intervals of the input."""
    first = plan.quiet[plan.quiet > plan.report - _LATE_WEEKS][:_LATE_WEEKS]
    late = np.zeros((1, plan.weeks), bool)
    late[:, first if len(first) == _LATE_WEEKS else plan.quiet[-_LATE_WEEKS:]] = True
    if (lengths := cohorts.counts.interval_lengths) is None or not sides.size:
        return late
    intervals = InputIntervals.of_pairs(lengths, sides, slice(None))
    return intervals.own_totals(late * np.ones((sides.shape[1], 1))) > 0


def _wave_shift(base: Estimate) -> Floats:
    """The log of what kcor is multiplied by, if waves grow with the hazard to _WAVE_POWER."""
    plan, (numerator, denominator) = base.plan, base.cohorts.sides
    line = base.k * plan.baseline[0][plan.skip : plan.report + 1].sum()
    excess = np.exp(base.log_neutralized(np.array([plan.report]))[0]) / line - 1
    excess, level = np.maximum(excess[denominator], 0), base.k * (1 + base.theta)
    factor = (level[numerator] / level[denominator]) ** (_WAVE_POWER - 1)
    shift = np.log1p(excess) - np.log1p(factor * excess)
    return np.where(np.isfinite(shift) & base.tried[base.cohorts.sides].all(axis=0), shift, 0)


def _is_censored(cohorts: Cohorts, sides: Ints, plan: Plan) -> np.ndarray:
    """Whether a cohort has lost too many before the reporting week or the last late week."""
    counts, t = cohorts.counts, np.arange(plan.weeks)
    if not (censored := counts.censored_early)[:, :-1].any():
        return np.zeros(sides.shape[1], bool)
    last = (_late_weeks(cohorts, sides, plan) * t).max(axis=1, keepdims=True).clip(plan.report)
    leaving = censored[sides] / (counts.at_risk[sides] - counts.deaths[sides])
    remaining = np.where((t < last) & (leaving > 0), 1 - leaving.clip(max=1), 1).prod(axis=2)
    return (remaining < 1 - _MOST_CENSORED).any(axis=0)
