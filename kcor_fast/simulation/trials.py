"""A trial: many data sets of one scenario, each analysed and set beside the truth."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR

from ..analysis.comparators import Side, compare
from ..analysis.tables import depends_on_selection, pooled_summary
from ..cohorts.table import CohortTable, Floats
from ..core.errors import KcorError
from ..core.weeks import WEEKS_A_YEAR
from ..engine.arrays import PIECE_COHORT_WEEKS, Answer, answer
from ..engine.assumptions import fading_selection, uncorrected_ratio
from ..engine.cohorts import gather
from ..engine.fit import Estimate, fit_cohorts, neutralized
from ..engine.intervals import shared_intervals
from ..engine.plan import Plan, make_plan, require_quiet_weeks
from ..engine.robust_range import REASONS
from ..results.columns import RANGE_COLUMNS, SELECTION, WIDE
from ..settings import Settings
from .draw import (
    cumulative_loads,
    draw_alive,
    draw_table,
    draw_tables,
    expected_alive,
    table_of,
    true_curves,
)
from .scenarios import Scenario

_ESTIMATES = [
    "t", "kcor", "lower", "upper", "ratio", "ratio_lower", "ratio_upper", "raw_ratio", "verdict",
    "uncorrected",
]  # fmt: skip
_ARMS = {"numerator": "treated", "denominator": "control"}
_FITS = ("theta", "status")


@dataclass(frozen=True, eq=False)
class Trial:
    """`rows` has one row for each data set; the curves are [data set, t] and [t]."""

    rows: pl.DataFrame
    plan: Plan
    kcor: Floats
    true_kcor: Floats


def run_trials(
    scenario: Scenario, variants: Iterable[Settings], data_sets: int, *seeds: list[int]
) -> Iterator[Trial]:
    """Draw that many data sets for each seed, and analyse them with each of the settings."""
    table = draw_table(scenario, data_sets, *([*seed, 0] for seed in seeds))
    (resampling,) = _resampling_seeds(seeds[0], 1)
    plans = [_plan(table, settings, resampling) for settings in variants]
    cohorts = gather(table.enrollments[0], plans[0].settings, derive=False)
    for plan, resampled in zip(plans, shared_intervals(cohorts, plans), strict=True):
        yield _trial(scenario, answer(cohorts, plan, resampled))


def rows_of_blocks(
    scenario: Scenario, settings: Settings, blocks: Sequence[tuple[int, list[int]]]
) -> list[pl.DataFrame]:
    """A row for each data set of the blocks, which are (data sets, seed).

    Blocks share calls of the engine, unless a bootstrap needs each block's own seed.
    """
    if scenario.strata:
        return [_pooled_rows(scenario, settings, *block) for block in blocks]
    rows, resamples = [], settings.interval != "delta" and settings.replicates
    for data_sets, alike in groupby(blocks, key=lambda block: block[0]):
        seeds = [seed for _, seed in alike]
        at_once = 1 if resamples else max(PIECE_COHORT_WEEKS // (2 * data_sets * scenario.weeks), 1)
        for first in range(0, len(seeds), at_once):
            (trial,) = run_trials(scenario, [settings], data_sets, *seeds[first : first + at_once])
            rows.append(trial.rows)
    return rows


def _pooled_rows(
    scenario: Scenario, settings: Settings, data_sets: int, seed: list[int]
) -> pl.DataFrame:
    if settings.comparators:
        raise KcorError("`pooled` has no comparators. Drop `comparators`, or `strata`.")
    tables, pooled = draw_tables(scenario, data_sets, [*seed, 0]), []
    for table, resampling in zip(tables, _resampling_seeds(seed, data_sets), strict=True):
        plan = _plan(table, settings, resampling)
        pooled.append(pooled_summary(gather(table.enrollments[0], settings), plan))
    summary = pl.concat(pooled).cast({pl.Categorical: pl.String})
    own = dict.fromkeys(("drift", "ratio_at_true_theta"), np.full(data_sets, np.nan))
    return _rows(summary.to_dict(), plan, _pooled_truth(scenario, plan), own)


def _plan(table: CohortTable, settings: Settings, seed: int) -> Plan:
    """The search for a wave costs ten times a data set's analysis, so it must be asked for."""
    own = settings.replace(seed=seed, jobs=1, anchor_search=bool(settings.anchor_search))
    plan = make_plan(own, table.enrollments[0])
    require_quiet_weeks([plan])
    return plan


def _resampling_seeds(seed: list[int], count: int) -> list[int]:
    return np.random.SeedSequence([*seed, 1]).generate_state(count, np.uint64).tolist()


def _pooled_truth(scenario: Scenario, plan: Plan) -> Floats:
    """The strata's true curves, pooled by their expected deaths in the weeks that weigh them."""
    weights, curves = [], []
    for stratum, count in scenario.strata:
        deaths = -np.diff(expected_alive(stratum, 0) + expected_alive(stratum, 1))
        weights.append(count * deaths[plan.pooling_weeks].sum())
        curves.append(true_curves(stratum, plan.skip, plan.anchor))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(np.einsum("s,sct->ct", weights, np.log(curves)) / sum(weights))


@np.errstate(all="ignore")
def _trial(scenario: Scenario, found: Answer) -> Trial:
    fitted, plan = found.fitted, found.fitted.plan
    truth, kcor = np.array(true_curves(scenario, plan.skip, plan.anchor)), fitted.curves(KCOR)
    own = {
        "drift": _drift(kcor, plan),
        "ratio_at_true_theta": _ratio_at_true_theta(fitted, scenario),
        **(_comparators(fitted) if plan.settings.comparators else {}),
    }
    return Trial(_rows(_summary(found), plan, truth, own), plan, kcor, truth[1])


def _summary(found: Answer) -> dict[str, Any]:
    """The columns of a run's summary that a trial keeps."""
    fitted, plan, sides = found.fitted, found.fitted.plan, found.fitted.cohorts.sides
    ratio, kcor = np.exp(fitted.log_reported())
    statuses, (*ranges, reason) = pl.Series(fitted.statuses), found.robust
    reasons = pl.Series(REASONS, dtype=pl.String).gather(reason)
    columns: dict[str, Any] = {
        "t": np.full(len(kcor), plan.report, np.int64),
        "kcor": kcor,
        "ratio": ratio,
        "raw_ratio": np.exp(uncorrected_ratio(fitted.refit(plan.without_wave_correction()))),
        "verdict": found.findings.verdicts,
        "uncorrected": ~fitted.applied[sides].all(axis=0),
        "dispersion": fitted.dispersion,
        **found.limits,
        **dict(zip(RANGE_COLUMNS, [*ranges, reasons], strict=True)),
    }
    for name, side in zip(_ARMS, sides, strict=True):
        columns |= {f"theta_{name}": fitted.theta[side], f"status_{name}": statuses.gather(side)}
    selection = fading_selection(fitted)
    return columns | (selection.reading() if selection else {})


def _rows(summary: dict[str, Any], plan: Plan, truth: Floats, own: dict[str, Any]) -> pl.DataFrame:
    """`truth` is [ratio|kcor, t], and `own` are the columns that only a trial has."""
    true_ratio, true_kcor = truth[:, [plan.report]].repeat(len(summary["kcor"]), axis=1)
    selection = SELECTION if plan.settings.selection else []
    columns = {
        **{name: summary[name] for name in _ESTIMATES},
        **{f"{x}_{arm}": summary[f"{x}_{side}"] for x in _FITS for side, arm in _ARMS.items()},
        "true_kcor": true_kcor,
        "true_ratio": true_ratio,
        **own,
        **{name: summary[name] for name in ("dispersion", *WIDE, *selection, *RANGE_COLUMNS)},
    }
    rows = pl.DataFrame(columns, nan_to_null=True)
    if selection:
        depends = depends_on_selection().alias("depends_on_selection")
        rows.insert_column(rows.width - len(RANGE_COLUMNS), rows.select(depends).to_series())
    return rows


def _drift(kcor: Floats, plan: Plan) -> Floats:
    """The least-squares slope of log kcor, a year, over the quiet weeks after the anchor."""
    weeks = plan.quiet[plan.quiet >= plan.anchor.stop]
    if len(weeks) < 2:
        return np.full(len(kcor), np.nan)
    years = (weeks - weeks.mean()) / WEEKS_A_YEAR
    slopes = (np.log(kcor[:, weeks]) * years).sum(axis=1) / (years**2).sum()
    return np.where(np.isfinite(slopes), slopes, np.nan)


def _ratio_at_true_theta(fitted: Estimate, scenario: Scenario) -> Floats:
    observed = fitted.by_cohort(fitted.lanes.cumulative[:, [fitted.plan.report]])
    thetas = np.tile([float(arm.frailty.theta) for arm in scenario.arms], len(observed) // 2)
    control, treated = neutralized(observed, thetas).reshape(-1, 2).T
    ratio = treated / control
    return np.where(np.isfinite(ratio), ratio, np.nan)


def _comparators(fitted: Estimate) -> dict[str, pl.Series]:
    """Each comparator's estimate and p-value as columns. Piecewise Cox gives its two ends."""
    weekly = (fitted.cohorts.counts.at_risk, fitted.cohorts.counts.deaths, fitted.neutralized)
    treated, control = (Side(*(each[level::2] for each in weekly)) for level in (1, 0))
    found = compare(treated, control, skip=fitted.plan.skip)
    first, last = pl.col("first_t") == pl.min("first_t"), pl.col("last_t") == pl.max("last_t")
    chosen = {
        "cox": found.filter(comparator="cox"),
        "frailty_cox": found.filter(comparator="frailty-cox"),
        "cox_first": found.filter(first, comparator="piecewise-cox"),
        "cox_last": found.filter(last, comparator="piecewise-cox"),
        "rmst": found.filter(comparator="rmst"),
    }
    columns: dict[str, pl.Series] = {}
    for name, rows in chosen.items():
        columns |= {name: rows["estimate"], f"{name}_p": rows["p_value"]}
    columns["rmst_neutralized"] = found.filter(comparator="rmst-neutralized")["estimate"]
    return columns


# How well θ is recovered, over a grid of mortality and true θ.

MORTALITIES = np.arange(1, 21) / 100
THETAS = np.arange(1.0, 21.0)


def recover_theta(scenario: Scenario, settings: Settings, seed: list[int]) -> pl.DataFrame:
    """One cohort like the scenario's control arm for each yearly mortality and θ, and its fit."""
    arm = scenario.arms[0]
    scale = -np.log1p(-MORTALITIES)[:, None] / WEEKS_A_YEAR / arm.k
    loads = {power: scale * load for power, load in cumulative_loads(scenario, 0).items()}
    laws = (replace(arm.frailty, variance=theta) for theta in THETAS)
    log_survival = np.concatenate([law.log_survival(loads) for law in laws])
    if scenario.noise:
        people, risks = np.full(len(log_survival), arm.people), -np.expm1(np.diff(log_survival))
        alive = draw_alive(people, risks, scenario.overdispersion, np.random.default_rng(seed))
    else:
        alive = arm.people * np.exp(log_survival)
    # Each cohort is fitted alone, so any two can stand in for the arms of a data set.
    table = table_of(alive.reshape(-1, 2, scenario.weeks + 1), scenario.enroll)
    cohorts = gather(table.enrollments[0], settings, derive=False)
    fits = fit_cohorts(cohorts, _plan(table, settings, settings.seed))
    thetas = THETAS.repeat(len(MORTALITIES))
    return pl.DataFrame(
        {
            "mortality": np.tile(MORTALITIES, len(THETAS)),
            "true_theta": thetas,
            "theta": fits.theta,
            "error": fits.theta / thetas - 1,
            "status": fits.statuses,
            "uncorrected": fits.code > status.FIRST_WINDOW,
        }
    )
