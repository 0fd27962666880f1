"""Simulation studies: what one is, and running it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from ..results.table_files import write_csv
from ..runtime.workers import running
from ..settings.methods import LIKELIHOOD, METHODS
from .grid import digest
from .measures import released_first, summarize, summarize_recovery
from .scenarios import parse_scenario

if TYPE_CHECKING:
    from .trials import Trial


@dataclass(frozen=True)
class Case:
    """A scenario and the settings that analyse it. `drawn` gives its curves a panel."""

    name: str
    scenario: Mapping[str, Any]
    settings: Mapping[str, Any] = field(default_factory=dict)
    drawn: bool = True


class Published(NamedTuple):
    """A published value, and the column of our table that measures the same thing."""

    source: str
    case: str
    measure: str
    value: float


@dataclass(frozen=True)
class Study:
    """`shown` names the measures that the figure and the printed summary show.

    `comparators` adds Cox and RMST to the rows of `mle`, and `selection` the estimate if selection
    fades. A study that `recovers_theta` runs each case over a grid of mortality and θ instead of
    over data sets. `remark` is what a reader must know to read the results.
    """

    name: str
    title: str
    cases: Sequence[Case]
    published: Sequence[Published] = ()
    shown: Sequence[str] = ("bias", "spread", "wide_coverage", "not_identified")
    methods: Sequence[str] = tuple(METHODS)
    data_sets: int = 100
    replicates: int = 128
    report_week: int = 80
    comparators: bool = False
    selection: bool = False
    recovers_theta: bool = False
    remark: str = ""


# How tables and figures name the measures. Those in SHARES are shown as percentages.
TITLES = {
    "kcor": "KCOR",
    "true_kcor": "truth",
    "bias": "bias of log KCOR",
    "spread": "SD of log KCOR",
    "rmse": "RMSE of log KCOR",
    "wide_coverage": "coverage",
    "coverage": "coverage before widening",
    "wide_excludes_1": "interval excludes 1",
    "not_identified": "not identified",
    "robust_given": "range given",
    "robust_coverage": "range's coverage",
    "robust_power": "range's power",
    "power": "power",
    "power_identified": "and identified",
    "selection_kcor": "if selection fades",
    "selection_coverage": "its coverage",
    "theta_reset": "a θ was reset",
    "theta_treated": "fitted θ, treated arm",
    "drift": "drift a year",
    "raw_ratio": "observed ratio",
    "ratio_at_true_theta": "ratio at the true θ",
    "cox": "Cox HR",
    "frailty_cox": "frailty Cox HR",
    "cox_first": "Cox HR, early",
    "cox_last": "Cox HR, late",
    "rmst": "RMST difference",
    "rmst_neutralized": "same, neutralized",
    "worst_error": "worst error of θ",
    "median_error": "median error of θ",
}
_SHARE_WORDS = ("coverage", "excludes_1", "identified", "power", "given", "reset", "error")
SHARES = {x for x in TITLES if x.endswith(_SHARE_WORDS)} | {"drift"}
# The measures that estimate the true KCOR, and all that are drawn on a log axis.
OF_KCOR = {"kcor", "selection_kcor"}
RATIOS = OF_KCOR | {
    "raw_ratio", "ratio_at_true_theta", "cox", "frailty_cox", "cox_first", "cox_last",
}  # fmt: skip
# Measures that are the same whichever method runs.
ANY_METHOD = "any"
METHOD_FREE = RATIOS - {"kcor"} | {"rmst", "selection_coverage"}
_LABELS = ("case", "method")


@dataclass(frozen=True, eq=False)
class StudyResult:
    """`table` has a row for each case and method.

    `detail` has the curves by week, or for the recovery of θ every fit of its grid.
    """

    study: Study
    table: pl.DataFrame
    detail: pl.DataFrame

    @cached_property
    def published(self) -> pl.DataFrame:
        """Each published value beside ours, with a row for each method."""
        texts = dict.fromkeys(("source", "case", "measure", "method"), pl.String)
        numbers = dict.fromkeys(("published", "ours", "ours_se"), pl.Float64)
        rows = [
            (source, case, measure, method, value, ours, error)
            for source, case, measure, value in self.study.published
            for _, method, ours, error in self.measured(measure).filter(case=case).rows()
        ]
        return pl.DataFrame(rows, {**texts, **numbers}, orient="row")

    @property
    def extent(self) -> str:
        """How much was simulated, in words."""
        seed = self.table["seed"][0]
        if self.study.recovers_theta:
            return f"{self.table['fits'][0]} fits a case, seed {seed}"
        return (
            f"{self.table['data_sets'][0]:,} data sets a case, "
            f"{self.study.replicates} bootstrap replicates each, seed {seed}"
        )

    def save(self, folder: Path) -> None:
        write_csv(self.table, folder / f"{self.study.name}.csv")
        write_csv(self.detail, folder / f"{self.study.name}-detail.csv")
        if self.study.published:
            write_csv(self.published, folder / f"{self.study.name}-published.csv")

    def measured(self, measure: str) -> pl.DataFrame:
        """The columns case, method, value and error. `any` marks a value that all methods share."""
        name = f"{measure}_se"
        error = pl.col(name) if name in self.table.columns else pl.lit(None, pl.Float64)
        rows = self.table.select("case", "method", value=measure, error=error)
        if measure in METHOD_FREE:
            return rows.filter(method=LIKELIHOOD).with_columns(method=pl.lit(ANY_METHOD))
        return rows


class _Task(NamedTuple):
    study: Study
    case: Case
    data_sets: int
    seed: int

    @property
    def cost(self) -> int:
        return self.data_sets * self.study.replicates * parse_scenario(self.case.scenario).weeks


def run_studies(
    studies: Sequence[Study], *, seed: int, jobs: int | None, data_sets: int | None = None
) -> list[StudyResult]:
    """`data_sets` replaces each study's own number. The results do not depend on `jobs`."""
    tasks = [
        _Task(study, case, data_sets or study.data_sets, seed)
        for study in studies
        for case in study.cases
    ]
    # With the long tasks first, the workers end together.
    tasks.sort(key=lambda task: -task.cost)
    with running(_run_case, tasks, "Simulating", jobs) as outcomes:
        finished = {(tasks[i].study.name, tasks[i].case.name): each for i, each in outcomes}
    results = []
    for study in studies:
        own = [each for case in study.cases for each in finished[study.name, case.name]]
        rows, detail = (pl.concat(each, how="diagonal_relaxed") for each in zip(*own, strict=True))
        table = (summarize_recovery if study.recovers_theta else summarize)(rows, _LABELS)
        table = released_first(table.with_columns(seed=pl.lit(seed, pl.UInt64)))
        results.append(StudyResult(study, table, detail))
    return results


def _run_case(task: _Task) -> list[tuple[pl.DataFrame, pl.DataFrame]]:
    """For each method, the rows to be summarized and the detail. All analyse the same data sets."""
    from .trials import recover_theta, run_trials

    study, case = task.study, task.case
    scenario, seed = parse_scenario(case.scenario), [task.seed, int(digest(case.scenario), 16)]
    usual = {"report_week": study.report_week, "replicates": study.replicates, **case.settings}
    # Results that do not depend on the method are computed only once, with mle.
    once = {"comparators": study.comparators, "selection": study.selection}
    variants = [
        scenario.settings(**usual, method=method, **(once if method == LIKELIHOOD else {}))
        for method in study.methods
    ]
    if study.recovers_theta:
        tables = [(recover_theta(scenario, settings, seed),) * 2 for settings in variants]
    else:
        trials = run_trials(scenario, variants, task.data_sets, seed)
        tables = [(trial.rows, _curves(trial)) for trial in trials]
    return [
        (_labelled(rows, case, method), _labelled(detail, case, method))
        for method, (rows, detail) in zip(study.methods, tables, strict=True)
    ]


def _labelled(rows: pl.DataFrame, case: Case, method: str) -> pl.DataFrame:
    labels = map(pl.Series, _LABELS, ([case.name] * len(rows), [method] * len(rows)))
    return pl.DataFrame([*labels, *rows])


def _curves(trial: "Trial") -> pl.DataFrame:
    """By week: the truth, and the median and middle 95% of the data sets that have a value."""
    ordered = np.sort(trial.kcor, axis=0)  # NaN goes last
    last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
    t = np.arange(trial.plan.weeks)
    shares = {"median": 0.5, "low": 0.025, "high": 0.975}
    curves = {name: ordered[np.rint(share * last).astype(int), t] for name, share in shares.items()}
    columns = {
        "t": t,
        "quiet": np.isin(t, trial.plan.quiet),
        "true_kcor": trial.true_kcor,
        **curves,
    }
    return pl.DataFrame(columns, nan_to_null=True)[trial.plan.skip :]
