"""The variants of a sensitivity analysis: each changes one or two choices of the given run."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..cohorts.bands import select
from ..cohorts.table import CohortTable, Enrollment, Floats
from ..core.errors import KcorError, as_written
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import pooled_logs
from ..engine.plan import Perturbation, Plan, change_skip, leave_out, make_plan, move_edges
from ..engine.sparse_strata import Groups, sparse_groups
from ..settings import Settings
from ..settings.methods import METHODS
from ..settings.model import HAZARDS, method_of
from .sampling import NO_COUNTS, LeftOut, binned, generator, rounding_caveat, thin, why_no_sample


def with_pooled(
    logs: Floats, cohorts: Cohorts, plan: Plan, of_groups: Callable[[Groups], Floats]
) -> Floats:
    """Logs [..., contrast], followed by the pooled contrasts if there are any.

    Where sparse strata are merged, `of_groups` gives the same logs for a pair's groups.
    """
    if not cohorts.pooled:
        return logs
    pooled = pooled_logs(logs, cohorts.pooling_shares(plan))
    for groups in sparse_groups(cohorts, plan):
        shares = groups.cohorts.pooling_shares(plan)
        pooled[..., [groups.pair]] = pooled_logs(of_groups(groups), shares)
    return np.concatenate([logs, pooled], axis=-1)


def contrast_deaths(cohorts: Cohorts, weeks: slice) -> Floats:
    """Deaths [numerator|denominator, contrast]. A pooled contrast has the deaths of `all`."""
    deaths = cohorts.counts.deaths[:, weeks].sum(axis=1)[cohorts.sides]
    if cohorts.pooled:
        deaths = np.hstack([deaths, deaths[:, -len(cohorts.pairs) :]])
    return deaths if cohorts.has_counts else deaths * np.nan


AS_GIVEN, GRID, SKIP_BY_WAVE, THINNING = "as given", "grid", "skip and wave", "thinning"

NORMALIZATION_WEEKS = range(2, 9)
START_OFFSETS = range(-12, 13, 4)
SKIPS = range(9)
WAVE_FACTORS = (1.0, 1.27, 1.4, 1.75)
WAVE_ALPHAS = (1.0, 1.1, 1.18, 1.35, 1.5)
GAMMA_STEPS = (-0.03, -0.015, 0.015, 0.03)
BIN_WEEKS = (1, 2, 4)
BAND_YEARS = (5, 10, 20)
FRACTIONS = (0.5, 0.25, 0.1, 0.01)
BASELINE_TRENDS = (-0.02, 0.02, 0.05)


@dataclass(frozen=True, eq=False)
class Variant:
    """One analysis in which a choice differs from the given run.

    `in_range` says whether it counts towards the range of kcor. It does not if it has a different
    estimand or uses different people. Where two choices are crossed, `cell` has both, by the names
    of their columns.
    """

    analysis: str
    label: str
    enrollment: Enrollment
    plan: Plan
    caveat: str | None = None
    in_range: bool = True
    cell: Mapping[str, float] = field(default_factory=dict)


Variants = Iterator[Variant | LeftOut]


def variants(table: CohortTable, enrollment: Enrollment, plan: Plan) -> Variants:
    """`table` is the input as it was read, with its finest birth bands."""
    yield Variant(AS_GIVEN, AS_GIVEN, enrollment, plan)
    yield from _grid(enrollment, plan)
    for skip in SKIPS:
        yield _from_change("skip", enrollment, change_skip(plan, skip))
    for run in plan.runs:
        yield _from_change("window left out", enrollment, leave_out(plan, run))
    if not plan.runs:
        yield LeftOut("window left out", None, "no quiet week lies in follow-up")
    for family in (_wave_corrections, _skips_by_wave, _gammas, _transforms, _bins):
        yield from family(enrollment, plan)
    yield from _bands(table, enrollment, plan)
    yield from _methods(enrollment, plan.settings)
    yield from _thinned(enrollment, plan)
    yield _next_dose(enrollment, plan)


def with_settings(plan: Plan, **changes: Any) -> Plan:
    """The plan with changed settings. Use it only for settings that its other fields ignore."""
    return replace(plan, settings=plan.settings.replace(**changes))


def thinned(enrollment: Enrollment, fraction: float, seed: int, draw: int) -> Enrollment:
    assert enrollment.counts
    rng = generator(seed, enrollment.week, FRACTIONS.index(fraction), draw)
    return replace(enrollment, counts=thin(enrollment.counts, fraction, rng), later_dosed=None)


def _from_change(analysis: str, enrollment: Enrollment, change: Perturbation) -> Variant | LeftOut:
    if change.plan is None:
        return LeftOut(analysis, change.label, str(change.caveat).removeprefix("left out: "))
    return Variant(analysis, change.label, enrollment, change.plan, change.caveat)


def _grid(enrollment: Enrollment, plan: Plan) -> Variants:
    for offset in START_OFFSETS:
        label = f"starts {offset:+d} weeks"
        moved = _from_change(GRID, enrollment, replace(move_edges(plan, offset, 0), label=label))
        if isinstance(moved, LeftOut):
            yield moved
            continue
        caveats = [moved.caveat]
        if any(0 <= run.start - plan.skip < -offset for run in plan.runs):
            caveats.append("cut short at the first accumulated week")
        for weeks in NORMALIZATION_WEEKS:
            name = f"normalization {weeks} weeks, {label}"
            # Crossed choices make most of the variants, and their heat maps show no intervals.
            changed = with_settings(moved.plan, normalization_weeks=weeks, replicates=0)
            if changed.anchor:
                caveat = ", ".join(filter(None, caveats)) or None
                cell = {"normalization_weeks": weeks, "start_offset": offset}
                yield Variant(GRID, name, enrollment, changed, caveat, cell=cell)
            else:
                yield LeftOut(GRID, name, "follow-up ends before the anchor does")


def _wave_corrections(enrollment: Enrollment, plan: Plan) -> Variants:
    if not plan.wave:
        yield LeftOut("wave factor", None, "no wave is declared")
    elif plan.wave_alpha is not None:
        yield LeftOut("wave factor", None, "the exponent α takes its place")
        if not plan.exponent_weeks:
            yield LeftOut("wave alpha", None, "the correction changes no week of this follow-up")
        for alpha in WAVE_ALPHAS if plan.exponent_weeks else ():
            changed = replace(plan, wave_alpha=alpha)
            yield Variant("wave alpha", f"wave α {alpha:g}", enrollment, changed)
    elif not replace(plan, wave_factor=2.0).corrected_weeks:
        yield LeftOut("wave factor", None, "the correction changes no week of this follow-up")
    else:
        for factor in WAVE_FACTORS:
            changed = replace(plan, wave_factor=factor)
            yield Variant("wave factor", f"wave factor {factor:g}", enrollment, changed)


def _skips_by_wave(enrollment: Enrollment, plan: Plan) -> Variants:
    """A longer skip and a weaker correction can add up, which neither shows alone."""
    waves = list(_wave_corrections(enrollment, with_settings(plan, replicates=0)))
    if isinstance(waves[-1], LeftOut):
        yield LeftOut(SKIP_BY_WAVE, None, waves[-1].reason)
    for wave in (each for each in waves if isinstance(each, Variant)):
        for skip in SKIPS:
            # A skip that cannot be made is listed once, with the skips.
            if changed := change_skip(wave.plan, skip).plan:
                label = f"skip {skip}, {wave.label}"
                cell = {"skip": skip, "wave_correction": changed.wave_alpha or changed.wave_factor}
                yield Variant(SKIP_BY_WAVE, label, enrollment, changed, cell=cell)


def _gammas(enrollment: Enrollment, plan: Plan) -> Variants:
    if not method_of(plan.settings).gompertz:
        yield LeftOut("gamma", None, f"{plan.settings.method} has no Gompertz slope")
        return
    for step in GAMMA_STEPS:
        gamma = round(plan.settings.gamma + step, 12)
        if abs(gamma) <= 1:
            yield Variant("gamma", f"γ {gamma:g}", enrollment, with_settings(plan, gamma=gamma))
        else:
            yield LeftOut("gamma", f"γ {gamma:g}", "γ must lie between -1 and 1")


def _transforms(enrollment: Enrollment, plan: Plan) -> Variants:
    if enrollment.counts is None:
        yield LeftOut("hazard", None, NO_COUNTS)
        return
    for hazard in HAZARDS:
        yield Variant("hazard", f"hazard {hazard}", enrollment, with_settings(plan, hazard=hazard))


def _bins(enrollment: Enrollment, plan: Plan) -> Variants:
    for weeks in BIN_WEEKS:
        coarse = binned(enrollment, weeks, plan.skip) if weeks > 1 else enrollment
        yield Variant("bins", f"{weeks}-week bins", coarse, plan)


def _bands(table: CohortTable, enrollment: Enrollment, plan: Plan) -> Variants:
    if not any(stratum.births for stratum in enrollment.strata):
        yield LeftOut("bands", None, "the input has no birth years")
        return
    if enrollment.counts is None:
        yield LeftOut("bands", None, NO_COUNTS)
        return
    (fine,) = (each for each in table.enrollments if each.week == enrollment.week)
    first, last = plan.settings.birth_years or (table.first_birth_year or 0, 9999)
    own = [s.births for s in fine.strata if s.births and first <= s.births[0] <= last]
    for years in BAND_YEARS:
        label = f"{years}-year bands"
        if cut := [(a, b) for a, b in own if (a - first) // years != (b - first) // years]:
            reason = f"they would cut the bands that were read, such as {cut[0][0]}-{cut[0][1]}"
            yield LeftOut("bands", label, reason)
        else:
            chosen = select(replace(table, enrollments=(fine,)), plan.settings.replace(band=years))
            yield Variant("bands", label, chosen.enrollments[0], plan)


def _methods(enrollment: Enrollment, settings: Settings) -> Variants:
    trends = [
        (f"{name} trend", f"{name}, trend {trend:+.0%} a year", name, trend)
        for name, method in METHODS.items()
        if not method.gompertz
        for trend in BASELINE_TRENDS
    ]
    plain = [("method", f"method {each}", each, 0.0) for each in METHODS]
    for analysis, label, method, trend in plain + trends:
        interval = settings.interval if METHODS[method].has_delta_interval else "bootstrap"
        changed = settings.replace(method=method, baseline_trend=trend, interval=interval)
        try:
            variant = Variant(analysis, label, enrollment, make_plan(changed, enrollment))
        except KcorError as error:
            yield LeftOut(analysis, label, as_written(error).partition(". ")[0])
        else:
            yield variant


def _thinned(enrollment: Enrollment, plan: Plan) -> Variants:
    if reason := why_no_sample(enrollment.counts):
        yield LeftOut(THINNING, None, reason)
        return
    assert enrollment.counts
    caveats = ("a random sample of the people", rounding_caveat(enrollment.counts))
    for fraction in FRACTIONS:
        sample = thinned(enrollment, fraction, plan.settings.seed, draw=0)
        label, caveat = f"{fraction:.0%} of the people", ", ".join(filter(None, caveats))
        if gather(sample, plan.settings).pairs:
            yield Variant(THINNING, label, sample, plan, caveat, in_range=False)
        else:
            yield LeftOut(THINNING, label, "fewer than two exposure levels keep any members")


def _next_dose(enrollment: Enrollment, plan: Plan) -> Variant | LeftOut:
    if enrollment.until_next_dose is None:
        is_records = enrollment.later_dosed is not None
        remedy = "pass the records themselves, not a table that was read from them"
        return LeftOut("next dose", None, remedy if is_records else "it needs individual records")
    censored = replace(enrollment, counts=enrollment.until_next_dose)
    caveat = "a different estimand: people leave at their next dose, and not at random"
    return Variant("next dose", "censored at the next dose", censored, plan, caveat, in_range=False)
