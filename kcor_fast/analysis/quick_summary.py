"""Results in the reporting week alone, for the many runs of a simulation or a sensitivity grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ..cohorts.table import CohortTable
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import Estimate
from ..engine.intervals import Intervals, intervals, reported_intervals
from ..engine.plan import Plan, make_plan, require_quiet_weeks
from ..engine.verdict import Findings
from ..settings import Settings
from .steps import analyze_cohorts
from .tables import summary_table


@dataclass(frozen=True, eq=False)
class QuickSummary:
    """`summary` has a row for each contrast, and `cohorts` holds the fits."""

    summary: pl.DataFrame
    cohorts: Estimate
    findings: Findings

    @property
    def plan(self) -> Plan:
        return self.cohorts.plan

    @property
    def kcor(self) -> Floats:
        """[contrast, t], NaN in the skipped weeks."""
        return self._curves[KCOR]

    @property
    def ratio(self) -> Floats:
        return self._curves[RATIO]

    @np.errstate(all="ignore")
    def band(self) -> Floats:
        """[LOWER|UPPER, contrast, t]. It takes a bootstrap of every week."""
        plan, skip = self.plan, self.plan.skip
        found = intervals(self.cohorts.cohorts, plan, plan.accumulated)
        own = found.of(slice(len(self.kcor)))
        limits = own.columns(self.ratio[:, skip:], self.kcor[:, skip:], self.cohorts.dispersion)
        band = np.array([limits["band_lower"], limits["band_upper"]])
        return np.pad(band, ((0, 0), (0, 0), (skip, 0)), constant_values=np.nan)

    @cached_property
    def _curves(self) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.cohorts.log_curves(np.arange(self.plan.weeks))).transpose(0, 2, 1)


def analyze_each(table: CohortTable, settings: Settings) -> QuickSummary:
    """Every stratum of a one-enrollment table as a data set of its own: no `all`, no `pooled`."""
    return next(analyze_each_under(table, [settings]))


def analyze_each_under(table: CohortTable, variants: Sequence[Settings]) -> Iterator[QuickSummary]:
    """`analyze_each` under settings that agree in the pairs and in the wave's cohort."""
    (enrollment,) = table.enrollments
    plans = [_for_data_sets(make_plan(settings, enrollment)) for settings in variants]
    for plan in plans:
        require_quiet_weeks([plan])
    cohorts = gather(enrollment, variants[0], derive=False)
    with np.errstate(all="ignore"):
        return map(partial(summarize, cohorts), plans, reported_intervals(cohorts, plans))


def _for_data_sets(plan: Plan) -> Plan:
    """The search for a wave costs ten times a data set's analysis, so it must be asked for."""
    search = plan.wave_search if plan.settings.anchor_search else None
    return replace(plan, wave_search=search and replace(search, each_stratum=True))


def summarize(cohorts: Cohorts, plan: Plan, limits: Intervals | None = None) -> QuickSummary:
    analysis = analyze_cohorts(
        cohorts, plan, summary_only=True, with_range=limits is not None, limits=limits
    )
    (piece,) = analysis.pieces
    summary = summary_table(analysis).cast({pl.Categorical: pl.String})
    return QuickSummary(summary, piece.estimate, piece.findings)
