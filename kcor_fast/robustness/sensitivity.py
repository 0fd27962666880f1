"""`sensitivity`: every contrast again, with one or two choices changed at a time."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR

from ..analysis.record import describe, record
from ..analysis.run import plan_enrollments
from ..analysis.tables import quick_summary
from ..cohorts.bands import select
from ..cohorts.formulas import widened
from ..cohorts.table import IDENTIFIED, POOLED, CohortTable, Enrollment, Floats
from ..core.errors import KcorError, as_written
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import fit_cohorts
from ..engine.plan import Perturbation, Plan, change_skip, leave_out, make_plan, move_edges
from ..engine.sparse_strata import Groups
from ..inputs.dispatch import read_with_censoring
from ..results.columns import CONTRAST, WIDE
from ..results.result import NamedTables
from ..runtime import progress
from ..runtime.threads import run_in_threads
from ..settings import Settings
from ..settings.methods import METHODS
from ..settings.model import HAZARDS, method_of, require_settings
from .sampling import (
    NO_COUNTS,
    LeftOut,
    binned,
    contrast_deaths,
    generator,
    left_out_table,
    rounding_caveat,
    thin,
    why_no_sample,
    with_pooled,
    with_settings,
)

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
THINNING_DRAWS = 40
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


_FROM_SUMMARY = [
    "week", "t", "kcor", "lower", "upper", "ratio", "verdict", "reasons", "uncorrected",
    "theta_numerator", "theta_denominator", "status_numerator", "status_denominator",
]  # fmt: skip
_KEYS = dict.fromkeys(CONTRAST, pl.String)
_THINNING = {
    **_KEYS,
    **dict.fromkeys(
        ["fraction", "deaths", "median", "low", "high", "share_reset", "share_missing"], pl.Float64
    ),
}
_ACUTE = {
    **_KEYS,
    "weeks": pl.Int64,
    **dict.fromkeys(
        ["ratio", "lower", "upper", "deaths_numerator", "deaths_denominator", *WIDE], pl.Float64
    ),
}


class Sensitivity(NamedTables):
    """The outcome of `sensitivity`. docs/sensitivity.md describes each table's columns."""

    _NAME = "sensitivity"

    @property
    def variants(self) -> pl.DataFrame:
        """Each contrast in the reporting week, under each variant."""
        return self._table("variants")

    @property
    def ranges(self) -> pl.DataFrame:
        """Each contrast's lowest and highest kcor."""
        return self._table("ranges")

    @property
    def thinning(self) -> pl.DataFrame:
        """How much kcor varies between random samples of the people."""
        return self._table("thinning")

    @property
    def acute(self) -> pl.DataFrame:
        """The raw ratio within the skipped weeks."""
        return self._table("acute")

    @property
    def left_out(self) -> pl.DataFrame:
        """The variants that do not apply to this input, and why."""
        return self._table("left_out")


@np.errstate(all="ignore")  # empty and tiny cohorts give NaN, which is reported as missing
def sensitivity(source: Any, settings: Settings) -> Sensitivity:
    """Repeat the analysis with other choices, to see how far each result moves.

    Args:
        source: A `CohortTable`, or anything that `read` takes. It is read once.
        settings: The analysis as given, from which each variant differs in one or two things.

    Returns:
        The tables `variants`, `ranges`, `thinning`, `acute` and `left_out`, as polars frames, with
        `.save(folder)`. docs/sensitivity.md describes their columns.

    Example:
        >>> import kcor_fast as kcor
        >>> table = kcor.simulate("gamma-null", seed=1)
        >>> settings = kcor.Settings(quiet_windows="20:80", gamma=0, replicates=0)
        >>> kcor.sensitivity(table, settings).ranges["spans_one"].to_list()
        [True]
    """
    require_settings(settings, "sensitivity")
    table = read_with_censoring(source, settings)
    planned, notes = plan_enrollments(table, settings)
    rows, left_out = [], []
    thinning, acute = [pl.DataFrame(schema=_THINNING)], [pl.DataFrame(schema=_ACUTE)]
    with progress.track("Varying", len(planned)) as advance:
        for enrollment, cohorts, given in planned:
            plan = with_settings(given, selection=False)  # no table here has that reading
            listed = list(variants(table, enrollment, plan))
            left_out += [(enrollment.label, x) for x in listed if isinstance(x, LeftOut)]
            tasks = [partial(_rows, each) for each in listed if isinstance(each, Variant)]
            for own in run_in_threads(tasks, settings.jobs):
                rows.append(own)
                advance(1 / len(tasks))
            if not why_no_sample(enrollment.counts):
                thinning += [_thinning_spread(enrollment, plan, fraction) for fraction in FRACTIONS]
            if plan.skip:
                acute.append(_acute(cohorts, plan))
            else:
                left_out.append((enrollment.label, LeftOut("acute", None, "no week is skipped")))
    varied = _with_relative_kcor(pl.concat(rows))
    tables = {
        "variants": varied,
        "ranges": _ranges(varied),
        "thinning": pl.concat(thinning),
        "acute": pl.concat(acute),
        "left_out": left_out_table(left_out),
    }
    described = [describe(plan) for _, _, plan in planned]
    return Sensitivity(tables, record(table, given.settings, described, notes))


@np.errstate(all="ignore")  # each thread has its own state
def _rows(variant: Variant) -> pl.DataFrame:
    plan = with_settings(variant.plan, jobs=1)
    summary = quick_summary(gather(variant.enrollment, plan.settings), plan)

    def crossed(name: str, dtype: type[pl.DataType]) -> pl.Expr:
        return pl.lit(variant.cell.get(name), dtype).alias(name)

    return summary.select(
        *CONTRAST,
        pl.lit(variant.analysis).alias("analysis"),
        pl.lit(variant.label).alias("variant"),
        crossed("normalization_weeks", pl.Int64),
        crossed("start_offset", pl.Int64),
        pl.lit(variant.in_range).alias("in_range"),
        *_FROM_SUMMARY,
        pl.lit(variant.caveat, pl.String).alias("caveat"),
        *WIDE,
        crossed("skip", pl.Int64),
        crossed("wave_correction", pl.Float64),
    )


def _with_relative_kcor(varied: pl.DataFrame) -> pl.DataFrame:
    """Add `relative`: kcor divided by the kcor as given. Other birth bands have none."""
    is_given = pl.col("analysis") == AS_GIVEN
    relative = pl.col("kcor") / pl.col("kcor").filter(is_given).first().over(CONTRAST)
    return varied.with_columns(
        in_range=pl.col("in_range") & is_given.any().over(CONTRAST)
    ).insert_column(varied.columns.index("ratio"), relative.fill_nan(None).alias("relative"))


def _ranges(varied: pl.DataFrame) -> pl.DataFrame:
    kcor, reset = pl.col("kcor"), pl.col("uncorrected")
    is_varied = pl.col("analysis") != AS_GIVEN
    fitted = kcor.filter(~reset)

    def variant_at(extreme: pl.Expr) -> pl.Expr:
        return pl.col("variant").filter(kcor == extreme).first()

    return (
        varied.filter("in_range")
        .group_by(CONTRAST, maintain_order=True)
        .agg(
            pl.col("week", "t", "kcor", "lower", "upper", "verdict", "reasons").first(),
            lowest=kcor.min(),
            highest=kcor.max(),
            lowest_variant=variant_at(kcor.min()),
            highest_variant=variant_at(kcor.max()),
            spans_one=(kcor.min() < 1) & (kcor.max() > 1),
            lowest_without_reset=fitted.min(),
            highest_without_reset=fitted.max(),
            variants=is_varied.sum(),
            variants_reset=(is_varied & reset).sum(),
            variants_identified=(is_varied & (pl.col("verdict") == IDENTIFIED)).sum(),
            variants_missing=(is_varied & kcor.is_null()).sum(),
            **{name: pl.first(name) for name in WIDE},
        )
    )


def _keys(cohorts: Cohorts, enrollment: Enrollment) -> pl.DataFrame:
    strata = [*cohorts.stratum_labels, POOLED] if cohorts.pooled else cohorts.stratum_labels
    rows = [(enrollment.label, each, *pair) for each in strata for pair in cohorts.pair_labels]
    return pl.DataFrame(rows, _KEYS, orient="row")


def _thinning_spread(enrollment: Enrollment, plan: Plan, fraction: float) -> pl.DataFrame:
    whole = gather(enrollment, plan.settings)
    # A small sample may lose a level, which would change the default pairs.
    fixed = plan.settings.replace(pairs=whole.pair_labels)

    def of_groups(groups: Groups) -> Floats:
        return fit_cohorts(groups.cohorts, plan).log_reported()

    values, resets = [], []
    for draw in range(THINNING_DRAWS):
        cohorts = gather(thinned(enrollment, fraction, plan.settings.seed, draw), fixed)
        fitted = fit_cohorts(cohorts, plan)
        values.append(with_pooled(fitted.log_reported(), cohorts, plan, of_groups)[KCOR])
        resets.append((fitted.code > status.FIRST_WINDOW)[cohorts.sides].any(axis=0))
    logs = np.where(np.isfinite(values), values, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # no value in any draw
        low, median, high = np.exp(np.nanquantile(logs, [0.1, 0.5, 0.9], axis=0))
    reset = np.full(len(median), np.nan)
    reset[: whole.sides.shape[1]] = np.mean(resets, axis=0)
    columns = {
        "fraction": np.full(len(median), fraction),
        "deaths": fraction * contrast_deaths(whole, slice(plan.skip, plan.report + 1)).sum(axis=0),
        "median": median,
        "low": low,
        "high": high,
        "share_reset": reset,
        "share_missing": np.isnan(logs).mean(axis=0),
    }
    return _keys(whole, enrollment).hstack(pl.DataFrame(columns, nan_to_null=True))


def _acute(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    # Asking for infinitely many deaths keeps every θ at 0, which leaves the raw ratio.
    raw = replace(
        with_settings(plan.without_wave_correction(), diagnostics=False, interval="bootstrap"),
        skip=0,
        report=plan.skip - 1,
        min_deaths=np.inf,
    )
    deaths = contrast_deaths(cohorts, slice(plan.skip))
    summary = quick_summary(cohorts, raw)
    limits = summary.select("ratio_lower", "ratio_upper").to_numpy().T
    # The bootstrap gives no valid limits for a cohort without deaths.
    limits = np.where(deaths.min(axis=0) > 0, limits, np.nan)
    wide = widened(limits, summary["ratio"].to_numpy(), summary["dispersion"].to_numpy())
    names = ["lower", "upper", "deaths_numerator", "deaths_denominator", *WIDE]
    added = pl.DataFrame(np.vstack([limits, deaths, wide]), names, orient="col").fill_nan(None)
    return summary.select(*CONTRAST, weeks=pl.lit(plan.skip, pl.Int64), ratio="ratio").hstack(added)


# The variants: each changes one or two choices of the given run.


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
