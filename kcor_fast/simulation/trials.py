"""A trial: many data sets of one scenario, each analysed and set beside the truth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..analysis.comparators import Side, compare
from ..analysis.engine import neutralized
from ..analysis.plan import Plan
from ..analysis.quick_summary import QuickSummary, analyze_each_under
from ..cohorts.table import CohortTable, Floats
from ..core.weeks import WEEKS_A_YEAR
from ..results.columns import SELECTION, WIDE
from ..settings import Settings
from .scenarios.draw import draw_table
from .scenarios.hazards import true_curves
from .scenarios.scenario import Scenario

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
    """The seed and the scenario alone fix the data, so that settings meet the same data sets."""
    table = draw_table(scenario, data_sets, [*seed, 0])
    resampling = int(np.random.SeedSequence([*seed, 1]).generate_state(1, np.uint64)[0])
    seeded = [settings.replace(seed=resampling, jobs=1) for settings in variants]
    for analysed in analyze_each_under(table, seeded):
        yield _trial(table, scenario, analysed)


def _trial(table: CohortTable, scenario: Scenario, analysed: QuickSummary) -> Trial:
    plan, settings = analysed.plan, analysed.plan.settings
    true_ratio, true_kcor = true_curves(scenario, plan.skip, plan.anchor)
    summary = analysed.summary
    selection = [*SELECTION, "depends_on_selection"] if settings.selection else []
    columns = {
        **{name: summary[name] for name in _ESTIMATES},
        **{
            f"{name}_{arm}": summary[f"{name}_{side}"]
            for name in ("theta", "status")
            for side, arm in _ARMS.items()
        },
        "true_kcor": np.full(len(summary), true_kcor[plan.report]),
        "true_ratio": np.full(len(summary), true_ratio[plan.report]),
        "drift": _drift(analysed.kcor, plan),
        "ratio_at_true_theta": _ratio_at_true_theta(analysed, scenario),
        **(_comparators(table, analysed) if settings.comparators else {}),
        **{name: summary[name] for name in ("dispersion", *WIDE, *selection)},
    }
    return Trial(pl.DataFrame(columns).fill_nan(None), plan, analysed.kcor, true_kcor)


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
