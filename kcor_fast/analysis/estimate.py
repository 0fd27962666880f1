"""Point estimates: each cohort's fit, and the contrasts that follow from the fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, aligned_empty, from_lanes, to_lanes

from ..cohorts.formulas import mean_pearson_statistic
from ..cohorts.table import Counts
from .cohorts import Cohorts
from .engine import (
    corrected_cumulative,
    fit_lanes,
    log_contrasts,
    log_neutralized,
    neutralized,
    transform,
)
from .input_intervals import InputIntervals
from .lanes import Fit, Lanes
from .plan import Plan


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
        given = self.lanes
        scratch = aligned_empty((3, *given.raw.shape))
        return _fitted(self.cohorts, plan, Lanes(given.at_risk, given.deaths, given.raw, *scratch))

    def repeated(self, cohorts: Ints) -> Lanes:
        """A block for each of these cohorts, with its counts and raw hazards in every lane."""
        lanes, counts = Lanes.empty(len(cohorts), self.plan.weeks), self.cohorts.counts
        lanes.at_risk[:] = counts.at_risk[cohorts, :, None]
        lanes.deaths[:] = counts.deaths[cohorts, :, None]
        lanes.raw[:] = self.raw[cohorts, :, None]
        return lanes

    def value(self, row: int) -> Floats:
        return self.fit.values[row].ravel()[: len(self.cohorts)]

    def by_cohort(self, blocks: Any) -> Any:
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
        return self.fit.code.ravel()[: len(self.cohorts)]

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
        return [status.STATUS_AND_REASON[code][0] for code in self.code]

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

    def log_reported(self, row: int = status.THETA) -> Floats:
        """[RATIO|KCOR, contrast] in the reporting week."""
        return self._log_reported if row == status.THETA else self._reported_by(row)

    @cached_property
    def _log_reported(self) -> Floats:
        return self._reported_by(status.THETA)

    def _reported_by(self, row: int) -> Floats:
        weeks = self.plan.key_weeks
        return self.log_curves(weeks, row)[:, self.plan.report_row(weeks)]


def estimate(cohorts: Cohorts, plan: Plan) -> Estimate:
    lanes = Lanes.empty(-(-len(cohorts) // LANES), plan.weeks)
    lanes.at_risk[:] = to_lanes(cohorts.counts.at_risk)
    lanes.deaths[:] = to_lanes(cohorts.counts.deaths)
    if cohorts.hazards is None:
        transform(lanes, plan)
    else:
        lanes.raw[:] = to_lanes(cohorts.hazards)
    return _fitted(cohorts, plan, lanes)


def _fitted(cohorts: Cohorts, plan: Plan, lanes: Lanes) -> Estimate:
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
