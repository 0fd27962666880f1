"""Every check of an estimate, and the verdict on each contrast that follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cohorts.table import IDENTIFIED, NOT_IDENTIFIED, UNCHECKED
from .cohort_checks import Check, Residuals, fit_guides, fit_status, risk_sets
from .cohorts import Cohorts
from .fit import Estimate
from .influence import Influence
from .pair_checks import (
    Refitter,
    anchor_deaths,
    anchor_quiet,
    censoring,
    drift,
    has_value,
    pair_guides,
    shared_shocks,
    theta_precision,
)


@dataclass(frozen=True, eq=False)
class Findings:
    """`of_cohorts` starts with the fit's status. `unchecked` says why checks were not made."""

    cohorts: Cohorts
    of_cohorts: list[Check]
    of_contrasts: list[Check]
    unchecked: str | None = None

    @cached_property
    def failed(self) -> np.ndarray:
        """For each contrast, whether any enforced check failed."""
        by_cohort = np.any([each.failed for each in self.of_cohorts if each.enforced], axis=0)
        by_contrast = np.any([each.failed for each in self.of_contrasts if each.enforced], axis=0)
        return by_cohort[self.cohorts.sides].any(axis=0) | by_contrast

    @property
    def identified(self) -> np.ndarray:
        return ~self.failed & (self.unchecked is None)

    @property
    def verdicts(self) -> list[str]:
        otherwise = UNCHECKED if self.unchecked else IDENTIFIED
        return [NOT_IDENTIFIED if failed else otherwise for failed in self.failed.tolist()]

    def reasons(self) -> list[str | None]:
        levels, status = self.cohorts.levels, self.of_cohorts[0]
        reasons: list[str | None] = []
        for contrast, sides in enumerate(self.cohorts.sides.T.tolist()):
            if not self.failed[contrast]:
                reasons.append(self.unchecked)
                continue
            # A fit that failed is the first thing to know.
            said = [
                f"cohort {levels[cohort % len(levels)]}: {text}"
                for cohort in sorted(sides, key=lambda cohort: not status.failed[cohort])
                for text in failure_texts(self.of_cohorts, cohort)
            ]
            reasons.append("; ".join(said + failure_texts(self.of_contrasts, contrast)))
        return reasons


def diagnose(
    estimate: Estimate, influence: Influence | None = None, *, verdict_only: bool = False
) -> Findings:
    """`verdict_only` leaves out the costlier of the checks that are only reported."""
    cohorts, plan = estimate.cohorts, estimate.plan
    if not plan.settings.diagnostics:
        essential = [fit_status(estimate)], [has_value(estimate)]
        return Findings(cohorts, *essential, "the diagnostics were switched off")
    guides = [] if verdict_only else fit_guides(estimate)
    of_cohorts = [fit_status(estimate), risk_sets(estimate), *guides, anchor_deaths(estimate)]
    of_contrasts = [has_value(estimate), anchor_quiet(estimate)]
    if cohorts.has_counts:
        of_contrasts.append(censoring(estimate))
    if not plan.runs:
        return Findings(cohorts, of_cohorts, of_contrasts)
    influence = influence or Influence(estimate)
    residuals = Residuals(influence)
    of_cohorts += [] if verdict_only else residuals.guides()
    if not cohorts.has_counts:
        reason = "the input has no counts, so the checks cannot tell a departure from noise"
        return Findings(cohorts, of_cohorts, of_contrasts + pair_guides(estimate), reason)
    refitter = Refitter(influence)
    parameters, refits = refitter.checks()
    of_cohorts += residuals.checks() + parameters
    of_contrasts += [theta_precision(influence), *refits, drift(residuals)]
    if not verdict_only:
        of_contrasts += [shared_shocks(influence), refitter.shorter_skip(), *pair_guides(estimate)]
    return Findings(cohorts, of_cohorts, of_contrasts)


def failure_texts(checks: list[Check], row: int) -> list[str]:
    failed = [each for each in checks if each.enforced and each.failed[row]]
    if failed and failed[0].name == "fit_status":
        # If the fit failed, the checks of its residuals add nothing.
        failed = [each for each in failed if each.z is None]
    return [each.wording.format(value=each.value[row], note=each.note(row)) for each in failed]
