"""The checks of one cohort: its counts, how its fit ended, and its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kcor_kernels import status
from kcor_kernels.jit import Floats
from kcor_kernels.lanes import LANES, aligned_empty, to_lanes
from kcor_kernels.residuals import (
    ERROR,
    KNOWN,
    PEARSON,
    RELATIVE,
    WEEKLY_ROWS,
    autocovariance,
    excess_deaths,
    find_worst,
    weekly_residuals,
    weighted_residuals,
)

from ..cohorts.formulas import depleted
from .cohorts import InputIntervals
from .fit import Estimate
from .influence import Influence

# name: (size, standard errors). A departure fails if it is over both. Set by the simulations
# in docs/calibration.md; sizes are relative changes of a hazard, or of kcor.
THRESHOLDS = {
    "cumulative_fit": (0.10, 3.0),
    "linearity": (0.10, 3.5),
    "residual_trend": (0.10, 3.75),
    "residual_outliers": (0.25, 4.25),
    "residual_runs": (0.10, 3.0),
    "residual_autocorrelation": (0.10, 3.0),
    "window_edges": (0.05, 3.5),
    "split_windows": (0.05, 3.5),
    "window_left_out": (0.05, 3.5),
    "longer_skip": (0.05, 3.5),
    "drift": (0.10, 3.5),
    "shared_shocks": (0.50, 5.0),
    "censoring": (0.05, 3.0),
}


@dataclass(frozen=True, eq=False)
class Check:
    """One check's outcome for every cohort, or for every contrast. A NaN value was not checked.

    Only an `enforced` check decides the verdict. `wording` says what a failure means; it may use
    {value} and {note}. `notes` holds one text for all rows, or one for each; `caveats` says
    what part of the check could not be made.
    """

    name: str
    value: Floats
    threshold: float = np.nan
    failed: Any = None
    enforced: bool = False
    wording: str = ""
    z: Floats | None = None
    z_threshold: float = np.nan
    notes: str | Sequence[str | None] | None = None
    caveats: str | None = None

    def note(self, row: int) -> str | None:
        return self.notes if self.notes is None or isinstance(self.notes, str) else self.notes[row]


def guide(name: str, value: Floats, most: float, note: str) -> Check:
    """One of the papers' fixed thresholds: not enforced, since it ignores sample size."""
    return Check(name, value, most, value > most, notes=note)


def worst_departure(
    name: str,
    sizes: Floats,
    z: Floats,
    notes: Sequence[str],
    wording: str = "",
    enforced: bool = True,
) -> Check:
    """The departure, among several [departure, row], that comes nearest to failing.

    A departure fails when it is both large enough to matter and beyond sampling noise.
    """
    size_limit, z_limit = limits = THRESHOLDS[name]
    worst = np.full((4, sizes.shape[1]), -1.0)
    find_worst(np.ascontiguousarray(sizes), np.ascontiguousarray(z), limits, worst)
    severity, pick = worst[:2]
    value, errors = np.where(pick >= 0, worst[2:], np.nan)
    said = np.array([*notes, None], object)[pick.astype(int)].tolist() if len(sizes) else notes[0]
    return Check(name, value, size_limit, severity > 1, enforced, wording, errors, z_limit, said)


# Checks of each cohort's counts and of how its fit ended.

_RESET = "so θ was reset to 0 and the contrast is uncorrected"
_UNEXPLAINED = "without a death or a reported exit"
_NON_FATAL = (
    f"{_UNEXPLAINED} (if the outcome is not fatal, --set first_events=true takes its events out of "
    "the risk set, which is wrong for events that recur)"
)
_WHY = {
    status.AT_BOUND: "θ ran to its upper bound",
    status.FIRST_WINDOW: "a wave offset is negative, so θ rests on the first window alone",
    status.NEGATIVE_OFFSET: f"a wave offset is negative, {_RESET}",
    status.BAD_FIT: f"the model does not fit the quiet weeks, {_RESET}",
    status.GOMPERTZ_UNIDENTIFIABLE: f"mortality is too low to show depletion, {_RESET}",
    status.DEGENERATE: f"θ ran to its upper bound, {_RESET}",
    status.NOT_CONVERGED: f"the fit did not converge, {_RESET}",
    status.FEW_DEATHS: f"too few died in the quiet weeks, {_RESET}",
    status.NO_ANCHOR_DEATHS: f"nobody died in the anchor weeks, {_RESET}",
    status.FEW_WEEKS: f"the first quiet window has under 3 weeks, {_RESET}",
    status.EMPTY: "it is empty",
}


def fit_status(estimate: Estimate) -> Check:
    failed = estimate.code != status.OK
    notes = list(map(_WHY.get, estimate.code.tolist()))
    return Check("fit_status", 1.0 * failed, 0, failed, True, "{note}", notes=notes)


def risk_sets(estimate: Estimate) -> Check:
    """A risk set may fall only by its deaths and its exits."""
    cohorts = estimate.cohorts
    net, gross = cohorts.unexplained
    people = gross.round(3) * (1.0 if cohorts.has_counts else np.nan)
    failed, notes = people > 0.5, np.full(len(people), None)
    # After a non-fatal event people stay in a summary's risk set, which so gains up to its events.
    gain, events = net[failed], cohorts.counts.deaths[failed].sum(axis=1)
    notes[failed] = np.where((gain > 0.5) & (gain <= events), _NON_FATAL, _UNEXPLAINED)
    wording = "{value:,.0f} people enter or leave {note}"
    return Check("risk_sets", people, 0.5, failed, True, wording, notes=notes.tolist())


def fit_guides(estimate: Estimate) -> list[Check]:
    """These are only reported."""
    plan, theta, fewest = estimate.plan, estimate.theta_raw, status.MIN_FIRST_RUN_WEEKS
    first_weeks = 1.0 * np.isfinite(estimate.raw[:, plan.first_run]).sum(axis=1)
    deaths = estimate.value(status.QUIET_DEATHS) * (1.0 if estimate.cohorts.has_counts else np.nan)
    return [
        # The status enforces the next three.
        Check("first_window_weeks", first_weeks, fewest, first_weeks < fewest),
        Check("quiet_deaths", deaths, plan.min_deaths, deaths < plan.min_deaths),
        guide(
            "relative_rmse",
            estimate.value(status.RELATIVE_RMSE),
            plan.settings.bad_fit_threshold,
            "of the weekly hazard, over the fitted weeks",
        ),
        Check("quiet_weeks", quiet_weeks(estimate)),
        guide("theta_stress", theta, 5, "papers: θ over 5 is a sign of stress"),
        Check("theta_negligible", theta, 0.01, theta < 0.01, notes="papers: under 0.01 is none"),
    ]


def quiet_weeks(estimate: Estimate) -> np.ndarray:
    return 1.0 * np.isfinite(estimate.raw[:, estimate.plan.quiet]).sum(axis=1)


# Checks of each cohort's weekly residuals in the quiet weeks.

_BLOCK_WEEKS = 4
_FEWEST_INTERVALS = 3
# The median absolute difference of two standard normals.
_MEDIAN_GAP = 0.954


@dataclass(frozen=True, eq=False)
class Departures:
    """Relative departures from the model, and their binomial variances, as [departure, cohort]."""

    size: Floats
    variance: Floats
    notes: list[str]


class Residuals:
    """`weekly` has the rows that kcor_kernels.residuals names. The rest is [cohort, quiet week].

    Where weeks were spread from a longer interval, each has that interval's `pearson` residual, and
    only the first `follows` the week before.
    """

    def __init__(self, influence: Influence) -> None:
        self.influence, self.estimate = influence, (estimate := influence.estimate)
        self.plan, lanes, quiet = estimate.plan, estimate.lanes, estimate.plan.quiet
        self.weekly = aligned_empty((WEEKLY_ROWS, len(lanes.raw), len(quiet), LANES))
        given = (lanes.at_risk, lanes.raw, lanes.fitted, estimate.fit.code)
        weekly_residuals(*given, quiet, self.weekly)
        self.known = estimate.by_cohort(self.weekly[KNOWN] > 0)
        self.pearson = estimate.by_cohort(self.weekly[PEARSON])
        self.follows = self.known & (np.diff(quiet, prepend=quiet[0]) == 1)
        self.pieces = self.weeks = self.known.sum(axis=1)
        if (lengths := estimate.cohorts.counts.interval_lengths) is not None:
            intervals = InputIntervals(lengths, quiet)
            mean = intervals.own_totals(self.pearson) / intervals.own_totals(1.0 * self.known)
            self.pearson = np.where(self.known, mean * np.sqrt(lengths[:, quiet]), 0.0)
            to_lanes(self.pearson, self.weekly[PEARSON])
            self.follows &= intervals.starts
            self.pieces = (self.known & intervals.starts).sum(axis=1)
        self.runs = np.array([(run.start <= quiet) & (quiet < run.stop) for run in self.plan.runs])
        self.names = [self.plan.name_weeks(run) for run in self.plan.runs]
        by_k, by_theta = influence.of_fit
        pairs = ((by_k, by_k), (by_k, by_theta), (by_theta, by_theta))
        self.noise_of_fit = np.array([influence.covariance(*pair) for pair in pairs])

    @cached_property
    def pearson_dispersion(self) -> Floats:
        squares = (self.pearson**2).sum(axis=1) * self.pieces / self.weeks
        return np.where(self.pieces > 2, squares / (self.pieces - 2), np.nan)

    @cached_property
    def dispersion(self) -> Floats:
        """Weekly scatter as a multiple of binomial, at least 1.

        It comes from differences of successive weeks, with the largest capped, so that the misfit
        and shocks which the checks look for do not pass for noise.
        """
        pairs = self.follows.sum(axis=1, keepdims=True)
        if not pairs.any():
            return np.ones(len(pairs))
        gaps = np.sort(np.where(self.follows[:, 1:], np.abs(np.diff(self.pearson)), np.nan))
        middle = np.take_along_axis(gaps, np.hstack([(pairs - 1) // 2, pairs // 2]), axis=1)
        scale = np.maximum(middle.mean(axis=1, keepdims=True) / _MEDIAN_GAP, 1)
        capped = np.minimum(gaps, 3 * np.sqrt(2) * scale)
        return np.fmax(np.nansum(capped**2, axis=1) / (2 * pairs[:, 0]), 1)

    @cached_property
    def levels(self) -> Departures:
        return self._linear(1.0 * self.runs, self.names)

    @cached_property
    def trends(self) -> Departures:
        """The change from first to last week: over all quiet weeks, then within each run."""
        spans = np.vstack([self.runs.any(axis=0), self.runs])
        t = self.plan.quiet * spans
        centred = spans * (t - t.sum(axis=1, keepdims=True) / spans.sum(axis=1, keepdims=True))
        reach = np.array([np.ptp(self.plan.quiet[span]) for span in spans])
        scale = reach * np.abs(centred).sum(axis=1) / (centred**2).sum(axis=1)
        return self._linear(centred, ["the quiet weeks", *self.names], scale[:, None])

    def checks(self) -> list[Check]:
        sums = self._linear(1.0 * self.runs.cumsum(axis=0), self.names)
        return [
            Check("dispersion", self.pearson_dispersion, notes="Pearson; 1 is binomial"),
            Check("noise_factor", self.dispersion, notes="the dispersion that the checks allow"),
            self._test(
                "cumulative_fit", sums, "H misses the fit by {value:.0%} up to the end of {note}"
            ),
            self._test("linearity", self.levels, "H0 rises {value:.0%} off its baseline in {note}"),
            self._test(
                "residual_trend", self.trends, "the residuals trend by {value:.0%} over {note}"
            ),
            self._outliers(),
            *self._serial(),
            *self._resolution(),
        ]

    def guides(self) -> list[Check]:
        """The papers' fit in H, which needs no counts."""
        estimate, quiet = self.estimate, self.plan.quiet
        if self.plan.method.fits_cumulative:
            load = estimate.k[:, None] * self.plan.baseline[1, quiet]
            gaps = estimate.cumulative[:, quiet] - depleted(load, estimate.theta_raw[:, None])
        else:
            gaps = estimate.by_cohort(self.weekly[ERROR]).cumsum(axis=1)
        rmse = np.sqrt((np.where(self.known, gaps, 0) ** 2).sum(axis=1) / self.weeks)
        return [
            guide("rmse_h_good", rmse, 0.01, "papers: under 0.01 is good"),
            guide("rmse_h_suspect", rmse, 0.05, "papers: over 0.05 is suspect"),
        ]

    def _linear(self, weights: Floats, notes: list[str], scale: Floats | float = 1.0) -> Departures:
        """Weighted sums of residuals, relative to the same sums of the model."""
        (by_k, by_theta), out = self.influence.of_fit, self._by_lane(2, len(weights))
        of_fit = (self.influence.before, by_k, by_theta, self.noise_of_fit)
        weighted_residuals(self.weekly, weights, self.plan.quiet, *of_fit, out)
        size, variance = self.estimate.flat(out)
        return Departures(size * scale, variance * scale**2, notes)

    def _by_lane(self, *shape: int) -> Floats:
        return np.empty((*shape, *self.estimate.fit.code.shape))

    def _test(self, name: str, departures: Departures, wording: str) -> Check:
        z = departures.size / np.sqrt(departures.variance * self.dispersion)
        return worst_departure(name, departures.size, z, departures.notes, wording)

    def _resolution(self) -> list[Check]:
        """Spread weeks are smooth by construction, and would pass every other check."""
        if self.estimate.cohorts.counts.spread is None:
            return []
        pieces = np.where(self.weeks > 0, self.pieces, np.nan)
        wording = "the quiet weeks lie in only {value:.0f} of the input's intervals"
        too_few = pieces < _FEWEST_INTERVALS
        return [Check("quiet_intervals", pieces, _FEWEST_INTERVALS, too_few, True, wording)]

    def _outliers(self) -> Check:
        """Single weeks and blocks of weeks, by their Poisson deviance."""
        quiet = self.plan.quiet
        spans = [range(t, t + 1) for t in quiet.tolist()]
        for run in self.plan.runs:
            spans += [run[i : i + _BLOCK_WEEKS] for i in range(len(run) - _BLOCK_WEEKS + 1)]
        starts = np.searchsorted(quiet, [span.start for span in spans])
        stops = np.searchsorted(quiet, [span.stop for span in spans])
        out = self._by_lane(2, len(spans))
        excess_deaths(self.weekly, starts, stops, to_lanes(self.dispersion), out)
        sizes, z = self.estimate.flat(out)
        notes = [self.plan.name_weeks(span) for span in spans]
        wording = "deaths in {note} are {value:.0%} off the fit"
        return worst_departure("residual_outliers", sizes, z, notes, wording)

    def _serial(self) -> list[Check]:
        """Runs and lag-1 autocorrelation. Their size is that of the slow part of the residuals."""
        follows, pearson, out = to_lanes(self.follows), self.weekly[PEARSON], self._by_lane(3, 2)
        series = (self.weekly[RELATIVE], np.sign(pearson), pearson)
        for values, own in zip(series, out, strict=True):
            autocovariance(values, self.weekly[KNOWN], follows, own)
        (covariance, _), (_, of_signs), (_, of_values) = np.maximum(self.estimate.flat(out), 0)

        def test(name: str, z: Floats, fault: str) -> Check:
            size, wording = np.sqrt(covariance), fault + " (slow swings of {value:.0%})"
            return worst_departure(name, size[None], z[None], ["the quiet weeks"], wording)

        return [
            test("residual_runs", of_signs, "the residuals come in runs"),
            test("residual_autocorrelation", of_values, "the residuals are autocorrelated"),
        ]
