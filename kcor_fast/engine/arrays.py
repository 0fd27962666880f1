"""`estimate`: counts of many data sets in, named arrays out.

It cuts the data sets into pieces, and `answer` takes each piece through the method's steps.
Sweeps and studies call `answer` too.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats

from ..cohorts.table import Counts, Enrollment, Stratum
from ..core.errors import KcorError
from ..runtime.threads import run_in_threads, worker_count
from ..settings import Settings
from ..settings.model import calendar_enrollments
from .cohorts import Cohorts, gather
from .fit import Estimate, fit_cohorts
from .influence import Influence, log_variances
from .intervals import Intervals, delta_intervals, intervals
from .plan import Plan, make_plan, require_quiet_weeks, weeks_of
from .robust_range import REASONS, RobustRange, range_terms, robust_range
from .verdict import Findings, diagnose

LEVELS = ("0", "1")
# A piece's arrays should fit the processor's cache, and hide Python's overhead.
PIECE_COHORT_WEEKS = 125_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """What `estimate` returns. Its docstring describes the arrays."""

    t: int
    kcor: Floats
    ci_lower: Floats
    ci_upper: Floats
    identified: NDArray[np.bool_]
    robust_lower: Floats
    robust_upper: Floats
    late_kcor: Floats
    wave_shift: Floats
    no_range: NDArray[np.object_]
    k: Floats
    theta: Floats
    curve: Floats


def estimate(at_risk: ArrayLike, deaths: ArrayLike, settings: Settings) -> Estimates:
    """Compare cohort 1 with cohort 0, the reference, in each of many independent data sets.

    The results equal those of `analyze`, but for the random numbers of a bootstrap. There is no
    search for fading selection.

    Args:
        at_risk: The people at risk at the start of each week from t = 0, shaped [..., 2, weeks].
            Any leading axes are data sets. Whoever leaves without dying is censored.
        deaths: The deaths in each week, in the same shape.
        settings: They must name the quiet windows. `replicates=0` and `diagnostics=False` leave
            only the point estimates.

    Returns:
        Named arrays, NaN where there is no value. In the shape of the leading axes: `kcor` in the
        reporting week `t`; `ci_lower` and `ci_upper`, widened for overdispersion; `identified`,
        which is false if unchecked; `robust_lower` and `robust_upper`, with `late_kcor`,
        `wave_shift` and the reason for `no_range`. `k` and `theta` add an axis for the cohort,
        and `curve`, which is kcor in each week, adds one for t.

    Example:
        >>> drawn = kcor.draw("gamma-null", 200, seed=1)
        >>> settings = drawn.settings.replace(method="mle", interval="delta")
        >>> found = kcor.estimate(drawn.at_risk, drawn.deaths, settings)
        >>> found.kcor.shape, found.theta.shape, found.curve.shape
        ((200,), (200, 2), (200, 120))
    """
    given = _Given.of(at_risk, deaths)
    no_cohorts, plan = _planned(settings, given.weeks)
    count, size = math.prod(given.leading), 32 * max(PIECE_COHORT_WEEKS // (64 * plan.weeks), 1)
    pieces = [range(first, min(first + size, count)) for first in range(0, count, size)]
    # The cores that get no piece of their own help with the bootstrap.
    workers = worker_count(settings.jobs)
    at_once = max(min(workers, len(pieces)), 1)
    plan = replace(plan, settings=plan.settings.replace(jobs=workers // at_once))
    out = _unknown(count, given.weeks)

    def fill(rows: range) -> None:
        counts = given.counts(rows).map(lambda values: values[:, : plan.weeks])
        cohorts = replace(no_cohorts, strata=_strata(rows, count, plan), counts=counts)
        _store(answer(cohorts, plan), {x: y[rows.start : rows.stop] for x, y in out.items()})

    for _ in run_in_threads((partial(fill, rows) for rows in pieces), at_once):
        pass
    shaped = {name: each.reshape((*given.leading, *each.shape[1:])) for name, each in out.items()}
    return Estimates(plan.report, **shaped)


class Answer(NamedTuple):
    """Each contrast in the reporting week. `limits` has the names of `Intervals.columns`."""

    fitted: Estimate
    findings: Findings
    limits: dict[str, Floats]
    robust: RobustRange


@np.errstate(all="ignore")  # empty and tiny cohorts give NaN
def answer(cohorts: Cohorts, plan: Plan, resampled: Intervals | None = None) -> Answer:
    """The method's steps, for strata that are separate data sets: fit, checks, interval, range.

    A caller that shares replicates among several plans passes the intervals that it `resampled`.
    """
    fitted = fit_cohorts(cohorts, plan.for_data_sets(cohorts.counts))
    influence = Influence(fitted) if plan.settings.interval == "delta" else None
    findings = diagnose(fitted, influence, verdict_only=True)
    weeks, variance = plan.key_weeks, None
    row = plan.report_row(weeks)
    if influence:
        variances = log_variances(influence, weeks)
        found, variance = delta_intervals(fitted, weeks, variances), variances[KCOR, row]
    else:
        found = resampled or intervals(cohorts, plan, weeks)
    ratio, kcor = np.exp(fitted.log_reported())[..., None]
    # φ only widens intervals, so without any it need not be worked out.
    dispersion = fitted.dispersion if plan.has_intervals else np.full(len(kcor), np.nan)
    columns = found.of(weeks=slice(row, row + 1)).columns(ratio, kcor, dispersion)
    limits = {name: values[:, 0] for name, values in columns.items()}
    wide = np.array([limits["wide_lower"], limits["wide_upper"]])
    robust = robust_range(range_terms(fitted, variance), wide, dispersion, plan)
    return Answer(fitted, findings, limits, robust)


def _strata(rows: range, count: int, plan: Plan) -> tuple[Stratum, ...]:
    """These of `count` data sets. A bootstrap needs their labels, on which its draws depend."""
    if count == 1 or not plan.resamples:
        return (Stratum(),) * len(rows)
    return tuple(Stratum(groups=(str(row),)) for row in rows)


def _planned(settings: Settings, weeks: int) -> tuple[Cohorts, Plan]:
    """The cohorts, as yet without a data set, and the plan."""
    if not isinstance(settings, Settings):
        raise KcorError("Give the counts, then Settings: estimate(at_risk, deaths, Settings(...)).")
    denominators = [denominator for _, denominator in settings.pairs] or ["0"]
    if settings.reference not in (None, "0") or "0" not in denominators:
        raise KcorError(
            "estimate compares cohort 1 with cohort 0. Put the reference first in the arrays, and "
            "leave `pairs` and `reference` out of the settings."
        )
    if len(starts := calendar_enrollments(settings)) > 1:
        raise KcorError("The arrays start in one week. Name it alone, like enroll='2021-24'.")

    def empty(weeks: int) -> Enrollment:
        counts = Counts(*np.empty((3, 0, len(LEVELS), weeks)))
        return Enrollment(starts[0] if starts else None, (), LEVELS, counts)

    if settings.end:
        weeks = min(weeks, weeks_of(f"{settings.end}:{settings.end}", empty(weeks), "--end").stop)
    if weeks < 1:
        raise KcorError(f"end={settings.end!r} lies before t = 0. Give a later end, or none.")
    plan = make_plan(settings, empty(weeks))
    require_quiet_weeks([plan])
    return gather(empty(weeks), settings.replace(pairs=["1:0"]), derive=False), plan


def _unknown(count: int, weeks: int) -> dict[str, Any]:
    numbers = ("kcor", "ci_lower", "ci_upper", *RobustRange._fields[:3], "wave_shift")
    return {
        **{name: np.empty(count) for name in numbers},
        **{name: np.empty((count, len(LEVELS))) for name in ("k", "theta")},
        "identified": np.empty(count, bool),
        "no_range": np.empty(count, object),
        "curve": np.empty((count, weeks)),
    }


def _store(found: Answer, out: dict[str, Any]) -> None:
    fitted, weeks = found.fitted, found.fitted.plan.weeks
    out["curve"][:, :weeks], out["curve"][:, weeks:] = fitted.curves(KCOR), np.nan
    values = {
        **found.robust._asdict(),
        "kcor": out["curve"][:, fitted.plan.report],
        "ci_lower": found.limits["wide_lower"],
        "ci_upper": found.limits["wide_upper"],
        "identified": found.findings.identified,
        "no_range": np.array(REASONS, object)[found.robust.reason],
        "k": fitted.k.reshape(-1, len(LEVELS)),
        "theta": fitted.theta.reshape(-1, len(LEVELS)),
    }
    for name in out.keys() - {"curve"}:
        out[name][:] = values[name]


class _Given(NamedTuple):
    """The caller's arrays. They are converted and checked a piece at a time, to save memory."""

    at_risk: NDArray[Any]
    deaths: NDArray[Any]

    @classmethod
    def of(cls, at_risk: ArrayLike, deaths: ArrayLike) -> "_Given":
        given = cls(_as_array(at_risk, "at_risk"), _as_array(deaths, "deaths"))
        if given.at_risk.shape != given.deaths.shape:
            raise KcorError(
                f"at_risk has the shape {given.at_risk.shape}, but deaths has "
                f"{given.deaths.shape}. Give both for the same data sets and weeks."
            )
        return given

    @property
    def leading(self) -> tuple[int, ...]:
        return self.at_risk.shape[:-2]

    @property
    def weeks(self) -> int:
        return self.at_risk.shape[-1]

    @np.errstate(invalid="ignore")
    def counts(self, rows: range) -> Counts:
        """[cohort, t] of these data sets, which are numbered in C order."""
        places: Any = slice(rows.start, rows.stop)
        if len(self.leading) != 1:  # reshaping could copy the whole array
            places = np.unravel_index(rows, self.leading) if self.leading else ()
        at_risk, deaths = (_as_floats(each[places]).reshape(-1, self.weeks) for each in self)
        exits = at_risk - deaths
        is_sound = deaths.min() >= 0 and exits.min() >= 0 and exits.max() < np.inf
        exits[:, :-1] -= at_risk[:, 1:]
        exits[:, -1] = 0
        if not (is_sound and exits.min() >= 0):
            self._refuse(Counts(at_risk, deaths, exits), rows)
        return Counts(at_risk, deaths, exits)

    def _refuse(self, counts: Counts, rows: range) -> None:
        """Name the first count that cannot be. A risk set may grow by a rounding error."""
        at_risk, deaths = counts.at_risk, counts.deaths
        rounding = max([1e-9, *(2 * np.finfo(x.dtype).eps for x in self if x.dtype.kind == "f")])
        faults = {
            "at_risk{at} is {n:.10g}. Give a count of 0 or more.": ~_is_count(at_risk),
            "deaths{at} is {d:.10g}. Give a count of 0 or more.": ~_is_count(deaths),
            "deaths{at} is {d:.10g}, but at_risk{at} is only {n:.10g}. Give at_risk first, and "
            "count it at the start of each week.": deaths > at_risk,
            "at_risk{at} is {n:.10g} and {d:.10g} die, but the next week starts with {next:.10g}. "
            "Nobody can join a fixed cohort. Count at_risk at the start of each week, and take the "
            "dead out of it.": counts.exits < -rounding * at_risk,
        }
        for text, is_faulty in faults.items():
            if is_faulty.any():
                cohort, t = divmod(int(is_faulty.argmax()), self.weeks)
                index = np.unravel_index((2 * rows.start + cohort) * self.weeks + t, self[0].shape)
                values = {"n": at_risk[cohort, t], "d": deaths[cohort, t]}
                later = at_risk[cohort, min(t + 1, self.weeks - 1)]
                raise KcorError(text.format(at=list(map(int, index)), next=later, **values))


def _as_array(values: ArrayLike, name: str) -> NDArray[Any]:
    wanted = "Give an array of counts shaped [..., 2, weeks], with the reference as cohort 0."
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise KcorError(f"The rows of {name} differ in length. {wanted}") from None
    if array.dtype.kind not in "iuf":
        raise KcorError(f"{name} has the dtype {array.dtype}. {wanted}")
    if array.ndim < 2 or array.shape[-2] != len(LEVELS) or not array.shape[-1]:
        raise KcorError(f"{name} has the shape {array.shape}. {wanted}")
    return array


def _as_floats(values: Any) -> Floats:
    """A masked count is missing."""
    floats: Any = np.require(values, np.float64, ["C", "W"])
    return np.asarray(floats.filled(np.nan) if hasattr(floats, "filled") else floats)


def _is_count(values: Floats) -> NDArray[np.bool_]:
    return (values >= 0) & (values < np.inf)
