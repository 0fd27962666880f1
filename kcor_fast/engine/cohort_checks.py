"""The checks of one cohort: its counts, how its fit ended, and its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kcor_kernels import status
from kcor_kernels.jit import Floats

from ..cohorts.formulas import depleted, poisson_deviance
from .cohorts import InputIntervals
from .fit import Estimate
from .influence import Influence

# What a check is, and the thresholds of those that decide the verdict.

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
    size_limit, z_limit = THRESHOLDS[name]
    if not len(sizes):
        value = np.full(sizes.shape[1], np.nan)
        return Check(
            name, value, size_limit, value > 0, enforced, wording, value, z_limit, notes[0]
        )
    severity = np.minimum(np.abs(sizes) / size_limit, np.abs(z) / z_limit)
    pick = np.nan_to_num(severity, nan=-1.0).argmax(axis=0)
    at = (pick, np.arange(sizes.shape[1]))
    checked = ~np.isnan(severity[at])
    return Check(
        name,
        value=np.where(checked, np.abs(sizes[at]), np.nan),
        threshold=size_limit,
        failed=severity[at] > 1,
        enforced=enforced,
        wording=wording,
        z=np.where(checked, np.abs(z[at]), np.nan),
        z_threshold=z_limit,
        notes=np.array([*notes, None], object)[np.where(checked, pick, -1)].tolist(),
    )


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
    notes = [_WHY.get(code) for code in estimate.code]
    return Check("fit_status", 1.0 * failed, 0, failed, True, "{note}", notes=notes)


def risk_sets(estimate: Estimate) -> Check:
    """A risk set may fall only by its deaths and its exits."""
    counts = estimate.cohorts.counts
    gained = counts.at_risk[:, 1:] - (counts.at_risk - counts.deaths - counts.exits)[:, :-1]
    people = np.abs(gained).sum(axis=1).round(3) * (1.0 if estimate.cohorts.has_counts else np.nan)
    failed, notes = people > 0.5, np.full(len(people), None)
    # After a non-fatal event people stay in a summary's risk set, which so gains up to its events.
    gain, events = gained[failed].sum(axis=1), counts.deaths[failed].sum(axis=1)
    notes[failed] = np.where((gain > 0.5) & (gain <= events), _NON_FATAL, _UNEXPLAINED)
    wording = "{value:,.0f} people enter or leave {note}"
    return Check("risk_sets", people, 0.5, failed, True, wording, notes=notes.tolist())


def fit_checks(estimate: Estimate) -> list[Check]:
    plan, theta, fewest = estimate.plan, estimate.theta_raw, status.MIN_FIRST_RUN_WEEKS
    first_weeks = 1.0 * np.isfinite(estimate.raw[:, plan.first_run]).sum(axis=1)
    deaths = estimate.value(status.QUIET_DEATHS) * (1.0 if estimate.cohorts.has_counts else np.nan)
    return [
        fit_status(estimate),
        risk_sets(estimate),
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
    """Arrays are [cohort, quiet week]; weeks without a fit count as 0.

    Where weeks were spread from a longer interval, each has that interval's `pearson` residual, and
    only the first `follows` the week before.
    """

    def __init__(self, influence: Influence) -> None:
        estimate = influence.estimate
        self.influence, self.plan = influence, estimate.plan
        quiet = self.plan.quiet
        self.known = np.isfinite(estimate.fitted[:, quiet])
        self.model = np.nan_to_num(estimate.fitted[:, quiet])
        self.observed = np.where(self.known, estimate.raw[:, quiet], 0.0)
        self.error = self.observed - self.model
        self.at_risk = estimate.cohorts.counts.at_risk[:, quiet]
        self.noise = np.where(self.known, np.expm1(self.model) / self.at_risk, 0.0)
        self.pearson = np.where(self.known, self.error / np.sqrt(self.noise), 0.0)
        self.follows = self.known[:, 1:] & (np.diff(quiet) == 1)
        self.pieces = self.known.sum(axis=1)
        lengths = estimate.cohorts.counts.interval_lengths
        self.interval_lengths = np.ones_like(estimate.raw) if lengths is None else lengths
        if lengths is not None:
            intervals = InputIntervals(lengths, quiet)
            mean = intervals.own_totals(self.pearson) / intervals.own_totals(1.0 * self.known)
            self.pearson = np.where(self.known, mean * np.sqrt(lengths[:, quiet]), 0.0)
            self.follows &= intervals.starts[:, 1:]
            self.pieces = (self.known & intervals.starts).sum(axis=1)
        self.runs = np.array([(run.start <= quiet) & (quiet < run.stop) for run in self.plan.runs])
        self.names = [self.plan.name_weeks(run) for run in self.plan.runs]

    @cached_property
    def pearson_dispersion(self) -> Floats:
        squares = (self.pearson**2).sum(axis=1) * self.pieces / self.known.sum(axis=1)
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
        gaps = np.sort(np.where(self.follows, np.abs(np.diff(self.pearson)), np.nan))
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
        estimate, quiet = self.influence.estimate, self.plan.quiet
        if self.plan.method.fits_cumulative:
            load = estimate.k[:, None] * self.plan.baseline[1, quiet]
            gaps = estimate.cumulative[:, quiet] - depleted(load, estimate.theta_raw[:, None])
        else:
            gaps = self.error.cumsum(axis=1)
        rmse = np.sqrt((np.where(self.known, gaps, 0) ** 2).sum(axis=1) / self.known.sum(axis=1))
        return [
            guide("rmse_h_good", rmse, 0.01, "papers: under 0.01 is good"),
            guide("rmse_h_suspect", rmse, 0.05, "papers: over 0.05 is suspect"),
        ]

    def _linear(self, weights: Floats, notes: list[str], scale: Floats | float = 1.0) -> Departures:
        """Weighted sums of residuals, relative to the same sums of the model."""
        influence, quiet = self.influence, self.plan.quiet
        by_k, by_theta = influence.of_fit(self.plan)
        everywhere = influence.variance
        # The noise of the fit moves the model too: k changes its level, and θ its slope.
        lift, tilt = weights @ self.model.T, weights @ (self.model * influence.before[:, quiet]).T
        plain = weights**2 @ self.noise.T
        carried = (
            lift**2 * (by_k**2 * everywhere).sum(axis=1)
            + tilt**2 * (by_theta**2 * everywhere).sum(axis=1)
            - 2 * lift * tilt * (by_k * by_theta * everywhere).sum(axis=1)
            - 2 * lift * (weights @ (by_k[:, quiet] * self.noise).T)
            + 2 * tilt * (weights @ (by_theta[:, quiet] * self.noise).T)
        )
        # A fit at θ = 0 absorbs less noise than the linear theory says, so none is subtracted.
        variance = plain + np.fmax(carried, 0)
        unit = scale / (np.abs(weights) @ self.model.T)
        return Departures(weights @ self.error.T * unit, variance * unit**2, notes)

    def _test(self, name: str, departures: Departures, wording: str) -> Check:
        z = departures.size / np.sqrt(departures.variance * self.dispersion)
        return worst_departure(name, departures.size, z, departures.notes, wording)

    def _resolution(self) -> list[Check]:
        """Spread weeks are smooth by construction, and would pass every other check."""
        if self.influence.estimate.cohorts.counts.spread is None:
            return []
        pieces = np.where(self.known.any(axis=1), self.pieces, np.nan)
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

        def deaths(hazard: Floats) -> Floats:
            running = np.pad((-self.at_risk * np.expm1(-hazard)).cumsum(axis=1), ((0, 0), (1, 0)))
            return (running[:, stops] - running[:, starts]).T

        seen, expected = deaths(self.observed), deaths(self.model)
        z = np.sqrt(np.abs(poisson_deviance(seen, expected)) / self.dispersion)
        notes = [self.plan.name_weeks(span) for span in spans]
        wording = "deaths in {note} are {value:.0%} off the fit"
        return worst_departure("residual_outliers", seen / expected - 1, z, notes, wording)

    def _serial(self) -> list[Check]:
        """Runs and lag-1 autocorrelation. Their size is that of the slow part of the residuals."""
        linked = self.follows
        links, weeks = linked.sum(axis=1), self.known.sum(axis=1)

        def lagged(values: Floats) -> Floats:
            centred = (values - (values.sum(axis=1) / weeks)[:, None]) * self.known
            return (centred[:, 1:] * centred[:, :-1] * linked).sum(axis=1) / links

        def z(values: Floats) -> Floats:
            spread = (values**2).sum(axis=1) / weeks - (values.sum(axis=1) / weeks) ** 2
            return np.maximum(lagged(values) / spread * np.sqrt(links), 0)[None]

        relative = np.where(self.known, self.error / self.model, 0.0)
        size = np.sqrt(np.maximum(lagged(relative), 0))[None]
        notes, slow = ["the quiet weeks"], "(slow swings of {value:.0%})"
        return [
            worst_departure(
                "residual_runs",
                size,
                z(np.sign(self.pearson)),
                notes,
                f"the residuals come in runs {slow}",
            ),
            worst_departure(
                "residual_autocorrelation",
                size,
                z(self.pearson),
                notes,
                f"the residuals are autocorrelated {slow}",
            ),
        ]
