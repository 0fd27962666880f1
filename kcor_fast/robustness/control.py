"""`control`: negative and positive controls on the user's own data."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.contrasts import KCOR

from ..analysis.causes import cause_table
from ..analysis.record import describe, record
from ..analysis.run import plan_enrollments
from ..analysis.steps import analyze_cohorts
from ..analysis.tables import curves_table, summary_table
from ..cohorts.bands import AGE_AT_ENTRY, as_band_of_ages, map_weekly
from ..cohorts.table import COVID, Counts, Enrollment, Floats, Stratum
from ..core.errors import KcorError
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import Estimate, fit_cohorts, log_contrasts
from ..engine.plan import Plan, likelihood_plan, weeks_of
from ..engine.sparse_strata import Groups
from ..inputs.causes import usual_name
from ..inputs.dispatch import read
from ..results.columns import CONTRAST, WIDE, with_dates
from ..results.result import NamedTables
from ..runtime import progress
from ..settings import Settings
from ..settings import values as v
from ..settings.model import require_settings
from ..settings.values import convert_each
from .sampling import (
    NO_COUNTS,
    LeftOut,
    contrast_deaths,
    generator,
    inject,
    left_out_table,
    multiplied,
    rounding_caveat,
    split,
    why_no_sample,
    with_pooled,
    with_settings,
)

PASSED, FAILED, INCONCLUSIVE = "passed", "failed", "inconclusive"

# A control fails if it departs from the truth by this factor and by this many standard errors. A
# confidence interval uses about two, but here every week of the curve is tested.
FAILING_FACTOR = 1.05
STANDARD_ERRORS = 3.0
# With fewer deaths by the anchor's end, the bootstrap understates the noise, so no control fails.
LEAST_DEATHS = 10
# To pass, the confidence interval in the reporting week must lie within this factor of the truth.
PASSING_FACTOR = 1.25

_COLUMNS = [
    *CONTRAST, "week", "t", "expected", "kcor", "lower",
    "upper", "outcome", "worst_week", "worst_t", "worst_expected", "worst_kcor", "verdict",
    "reasons", "uncorrected", "dispersion", "note", *WIDE,
]  # fmt: skip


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


def judge(setup: Setup, summary: pl.DataFrame, curves: pl.DataFrame) -> pl.DataFrame:
    """The summary with each contrast's outcome. `curves` has the column `expected`."""
    kcor, expected = pl.col("kcor"), pl.col("expected")
    lower, upper = map(pl.col, WIDE)
    # Intervals are asymmetric if θ is reset in some replicates, so use the longer side.
    longer_side = pl.max_horizontal((upper / kcor).log(), (kcor / lower).log())
    standard_error = longer_side / NormalDist().inv_cdf((1 + setup.plan.settings.confidence) / 2)
    departure = (kcor / expected).log().abs()
    size, z = departure / pl.lit(FAILING_FACTOR).log(), departure / standard_error / STANDARD_ERRORS

    nearest_failure = (
        curves.filter(pl.col("t") >= setup.plan.anchor.stop)
        .with_columns(severity=pl.min_horizontal(size, z.fill_nan(None)), has_error=z.is_not_null())
        .filter(pl.col("severity").is_finite())
        .group_by(CONTRAST)
        .agg(
            pl.col("week", "t", "expected", "kcor")
            .get(pl.col("severity").arg_max())
            .name.prefix("worst_"),
            departs=(pl.col("has_error") & (pl.col("severity") > 1)).any(),
        )
    )
    reported = curves.filter(pl.col("t") == setup.plan.report).select(*CONTRAST, "expected")
    agrees = (lower > expected / PASSING_FACTOR) & (upper < expected * PASSING_FACTOR)
    agrees &= expected.is_between(lower, upper) | (size <= 1)
    if setup.control == POSITIVE:
        agrees &= pl.when(expected > 1).then(lower > 1).otherwise(upper < 1)
    early_deaths = contrast_deaths(setup.cohorts, slice(setup.plan.skip, setup.plan.anchor.stop))
    outcome = (
        pl.when(pl.col("departs") & pl.Series(early_deaths.min(axis=0) >= LEAST_DEATHS))
        .then(pl.lit(FAILED))
        .when(agrees)
        .then(pl.lit(PASSED))
    ).otherwise(pl.lit(INCONCLUSIVE))
    for added in (reported, nearest_failure):
        summary = summary.join(added, CONTRAST, "left", nulls_equal=True, maintain_order="left")
    return summary.with_columns(
        outcome=pl.lit(None, pl.String) if setup.expected is None else outcome,
        note=pl.lit(setup.note),
    ).select(_COLUMNS)


# Registries record a few people with a dose that was not yet offered. The mirror check ignores
# levels with a smaller share of the people than this.
_LEAST_MIRRORED_SHARE = 0.01


class Controls(NamedTables):
    """The outcome of `control`. docs/controls.md describes each table's columns."""

    _NAME = "control"

    @property
    def summary(self) -> pl.DataFrame:
        """Each control contrast in the reporting week, with its outcome and its verdict."""
        return self._table("summary")

    @property
    def curves(self) -> pl.DataFrame:
        """kcor beside its expected value, in every week."""
        return self._table("curves")

    @property
    def causes(self) -> pl.DataFrame | None:
        """The negative-control outcomes: each cause of death but COVID, if the input has any."""
        return self._table("causes") if "causes" in self._tables else None

    @property
    def left_out(self) -> pl.DataFrame:
        """The controls that do not apply to this input, and why."""
        return self._table("left_out")


@dataclass(frozen=True)
class Choices:
    level: str | None
    flat: tuple[str, ...]
    mirror: str | None
    inject_factor: float
    inject_weeks: str | None

    @classmethod
    def parse(cls, **given: Any) -> "Choices":
        converters = {
            "level": v.optional(v.text),
            "flat": v.several(v.week),
            "mirror": v.optional(v.text),
            "inject_factor": v.number(0.01, 100),
            "inject_weeks": v.optional(v.span),
        }
        given = convert_each(given, converters, lambda name: f"--{name.replace('_', '-')}")
        if given["inject_factor"] == 1:
            raise KcorError("--inject-factor: 1 injects nothing. Give another factor, like 1.2.")
        return cls(**given)

    def widen(self, settings: Settings) -> Settings:
        """The settings, with the enrollments that `flat` names added to `enroll`."""
        if not settings.enroll:
            return settings
        return settings.replace(enroll=(*settings.enroll, *self.flat))


def control(
    source: Any,
    settings: Settings,
    *,
    level: str | int | None = None,
    flat: str | Sequence[str] = (),
    mirror: str | int | None = None,
    inject_factor: float = 1.2,
    inject_weeks: str | None = None,
) -> Controls:
    """Run the method on contrasts whose truth is known, and the mirror check.

    Args:
        source: A `CohortTable`, or anything that `read` takes.
        settings: The settings of the analysis to test.
        level: The exposure level to split at random. Default: the one with most deaths.
        flat: Enrollments, like "2021-24", whose curves should stay at 1.
        mirror: The level of a new dose. Default: the highest compared level that holds at least
            1% of the people.
        inject_factor: The factor by which the positive control multiplies one half's hazard.
        inject_weeks: The weeks in which that factor applies, like "20:45". Default: the longest
            gap between quiet windows.

    Returns:
        The tables `summary`, `curves`, `causes` and `left_out`, as polars frames, with
        `.save(folder)`. docs/controls.md describes their columns.

    Example:
        >>> import kcor_fast as kcor
        >>> table = kcor.simulate({"people": 1_000_000}, seed=1)
        >>> settings = kcor.Settings(quiet_windows=["2:14", "60:100"], gamma=0, method="mle")
        >>> kcor.control(table, settings).summary.select("control", "outcome").rows()
        [('random split', 'passed'), ('positive', 'passed')]
    """
    require_settings(settings, "control")
    choices = Choices.parse(
        level=level,
        flat=flat,
        mirror=mirror,
        inject_factor=inject_factor,
        inject_weeks=inject_weeks,
    )
    return run_controls(source, settings, choices)


@np.errstate(all="ignore")  # empty and tiny cohorts give NaN, which is reported as missing
def run_controls(source: Any, settings: Settings, choices: Choices) -> Controls:
    settings = choices.widen(settings)
    table = read(source, settings)
    planned, notes = plan_enrollments(table, settings)
    _check_names(choices, [enrollment for enrollment, _, _ in planned])
    at_entry = table.group_names[:1] == (AGE_AT_ENTRY,)
    listed = [(x[0].label, item) for x in planned for item in _setups(*x, choices, at_entry)]
    left_out = [(label, item) for label, item in listed if isinstance(item, LeftOut)]
    setups = [item for _, item in listed if isinstance(item, Setup)]
    if not setups:
        reasons = dict.fromkeys(f"{item.analysis}: {item.reason}" for _, item in left_out)
        raise KcorError(f"No control applies ({'; '.join(reasons)}). Give counts or birth years.")
    parts = []
    with progress.track("Controls", sum(len(each.cohorts) for each in setups)) as advance:
        for setup in setups:
            parts.append(_judged_tables(setup))
            advance(len(setup.cohorts))
    summary, curves = map(pl.concat, zip(*parts, strict=True))
    plans = [plan for _, _, plan in planned]
    described = record(table, plans[0].settings, list(map(describe, plans)), notes)
    tables = {
        "summary": summary,
        "curves": with_dates(curves),
        "left_out": left_out_table(left_out),
    }
    if by_cause := [_other_causes(*each[1:]) for each in planned if _controlling_causes(each[1])]:
        tables["causes"] = pl.concat(by_cause)
    return Controls(tables, {**described, "controls": asdict(choices)})


def _controlling_causes(cohorts: Cohorts) -> list[str]:
    """The causes other than COVID. A lone cause is all deaths again, and controls nothing."""
    causes = cohorts.counts.causes
    return [cause for cause in causes if usual_name(cause) != COVID] if len(causes) > 1 else []


def _other_causes(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    rows = cause_table(cohorts, plan).cast({pl.Categorical: pl.String})
    others = rows.filter(pl.col("cause").is_in(_controlling_causes(cohorts)))
    return others.drop("wave_deaths", "wave_removed")


def _check_names(choices: Choices, enrollments: list[Enrollment]) -> None:
    weeks = [each.label or "undated" for each in enrollments]
    levels = list(dict.fromkeys(level for each in enrollments for level in each.levels))
    named = [("--flat", week, "enrollment", weeks) for week in choices.flat] + [
        ("--level", choices.level, "level", levels),
        ("--mirror", choices.mirror, "level", levels),
    ]
    for flag, name, kind, known in named:
        if name is not None and name not in known:
            raise KcorError(
                f"{flag}: the input has no {kind} {name} to analyse. "
                f"Choose from: {', '.join(known)}."
            )


def _setups(
    enrollment: Enrollment, cohorts: Cohorts, plan: Plan, choices: Choices, at_entry: bool
) -> Iterator[Setup | LeftOut]:
    plan = with_settings(plan, selection=False)  # no table here has that reading
    by_level = cohorts.counts.map(lambda x: x.reshape(len(cohorts.strata), -1, plan.weeks).sum(0))
    shares = by_level.at_risk[:, 0] / by_level.at_risk[:, 0].sum()
    share_of_level = {
        x: share for x, share in zip(cohorts.levels, shares, strict=True) if share > 0
    }
    yield from age_shift(enrollment, list(share_of_level), plan, at_entry)

    level = choices.level or cohorts.levels[by_level.deaths.sum(axis=1).argmax()]
    if level in share_of_level:
        yield random_split(enrollment, level, plan)
        yield positive(enrollment, level, plan, choices.inject_factor, choices.inject_weeks)
    else:
        yield from (
            LeftOut(name, None, f"level {level} has no members") for name in (SPLIT, POSITIVE)
        )

    if enrollment.label in choices.flat:
        yield Setup(FLAT, cohorts, plan, 1.0, "an enrollment that was named as a control")
    elif not choices.flat:
        yield LeftOut(FLAT, None, "no enrollment is named with --flat")

    compared = cohorts.compared().levels
    sizeable = [
        x for x in compared if share_of_level.get(x, 0) >= _LEAST_MIRRORED_SHARE
    ] or compared
    yield mirror(
        enrollment, list(share_of_level), choices.mirror or sizeable[-1], cohorts.reference, plan
    )


def _judged_tables(setup: Setup) -> tuple[pl.DataFrame, pl.DataFrame]:
    analysis = analyze_cohorts(setup.cohorts, setup.plan)
    tables = summary_table(analysis), curves_table(analysis)
    summary, curves = (each.cast({pl.Categorical: pl.String}) for each in tables)
    if isinstance(setup.expected, np.ndarray):
        expected = pl.lit(pl.Series(setup.expected[:, setup.plan.skip :].ravel(), nan_to_null=True))
    else:
        expected = pl.lit(setup.expected, pl.Float64)
    curves = curves.select(
        *CONTRAST, "week", "t", expected.alias("expected"), "kcor", "lower", "upper", *WIDE
    )
    name = pl.lit(setup.control).alias("control")
    return judge(setup, summary, curves).select(name, pl.all()), curves.select(name, pl.all())


# The controls: pairs of cohorts made from the user's data, whose true contrast is known. A wave
# affects cohorts with the same exposure equally, so they get no wave correction.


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
