"""A trial: many data sets of one scenario, each analysed and set beside the truth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels import status

from ..analysis.comparators import Side, compare
from ..analysis.quick_summary import QuickSummary, analyze_each, analyze_each_under
from ..analysis.tables import pooled_summary
from ..cohorts.table import CohortTable, Floats
from ..core.errors import KcorError
from ..core.weeks import WEEKS_A_YEAR
from ..engine.cohorts import gather
from ..engine.fit import neutralized
from ..engine.plan import Plan, make_plan, require_quiet_weeks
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


@dataclass(frozen=True, eq=False)
class Trial:
    """`rows` has one row for each data set; the curves are [data set, t] and [t]."""

    rows: pl.DataFrame
    plan: Plan
    kcor: Floats
    true_kcor: Floats


def run_trial(scenario: Scenario, settings: Settings, data_sets: int, seed: list[int]) -> Trial:
    return next(run_trials(scenario, [settings], data_sets, seed))


def run_trials(
    scenario: Scenario, variants: Iterable[Settings], data_sets: int, seed: list[int]
) -> Iterator[Trial]:
    """Analyse the same data sets with each of the settings. The seed and scenario fix them."""
    table = draw_table(scenario, data_sets, [*seed, 0])
    (resampling,) = _resampling_seeds(seed, 1)
    seeded = [settings.replace(seed=resampling, jobs=1) for settings in variants]
    for analysed in analyze_each_under(table, seeded):
        yield _trial(table, scenario, analysed)


def trial_rows(
    scenario: Scenario, settings: Settings, data_sets: int, seed: list[int]
) -> pl.DataFrame:
    """A row for each data set. Where the scenario has strata, it is that of `pooled`."""
    if not scenario.strata:
        return run_trial(scenario, settings, data_sets, seed).rows
    if settings.comparators:
        raise KcorError("`pooled` has no comparators. Drop `comparators`, or `strata`.")
    settings = settings.replace(anchor_search=bool(settings.anchor_search))  # only if asked for
    tables, pooled = draw_tables(scenario, data_sets, [*seed, 0]), []
    for table, resampling in zip(tables, _resampling_seeds(seed, data_sets), strict=True):
        (enrollment,) = table.enrollments
        plan = make_plan(settings.replace(seed=resampling, jobs=1), enrollment)
        require_quiet_weeks([plan])
        pooled.append(pooled_summary(gather(enrollment, settings), plan))
    summary = pl.concat(pooled).cast({pl.Categorical: pl.String})
    unknown = np.full(data_sets, np.nan)
    own = {"drift": unknown, "ratio_at_true_theta": unknown}
    return _rows(summary, plan, _pooled_truth(scenario, plan), own)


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


def _trial(table: CohortTable, scenario: Scenario, analysed: QuickSummary) -> Trial:
    plan, settings = analysed.plan, analysed.plan.settings
    truth = np.array(true_curves(scenario, plan.skip, plan.anchor))
    own = {
        "drift": _drift(analysed.kcor, plan),
        "ratio_at_true_theta": _ratio_at_true_theta(analysed, scenario),
        **(_comparators(table, analysed) if settings.comparators else {}),
    }
    return Trial(_rows(analysed.summary, plan, truth, own), plan, analysed.kcor, truth[1])


def _rows(summary: pl.DataFrame, plan: Plan, truth: Floats, own: dict[str, Any]) -> pl.DataFrame:
    """`truth` is [ratio|kcor, t], and `own` are the columns that only a trial has."""
    true_ratio, true_kcor = truth
    selection = [*SELECTION, "depends_on_selection"] if plan.settings.selection else []
    columns = {
        **{name: summary[name] for name in _ESTIMATES},
        **{
            f"{name}_{arm}": summary[f"{name}_{side}"]
            for name in ("theta", "status")
            for side, arm in _ARMS.items()
        },
        "true_kcor": np.full(len(summary), true_kcor[plan.report]),
        "true_ratio": np.full(len(summary), true_ratio[plan.report]),
        **own,
        **{name: summary[name] for name in ("dispersion", *WIDE, *selection, *RANGE_COLUMNS)},
    }
    return pl.DataFrame(columns).fill_nan(None)


def _drift(kcor: Floats, plan: Plan) -> Floats:
    """The least-squares slope of log kcor, a year, over the quiet weeks after the anchor."""
    weeks = plan.quiet[plan.quiet >= plan.anchor.stop]
    if len(weeks) < 2:
        return np.full(len(kcor), np.nan)
    years = (weeks - weeks.mean()) / WEEKS_A_YEAR
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = (np.log(kcor[:, weeks]) * years).sum(axis=1) / (years**2).sum()
    return np.where(np.isfinite(slopes), slopes, np.nan)


def _ratio_at_true_theta(analysed: QuickSummary, scenario: Scenario) -> Floats:
    observed = analysed.cohorts.cumulative[:, [analysed.plan.report]]
    thetas = np.tile([float(arm.frailty.theta) for arm in scenario.arms], len(observed) // 2)
    with np.errstate(all="ignore"):
        control, treated = neutralized(observed, thetas).reshape(-1, 2).T
        ratio = treated / control
    return np.where(np.isfinite(ratio), ratio, np.nan)


def _comparators(table: CohortTable, analysed: QuickSummary) -> dict[str, pl.Series]:
    """Each comparator's estimate and p-value as columns. Piecewise Cox gives its two ends."""
    counts, weeks = table.enrollments[0].counts, analysed.plan.weeks
    assert counts is not None
    inverted = analysed.cohorts.neutralized.reshape(-1, 2, weeks)
    treated, control = (
        Side(counts.at_risk[:, level, :weeks], counts.deaths[:, level, :weeks], inverted[:, level])
        for level in (1, 0)
    )
    found = compare(treated, control, skip=analysed.plan.skip)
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
    fits = analyze_each(table, settings.replace(replicates=0, diagnostics=False, jobs=1)).cohorts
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
