"""`sensitivity`: every contrast again, with one or two choices changed at a time."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR

from ..analysis.record import describe, record
from ..analysis.run import plan_enrollments
from ..analysis.tables import quick_summary
from ..cohorts.formulas import widened
from ..cohorts.table import IDENTIFIED, POOLED, Enrollment, Floats
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import fit_cohorts
from ..engine.plan import Plan
from ..engine.sparse_strata import Groups
from ..inputs.dispatch import read_with_censoring
from ..results.columns import CONTRAST, WIDE
from ..results.result import NamedTables
from ..runtime import progress
from ..runtime.threads import run_in_threads
from ..settings import Settings
from ..settings.model import require_settings
from .sampling import LeftOut, left_out_table, why_no_sample
from .variants import (
    AS_GIVEN,
    FRACTIONS,
    Variant,
    contrast_deaths,
    thinned,
    variants,
    with_pooled,
    with_settings,
)

THINNING_DRAWS = 40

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
