"""The controls: pairs of cohorts made from the user's data, whose true contrast is known.

A wave affects cohorts with the same exposure equally, so they get no wave correction.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kcor_kernels.contrasts import KCOR

from ..cohorts.bands import as_band_of_ages, map_weekly
from ..cohorts.table import Counts, Enrollment, Floats, Stratum
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import Estimate, fit_cohorts, log_contrasts
from ..engine.plan import Plan, likelihood_plan, weeks_of
from ..engine.sparse_strata import Groups
from .sampling import (
    NO_COUNTS,
    LeftOut,
    generator,
    inject,
    multiplied,
    rounding_caveat,
    split,
    why_no_sample,
)
from .variants import with_pooled

AGE_SHIFT, SPLIT, FLAT, MIRROR, POSITIVE = "age shift", "random split", "flat", "mirror", "positive"
AGE_GAPS = (10, 20)


@dataclass(frozen=True, eq=False)
class Setup:
    """One control. `expected` is its true kcor, a number or [contrast, t], or None if unknown."""

    control: str
    cohorts: Cohorts
    plan: Plan
    expected: Floats | float | None
    note: str


def age_shift(
    enrollment: Enrollment, levels: Sequence[str], plan: Plan, at_entry: bool
) -> Iterator[Setup | LeftOut]:
    """Bands of birth, or of age `at_entry`, become the cohorts, and exposure levels the strata.

    Each pair is a younger band against an older one.
    """
    banded = [as_band_of_ages(x) if at_entry else x for x in enrollment.strata]
    bands = sorted({stratum.births for stratum in banded if stratum.births})
    if not bands:
        yield LeftOut(AGE_SHIFT, None, "the input has no birth years or ages")
        return
    names = {band[0]: Stratum(band).label for band in bands}
    pairs = []
    for gap in AGE_GAPS:
        younger = {year: names.get(year - gap if at_entry else year + gap) for year in names}
        found = [(other, names[year]) for year, other in younger.items() if other]
        pairs += found
        if not found:
            yield LeftOut(AGE_SHIFT, f"{gap} years", f"no two bands start {gap} years apart")
    if not pairs:
        return
    groups = list(dict.fromkeys(stratum.groups for stratum in banded if stratum.births))
    kept = [enrollment.levels.index(level) for level in levels]

    def bands_as_cohorts(values: Floats) -> Floats:
        shape = (len(kept), len(groups), len(bands), enrollment.weeks)
        result = np.full(shape, 0.0 if enrollment.counts else np.nan)
        for stratum, rows in zip(banded, values, strict=True):
            if stratum.births:
                result[:, groups.index(stratum.groups), bands.index(stratum.births)] = rows[kept]
        return result.reshape(-1, *shape[2:])

    strata = tuple(Stratum(groups=(f"level {x}", *group)) for x in levels for group in groups)
    pseudo = replace(
        map_weekly(enrollment, bands_as_cohorts), strata=strata, levels=tuple(names.values())
    )
    note = "a younger band against an older one with the same exposure"
    yield Setup(AGE_SHIFT, _paired(pseudo, pairs, plan), plan.without_wave_correction(), 1.0, note)


def random_split(enrollment: Enrollment, level: str, plan: Plan) -> Setup | LeftOut:
    if reason := why_no_sample(enrollment.counts):
        return LeftOut(SPLIT, None, reason)
    whole = _of_level(enrollment, level)
    halves = split(whole, generator(plan.settings.seed, enrollment.week))
    note = _join_notes(f"two random halves of level {level}", rounding_caveat(whole))
    cohorts = _pair_of_halves(enrollment, plan, "half B", *halves)
    return Setup(SPLIT, cohorts, plan.without_wave_correction(), 1.0, note)


def positive(
    enrollment: Enrollment, level: str, plan: Plan, factor: float, span: str | None
) -> Setup | LeftOut:
    """The random split, with the hazard of one half multiplied in some weeks."""
    if reason := why_no_sample(enrollment.counts):
        return LeftOut(POSITIVE, None, reason)
    asked = weeks_of(span, enrollment, "--inject-weeks") if span else _longest_gap(plan)
    weeks = range(max(asked.start, plan.skip), min(asked.stop, plan.weeks))
    if not weeks:
        no_free_week = (
            "no week between the anchor and the reporting week is free; give --inject-weeks"
        )
        return LeftOut(
            POSITIVE, None, f"{span} holds no accumulated week" if span else no_free_week
        )
    plan = replace(plan.without_wave_correction(), report=max(plan.report, weeks[-1]))
    multiplier = np.ones(plan.weeks)
    multiplier[weeks] = factor

    # The true curve uses θ from the likelihood fit of the whole cohort, whichever method is tested.
    whole = _of_level(enrollment, level)
    copies = _pair_of_halves(enrollment, plan, "copy", whole, whole)
    truth = fit_cohorts(copies, likelihood_plan(plan))
    theta = truth.theta[::2][: len(enrollment.strata)]

    def true_logs(fitted: Estimate) -> Floats:
        baseline = fitted.neutralized[::2]
        sides = (np.log(each.T) for each in (multiplied(baseline, multiplier), baseline))
        return log_contrasts(*sides, plan=plan, weeks=np.arange(plan.weeks))

    def of_groups(groups: Groups) -> Floats:
        return true_logs(fit_cohorts(replace(groups, strata=copies).cohorts, truth.plan))

    first, second = split(whole, generator(plan.settings.seed, enrollment.week))
    injected = inject(second, theta, multiplier, plan.skip)
    cohorts = _pair_of_halves(enrollment, plan, f"half B ×{factor:g}", first, injected)
    note = _join_notes(
        f"half of level {level} with its hazard ×{factor:g} in {plan.name_weeks(weeks)}",
        "these weeks overlap a quiet window" if np.isin(weeks, plan.quiet).any() else None,
        "they start before the anchor ends" if weeks.start < plan.anchor.stop else None,
        rounding_caveat(whole),
    )
    expected = with_pooled(true_logs(truth), cohorts, plan, of_groups)[KCOR]
    return Setup(POSITIVE, cohorts, plan, np.exp(expected.T), note)


def mirror(
    enrollment: Enrollment, levels: Sequence[str], new: str, reference: str, plan: Plan
) -> Setup | LeftOut:
    """Compare three cohorts with the reference: a level, the next lower level, and their sum.

    The members of level `2/x` came from level `1/x`. If the reference is one of the two levels, the
    lowest level is used as the reference.
    """
    if enrollment.counts is None:
        return LeftOut(MIRROR, None, NO_COUNTS)
    parts = {level: level.partition("/")[::2] for level in levels}
    labels_alone = "group" in dict(plan.settings.columns) and not any("/" in x for x in levels)
    if labels_alone or not all(doses.isdecimal() for doses, _ in parts.values()):
        return LeftOut(MIRROR, None, "it needs levels that are dose counts, to know their order")
    same_group = [x for x in levels if new in parts and parts[x][1] in ("", parts[new][1])]
    by_dose = sorted(same_group, key=lambda level: int(parts[level][0]))
    if new not in by_dose[2:]:
        return LeftOut(MIRROR, None, f"it needs members in level {new} and in two lower levels")
    source = by_dose[by_dose.index(new) - 1]
    base = by_dose[0] if reference in (source, new) or reference not in levels else reference
    if plan.corrected_weeks and plan.settings.wave_cohort in (source, new):
        return LeftOut(MIRROR, None, "the wave correction touches one of the levels to be added up")
    together = f"{source} and {new}"
    rows = [enrollment.levels.index(level) for level in (base, source, new)]
    counts = enrollment.counts.map(
        lambda x: np.concatenate([x[:, rows], x[:, rows[1:]].sum(axis=1, keepdims=True)], axis=1)
    )
    pseudo = replace(enrollment, levels=(base, source, new, together), counts=counts)
    cohorts = _paired(pseudo, [(level, base) for level in (new, source, together)], plan)
    note = f"level {new}, level {source} that it was drawn from, and the two together"
    return Setup(MIRROR, cohorts, plan, None, note)


def _paired(pseudo: Enrollment, pairs: Sequence[tuple[str, str]], plan: Plan) -> Cohorts:
    settings = plan.settings.replace(pairs=pairs, wave=None, reference=None)
    return gather(replace(pseudo, later_dosed=None), settings).compared()


def _of_level(enrollment: Enrollment, level: str) -> Counts:
    assert enrollment.counts
    return enrollment.counts.map(lambda values: values[:, enrollment.levels.index(level)])


def _pair_of_halves(
    enrollment: Enrollment, plan: Plan, name: str, first: Counts, second: Counts
) -> Cohorts:
    """The pair of `second`, which is called `name`, against `first`. Both are [stratum, t]."""
    arrays = zip(first.arrays.values(), second.arrays.values(), strict=True)
    counts = Counts(*(np.stack(both, axis=1) for both in arrays))
    if (lengths := first.interval_lengths) is not None:
        counts = counts.with_intervals(lengths[:, None])
    pseudo = replace(enrollment, levels=("half A", name), counts=counts)
    return _paired(pseudo, [(name, "half A")], plan)


def _longest_gap(plan: Plan) -> range:
    """The longest stretch without a quiet week, from the anchor's end to the reporting week."""
    first, stop = max(plan.anchor.stop, plan.skip), plan.report + 1
    starts = [first, *(max(run.stop, first) for run in plan.runs)]
    stops = [*(min(run.start, stop) for run in plan.runs), stop]
    return max(map(range, starts, stops), key=len)


def _join_notes(*notes: str | None) -> str:
    return "; ".join(filter(None, notes))
