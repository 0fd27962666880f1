"""The settings worked out for one enrollment: every week as t, every default decided."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from kcor_kernels.delta import NOT_FITTED
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.newton import Solver
from kcor_kernels.status import MIN_FIRST_RUN_WEEKS, FitRules

from ..cohorts.table import Counts, Enrollment
from ..core.errors import KcorError
from ..core.weeks import WEEKS_A_YEAR, Moment, format_week, parse_span
from ..settings import Settings
from ..settings.methods import LIKELIHOOD, Method
from ..settings.model import method_of, require_windows
from ..settings.values import AUTO
from .calm_level import WaveSearch

POOLING_WEEKS = 4

# `auto` takes k from the first run only if that starts this early and is this long.
_JOINT_STARTS_BEFORE = 4
_JOINT_MIN_WEEKS = 8


@dataclass(frozen=True)
class Plan:
    """`windows` and `wave` may reach outside follow-up; what is derived from them is cut to it.

    `k_source` is None for the methods that have no such choice. `wave_search` serves the check of
    the anchor, and is None if the search is switched off.
    """

    settings: Settings
    enrollment: int | None
    weeks: int
    skip: int
    windows: tuple[range, ...]
    wave: range
    wave_factor: float
    k_source: str | None
    report: int
    min_deaths: float
    wave_alpha: float | None = None
    test_sign: bool = True
    wave_search: WaveSearch | None = None

    def without_wave_correction(self) -> "Plan":
        return replace(self, wave_factor=1.0, wave_alpha=None)

    def with_tolerance(self, tolerance: float) -> "Plan":
        """The same plan, with a convergence tolerance of at least `tolerance`."""
        tolerance = max(self.settings.tolerance, tolerance)
        return replace(self, settings=self.settings.replace(tolerance=tolerance))

    def for_data_sets(self, counts: Counts) -> "Plan":
        """The plan for pairs of cohorts that are separate data sets, each with its own waves."""
        if (search := self.wave_search) is None or self.enrollment is None:
            return self
        pairs = replace(
            search.enrollment, counts=counts.map(lambda x: x.reshape(-1, 2, self.weeks))
        )
        return replace(self, wave_search=replace(search, enrollment=pairs, each_stratum=True))

    @property
    def has_intervals(self) -> bool:
        return self.settings.interval == "delta" or self.settings.replicates > 0

    @property
    def resamples(self) -> bool:
        return self.has_intervals and self.settings.interval != "delta"

    @property
    def normal_quantile(self) -> float:
        return NormalDist().inv_cdf((1 + self.settings.confidence) / 2)

    @property
    def method(self) -> Method:
        return method_of(self.settings)

    @property
    def wave_style(self) -> str:
        return self.settings.wave_style or self.method.wave_style

    @property
    def solver(self) -> Solver:
        iterations = self.settings.max_iterations or self.method.max_iterations
        return Solver(self.settings.theta_max, self.settings.tolerance, iterations)

    @property
    def fit_rules(self) -> FitRules:
        settings = self.settings
        return FitRules(
            theta_max=settings.theta_max,
            max_rmse=settings.bad_fit_threshold,
            smallest_informative_k=settings.gamma / settings.theta_max,
            count_empty_weeks=self.method.counts_empty_weeks_in_rmse,
            keep_at_bound=self.method.keeps_theta_at_bound,
            keep_first_window=settings.negative_offset == "first-window",
        )

    @cached_property
    def runs(self) -> tuple[range, ...]:
        return _merged(self.windows, self.skip, self.weeks)

    @cached_property
    def quiet(self) -> Ints:
        return np.array([t for run in self.runs for t in run], dtype=np.int64)

    @property
    def first_run(self) -> Ints:
        return self.quiet[: len(self.runs[0]) if self.runs else 0]

    @cached_property
    def k_weeks(self) -> Ints:
        """The first accumulated weeks, in which the delta iteration needs deaths."""
        length = self.settings.anchor_weeks if self.k_source else 0
        return np.arange(self.skip, min(self.skip + length, self.weeks))

    @cached_property
    def fit_weeks(self) -> Ints:
        return np.union1d(self.quiet, self.k_weeks) if self.k_source == "anchor" else self.quiet

    @cached_property
    def run_of(self) -> Ints:
        """For each week up to the last fitted one, the run whose offset it takes."""
        runs = np.full(self.fit_weeks.max(initial=-1) + 1, NOT_FITTED)
        runs[self.fit_weeks] = 0
        for index, run in enumerate(self.runs):
            runs[run.start : run.stop] = index
        return runs

    @cached_property
    def offset_weeks(self) -> Ints:
        """Where each later run's offset is read."""
        return np.array(
            [run.start - self.method.offset_lead for run in self.runs[1:]], dtype=np.int64
        )

    @cached_property
    def baseline(self) -> Floats:
        """The baseline's shape g, and its clock G, for each t."""
        t = np.arange(self.weeks, dtype=np.float64)
        if not self.method.gompertz:
            trend = self.settings.baseline_trend / WEEKS_A_YEAR
            return np.stack([1 + trend * (t - 0.5), t + trend * t * t / 2])
        growth = np.exp(self.settings.gamma / WEEKS_A_YEAR * (t - self.skip))
        counted = growth * (t >= self.skip)
        return np.stack([growth, np.concatenate([[0.0], np.cumsum(counted)[:-1]])])

    @cached_property
    def corrected_weeks(self) -> range:
        """The weeks in which the wave factor changes anything."""
        if self.wave_factor == 1 or (self.wave_style == "excess" and self.wave.start < 0):
            return range(0)
        return range(max(self.wave.start, 0), min(self.wave.stop, self.weeks))

    @property
    def accumulation(self) -> tuple[object, ...]:
        """Plans that agree in this have the same corrected and cumulative hazards."""
        if not self.corrected_weeks:
            return (self.skip,)
        return self.skip, self.corrected_weeks, self.wave_factor, self.wave_style

    @property
    def exponent_weeks(self) -> range:
        """The weeks in which α changes anything. Its line starts in the wave's first week."""
        if self.wave_alpha is None or self.wave.start < 0:
            return range(0)
        return range(self.wave.start, min(self.wave.stop, self.weeks))

    @cached_property
    def anchor(self) -> range:
        """The weeks whose mean ratio is the anchor; none if follow-up ends before they do."""
        length = self.settings.normalization_weeks
        if (self.settings.anchor or self.method.anchor) == "window":
            start = self.skip + self.settings.anchor_weeks
        else:
            start, length = self.skip + length - 1, 1
        return range(start, start + length) if start + length <= self.weeks else range(0)

    @property
    def to_anchor_end(self) -> range:
        """The weeks whose deaths the anchor rests on."""
        return range(self.skip, self.anchor.stop)

    @property
    def accumulated(self) -> Ints:
        return np.arange(self.skip, self.weeks)

    @cached_property
    def key_weeks(self) -> Ints:
        """The fewest weeks from which the reporting week's result follows."""
        return np.array(sorted({*self.anchor, self.report}), dtype=np.int64)

    @cached_property
    def kcor_signs(self) -> Floats:
        """For each t, the weight of a cohort's log H0 in log kcor at the reporting week."""
        signs = 1.0 * (np.arange(self.weeks) == self.report)
        signs[self.anchor] -= 1 / max(len(self.anchor), 1)
        return signs

    @property
    def pooling_weeks(self) -> slice:
        return slice(self.skip, self.skip + POOLING_WEEKS)

    def anchor_rows(self, weeks: Ints) -> tuple[int, int]:
        """Where the anchor lies among `weeks`, which must include it."""
        start = int(np.searchsorted(weeks, self.anchor.start))
        return start, start + len(self.anchor)

    def report_row(self, weeks: Ints) -> int:
        return int(np.searchsorted(weeks, self.report))

    def name_week(self, t: int) -> str:
        return f"t={t}" if self.enrollment is None else format_week(self.enrollment + t)

    def name_weeks(self, weeks: range) -> str:
        """The weeks as --quiet-window takes them."""
        if self.enrollment is None:
            return f"{weeks.start}:{weeks[-1]}"
        return f"{self.name_week(weeks.start)}:{self.name_week(weeks[-1])}"


def make_plan(settings: Settings, enrollment: Enrollment) -> Plan:
    require_windows(settings)
    if AUTO in settings.quiet_windows:
        raise KcorError("Quiet windows cannot be searched for here. Name them, like 20:80.")
    if method_of(settings).needs_counts and enrollment.counts is None:
        raise KcorError(
            f"{settings.method} needs counts, which a hazard summary lacks. "
            "Choose another --method."
        )
    if settings.comparators and enrollment.counts is None:
        raise KcorError("Cox and RMST need counts, which a hazard summary lacks. Leave them out.")
    if settings.baseline_trend * enrollment.weeks <= -WEEKS_A_YEAR:
        raise KcorError("baseline_trend takes the hazard to 0 within follow-up. Make it milder.")
    windows = tuple(weeks_of(text, enrollment, "--quiet-window") for text in settings.quiet_windows)
    wave = weeks_of(settings.wave, enrollment, "--wave") if settings.wave else range(0)
    for text, window in zip(settings.quiet_windows, windows, strict=True):
        if wave and max(window.start, wave.start) < min(window.stop, wave.stop):
            raise KcorError(
                f"The quiet window {text} lies in the wave {settings.wave}, wholly or in part. "
                "A week cannot be both: move the window, or change --wave."
            )
    runs = _merged(windows, settings.skip, enrollment.weeks)
    return Plan(
        settings=settings,
        enrollment=enrollment.week,
        weeks=enrollment.weeks,
        skip=settings.skip,
        windows=windows,
        wave=wave,
        wave_factor=_wave_factor(settings) if wave and settings.wave_alpha is None else 1.0,
        wave_alpha=settings.wave_alpha if wave else None,
        k_source=_k_source(settings, runs),
        report=_report_week(settings, enrollment),
        min_deaths=float(settings.min_quiet_deaths if enrollment.counts else 0),
        wave_search=None
        if settings.anchor_search is False
        else WaveSearch(enrollment, settings, wave),
    )


def fewest_replicates(confidence: float) -> int:
    """With fewer, even the extreme replicates lie inside the confidence interval."""
    return math.ceil(2 / (1 - confidence) - 1 - 1e-9)


def likelihood_plan(plan: Plan, **changes: Any) -> Plan:
    """The same weeks, fitted by the likelihood."""
    settings = plan.settings.replace(method=LIKELIHOOD, baseline_trend=0, **changes)
    return replace(plan, settings=settings, k_source=None)


def require_quiet_weeks(plans: Sequence[Plan]) -> None:
    if any(plan.runs for plan in plans):
        return
    plan = plans[0]
    raise KcorError(
        f"No quiet week lies in follow-up ({plan.name_weeks(range(plan.weeks))}, less the first "
        f"{plan.skip} weeks). The windows are {', '.join(plan.settings.quiet_windows)}. "
        "Give a --quiet-window inside follow-up."
    )


def weeks_of(span: str, enrollment: Enrollment, flag: str) -> range:
    first, last = (_since(moment, enrollment, flag) for moment in parse_span(span))
    return range(first, last + 1)


def _since(moment: Moment, enrollment: Enrollment, flag: str) -> int:
    try:
        return moment.since(enrollment.week)
    except ValueError as error:
        raise KcorError(f"{flag}: {error}. Give --enroll, or count weeks, like 20:80.") from None


def _merged(windows: tuple[range, ...], start: int, stop: int) -> tuple[range, ...]:
    """The windows cut to start ≤ t < stop, as runs of consecutive weeks."""
    weeks = sorted({t for w in windows for t in range(max(w.start, start), min(w.stop, stop))})
    breaks = [i for i, t in enumerate(weeks) if i == 0 or t != weeks[i - 1] + 1]
    return tuple(range(weeks[a], weeks[b - 1] + 1) for a, b in pairwise([*breaks, len(weeks)]))


def _wave_factor(settings: Settings) -> float:
    if settings.wave_risk_ratio is None:
        return settings.wave_factor
    return float(settings.wave_risk_ratio ** (settings.covid_slope / settings.gompertz_slope - 1))


def _k_source(settings: Settings, runs: tuple[range, ...]) -> str | None:
    usual = method_of(settings).k_source
    source = usual and (usual if settings.k_source == "auto" else settings.k_source)
    if source != "auto":
        return source
    if not runs:
        return "anchor"
    early = runs[0].start - settings.skip < _JOINT_STARTS_BEFORE
    return "joint" if early and len(runs[0]) >= _JOINT_MIN_WEEKS else "anchor"


def _report_week(settings: Settings, enrollment: Enrollment) -> int:
    if settings.report_week is None:
        return min(max(WEEKS_A_YEAR, settings.skip), enrollment.weeks - 1)
    week = _since(Moment.parse(settings.report_week), enrollment, "--report-week")
    if week < settings.skip:
        raise KcorError(
            f"--report-week {settings.report_week} lies before the first accumulated week of "
            f"enrollment {enrollment.label or 't=0'}. Move it later, or give it as a week number."
        )
    return min(week, enrollment.weeks - 1)


# Plans that differ from a given one in one thing. The source of k stays as it was chosen.


@dataclass(frozen=True)
class Perturbation:
    """`plan` is None where the change cannot be made. `caveat` says why, or what was cut."""

    label: str
    plan: Plan | None
    caveat: str | None = None


_EDGE_WEEKS = 4
_LONGEST_SKIP = 8


def perturbations(plan: Plan) -> dict[str, list[Perturbation]]:
    """The refits of each check of stability. Data sets with the same weeks share them."""
    return _perturbations(replace(plan, settings=plan.settings.replace(seed=0), wave_search=None))


@lru_cache(16)
def _perturbations(plan: Plan) -> dict[str, list[Perturbation]]:
    # Noise alone can reset θ to 0, which makes kcor jump. So refits use the raw θ.
    plan = replace(plan, test_sign=False, min_deaths=0.0)
    shifts, longer = (-_EDGE_WEEKS, _EDGE_WEEKS), range(plan.skip + 1, _LONGEST_SKIP + 1)
    return {
        "window_edges": [move_edges(plan, n, 0) for n in shifts]
        + [move_edges(plan, 0, n) for n in shifts],
        "split_windows": [half_windows(plan, later) for later in (False, True)],
        "window_left_out": [leave_out(plan, run) for run in plan.runs],
        "longer_skip": [change_skip(plan, n) for n in longer],
        "shorter_skip": [change_skip(plan, n) for n in range(min(plan.skip, _LONGEST_SKIP))],
    }


def move_edges(plan: Plan, start: int, end: int) -> Perturbation:
    """Move every window's first week by `start` weeks, and its last by `end`."""
    label = f"starts {start:+d} weeks" if start else f"ends {end:+d} weeks"
    windows, caveats = [], []
    for run in plan.runs:
        first, stop = run.start + start, run.stop + end
        if plan.wave and first < plan.wave.stop <= run.start:
            first = plan.wave.stop
        if plan.wave and run.stop <= plan.wave.start < stop:
            stop = plan.wave.start
        if first >= stop:
            caveats.append(f"{plan.name_weeks(run)} emptied")
        elif (first, stop) != (run.start + start, run.stop + end):
            caveats.append(f"{plan.name_weeks(run)} cut short at the wave")
        windows.append(range(first, stop))
    return _feasible(label, plan, replace(plan, windows=tuple(windows)), ", ".join(caveats))


def half_windows(plan: Plan, later: bool) -> Perturbation:
    """One half of every window. A half keeps the weeks that the first window must have."""
    lengths = [max(-(-len(run) // 2), MIN_FIRST_RUN_WEEKS) for run in plan.runs]
    halves = (run[-n:] if later else run[:n] for run, n in zip(plan.runs, lengths, strict=True))
    label = "second halves" if later else "first halves"
    return _feasible(label, plan, replace(plan, windows=tuple(halves)))


def leave_out(plan: Plan, run: range) -> Perturbation:
    windows = tuple(each for each in plan.runs if each != run)
    return _feasible(f"without {plan.name_weeks(run)}", plan, replace(plan, windows=windows))


def change_skip(plan: Plan, skip: int) -> Perturbation:
    return _feasible(f"skip {skip}", plan, replace(plan, skip=skip))


def _feasible(label: str, given: Plan, changed: Plan, caveat: str = "") -> Perturbation:
    if not changed.runs:
        return Perturbation(label, None, "left out: no quiet week remains")
    if len(changed.first_run) < MIN_FIRST_RUN_WEEKS:
        return Perturbation(label, None, "left out: the first window gets too short")
    if given.k_source == "joint" and changed.runs[0].start >= given.runs[0].stop:
        return Perturbation(label, None, "left out: k comes from the first window")
    if not changed.anchor or changed.report < changed.skip:
        return Perturbation(label, None, "left out: the anchor or the reporting week is lost")
    return Perturbation(label, changed, caveat or None)
