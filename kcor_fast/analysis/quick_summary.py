"""Results in the reporting week alone, for the many runs of a simulation or a sensitivity grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ..cohorts.table import CohortTable
from ..engine.cohorts import Cohorts, gather
from ..engine.fit import Estimate
from ..engine.intervals import intervals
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

    @cached_property
    def kcor(self) -> Floats:
        return self.cohorts.curves(KCOR)

    @cached_property
    def ratio(self) -> Floats:
        return self.cohorts.curves(RATIO)

    @np.errstate(all="ignore")
    def band(self) -> Floats:
        """[LOWER|UPPER, contrast, t]. It takes a bootstrap of every week."""
        plan, skip = self.plan, self.plan.skip
        found = intervals(self.cohorts.cohorts, plan, plan.accumulated)
        own = found.of(slice(len(self.kcor)))
        limits = own.columns(self.ratio[:, skip:], self.kcor[:, skip:], self.cohorts.dispersion)
        band = np.array([limits["band_lower"], limits["band_upper"]])
        return np.pad(band, ((0, 0), (0, 0), (skip, 0)), constant_values=np.nan)


def analyze_each(table: CohortTable, settings: Settings) -> QuickSummary:
    """Every stratum of a one-enrollment table as a data set of its own: no `all`, no `pooled`."""
    (enrollment,) = table.enrollments
    plan = make_plan(settings.replace(anchor_search=bool(settings.anchor_search)), enrollment)
    require_quiet_weeks([plan])
    cohorts = gather(enrollment, settings, derive=False)
    return summarize(cohorts, plan.for_data_sets(cohorts.counts), with_range=True)


def summarize(cohorts: Cohorts, plan: Plan, with_range: bool = False) -> QuickSummary:
    analysis = analyze_cohorts(cohorts, plan, summary_only=True, with_range=with_range)
    (piece,) = analysis.pieces
    summary = summary_table(analysis).cast({pl.Categorical: pl.String})
    return QuickSummary(summary, piece.estimate, piece.findings)
