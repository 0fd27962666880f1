"""The output tables that have rows for each contrast."""

import numpy as np
import polars as pl

from kcor_kernels.contrasts import KCOR, RATIO

from ...results.columns import SELECTION, STRATUM_PAIR, WIDE, as_declared
from ..assumptions.selection import Selection
from ..assumptions.selection_search import DEPTHS, HALF_LIVES
from ..assumptions.wave_factor import factor_at_one
from ..comparators import Side, compare
from ..estimate import Estimate
from ..frames import contrast_keys, frame, week_keys
from ..steps import Analysis


@np.errstate(all="ignore")
def summary_table(analysis: Analysis) -> pl.DataFrame:
    """Each contrast in the reporting week, with its intervals and its verdict."""
    plan, contrasts = analysis.plan, analysis.contrasts
    rows, week = contrasts.rows, plan.report_row(analysis.weeks)
    ratio, kcor, dispersion = rows.select("ratio", "kcor", "dispersion").to_numpy().T
    reported = contrasts.limits.of(weeks=slice(week, week + 1))
    limits = reported.columns(ratio[:, None], kcor[:, None], dispersion)
    added = frame(
        plan,
        **week_keys(plan, [plan.report], len(rows)),
        **{name: values for name, values in limits.items() if not name.startswith("band_")},
        replicates_missing=pl.Series(reported.missing, nan_to_null=True).cast(pl.Int64),
        replicates_reset=pl.Series(reported.reset, nan_to_null=True).cast(pl.Int64),
        wave_factor_at_one=factor_at_one(contrasts.by_wave_factor),
    )
    summary = rows.hstack(added.drop("enrollment")).with_columns(
        depends_on_wave=_depends_on_wave(),
        depends_on_anchor=_opposite_sides("kcor", "ratio"),
        depends_on_selection=_side_of_one(*map(pl.col, SELECTION[1:3]))
        != _side_of_one(*map(pl.col, WIDE)),
    )
    return as_declared("summary", summary)


def _opposite_sides(first: str, second: str) -> pl.Expr:
    return (pl.col(first) - 1) * (pl.col(second) - 1) < 0


def _side_of_one(lower: pl.Expr, upper: pl.Expr) -> pl.Expr:
    """−1, 0 or 1 for an interval that lies below, across or above 1."""
    return (lower > 1).cast(int) - (upper < 1).cast(int)


def _depends_on_wave() -> pl.Expr:
    """Without the correction, the interval is taken to have the same width in log."""
    limits, shift = [pl.col(name) for name in WIDE], pl.col("kcor_without_wave") / pl.col("kcor")
    intervals_differ = _side_of_one(*limits) != _side_of_one(*(each * shift for each in limits))
    return _opposite_sides("kcor", "kcor_without_wave") | intervals_differ.fill_null(False)


@np.errstate(all="ignore")
def curves_table(analysis: Analysis) -> pl.DataFrame:
    plan, contrasts, weeks = analysis.plan, analysis.contrasts, analysis.weeks
    values = np.exp(contrasts.logs).transpose(0, 2, 1)
    values[np.isinf(values)] = np.nan
    dispersion = contrasts.rows["dispersion"].to_numpy()
    expected = np.full(values.shape[1:], np.nan)
    expected[:, plan.quiet - plan.skip] = contrasts.selection_hazard_ratio.T
    row_of = np.arange(len(contrasts), dtype=np.uint32).repeat(len(weeks))
    curves = frame(
        plan,
        **{name: contrasts.rows[name].gather(row_of) for name in STRATUM_PAIR},
        **week_keys(plan, weeks, len(contrasts)),
        kcor=values[KCOR],
        ratio=values[RATIO],
        **contrasts.limits.columns(values[RATIO], values[KCOR], dispersion),
        selection_hazard_ratio=expected,
    )
    return as_declared("curves", curves)


def selection_table(selection: Selection, estimate: Estimate) -> pl.DataFrame:
    """The points that the search for fading selection tried."""
    contrast, half_life, depth = at = np.nonzero(np.isfinite(selection.misfit))
    keys = contrast_keys(estimate.cohorts.stratum_labels, estimate.cohorts.pair_labels)
    return frame(
        estimate.plan,
        **{name: labels.gather(contrast) for name, labels in keys.items()},
        depth=DEPTHS[depth],
        half_life=HALF_LIVES[half_life],
        kcor=np.exp(selection.logs[at]),
        misfit=selection.misfit[at],
        compatible=selection.compatible[at],
    )


def comparators_table(fitted: Estimate) -> pl.DataFrame:
    """Over the same weeks as the summary: from the skip to the reporting week."""
    cohorts, plan = fitted.cohorts, fitted.plan
    weekly = (cohorts.counts.at_risk, cohorts.counts.deaths, fitted.neutralized)
    sides = (Side(*(each[rows, : plan.report + 1] for each in weekly)) for rows in cohorts.sides)
    compared = compare(*sides, skip=plan.skip, confidence=plan.settings.confidence)
    keys = frame(plan, **contrast_keys(cohorts.stratum_labels, cohorts.pair_labels))
    return keys[compared["contrast"]].hstack(compared.drop("contrast"))
