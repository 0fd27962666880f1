"""Checks that refit with one thing changed, and look at kcor in the reporting week."""

from dataclasses import replace

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats

from ..influence import Influence
from ..plan_changes import Perturbation, change_skip, half_windows, leave_out, move_edges
from .check import Check, guide, worst_departure

_EDGE_WEEKS = 4
_LONGEST_SKIP = 8
_MOVES = "kcor moves by {value:.0%} with {note}"


class Refitter:
    def __init__(self, influence: Influence) -> None:
        self.influence, self.base = influence, influence.estimate
        self.noise = influence.variance
        self.applied = self.base.fully_fitted
        self.comparable = self.applied[self.base.cohorts.sides].all(axis=0)
        self.log_kcor = self.base.log_reported()[KCOR]
        self.derivative = influence.of_kcor(self.base)
        self.parameter_change = np.full(len(self.applied), np.nan)

    def checks(self) -> tuple[list[Check], list[Check]]:
        """The checks of cohorts, and those of contrasts."""
        plan, shifts = self.base.plan, (-_EDGE_WEEKS, _EDGE_WEEKS)
        edges = [move_edges(plan, n, 0) for n in shifts] + [move_edges(plan, 0, n) for n in shifts]
        at_edges = self._test("window_edges", edges, "kcor moves by {value:.0%} with window {note}")
        note = "papers: k and θ within 10% when window edges move by 4 weeks"
        parameters = guide("parameter_stability", self.parameter_change, 0.1, note)
        longer = [change_skip(plan, n) for n in range(plan.skip + 1, _LONGEST_SKIP + 1)]
        return [parameters], [
            at_edges,
            self._test("split_windows", [half_windows(plan, later) for later in (False, True)]),
            self._test("window_left_out", [leave_out(plan, run) for run in plan.runs]),
            self._test("longer_skip", longer),
        ]

    def shorter_skip(self) -> Check:
        """The skip exists because the first weeks are distorted, so they cannot fail a contrast."""
        plan = self.base.plan
        shorter = [change_skip(plan, n) for n in range(min(plan.skip, _LONGEST_SKIP))]
        return replace(self._test("longer_skip", shorter), name="shorter_skip", enforced=False)

    def _test(self, name: str, perturbations: list[Perturbation], wording: str = _MOVES) -> Check:
        made = [each for each in perturbations if each.plan]
        sizes, z = np.empty((2, len(made), len(self.log_kcor)))
        for row, perturbation in enumerate(made):
            sizes[row], z[row] = self.change(perturbation)
        caveats = "; ".join(f"{each.label}: {each.caveat}" for each in perturbations if each.caveat)
        check = worst_departure(
            name, sizes, z, [each.label for each in made] or ["not run"], wording
        )
        return replace(check, caveats=caveats or None)

    def change(self, perturbation: Perturbation) -> tuple[Floats, Floats]:
        """For each contrast, the relative change of kcor, and that in standard errors."""
        assert perturbation.plan
        # Noise alone can reset θ to 0, which makes kcor jump. So refits use the raw θ.
        refit = self.base.refit(replace(perturbation.plan, test_sign=False, min_deaths=0.0))
        change = refit.log_reported(status.THETA_RAW)[KCOR] - self.log_kcor
        variance = ((self.influence.of_kcor(refit) - self.derivative) ** 2 * self.noise).sum(axis=1)
        moved = np.fmax(
            np.abs(refit.k / self.base.k - 1), np.abs(refit.theta_raw / self.base.theta - 1)
        )
        self.parameter_change = np.fmax(
            self.parameter_change, np.where(self.applied, moved, np.nan)
        )
        change = np.where(self.comparable, change, np.nan)
        error = np.sqrt(self.base.pair_variance(variance))
        return np.expm1(np.abs(change)), change / np.maximum(error, 1e-9)
