"""Many data sets analysed at once, as the strata of one table, with their fits and checks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kcor_fast.analysis.steps import analyze_cohorts
from kcor_fast.analysis.tables import summary_table
from kcor_fast.engine.cohorts import gather
from kcor_fast.engine.fit import Estimate
from kcor_fast.engine.intervals import intervals
from kcor_fast.engine.plan import make_plan, require_quiet_weeks
from kcor_fast.engine.verdict import Findings
from kcor_kernels.contrasts import KCOR, RATIO


@dataclass(frozen=True, eq=False)
class QuickSummary:
    """`summary` has a row for each contrast, and `cohorts` holds the fits."""

    summary: pl.DataFrame
    cohorts: Estimate
    findings: Findings

    @property
    def plan(self):
        return self.cohorts.plan

    @cached_property
    def kcor(self):
        return self.cohorts.curves(KCOR)

    @cached_property
    def ratio(self):
        return self.cohorts.curves(RATIO)

    @np.errstate(all="ignore")
    def band(self):
        """[LOWER|UPPER, contrast, t]. It takes a bootstrap of every week."""
        plan, skip = self.plan, self.plan.skip
        found = intervals(self.cohorts.cohorts, plan, plan.accumulated)
        own = found.of(slice(len(self.kcor)))
        limits = own.columns(self.ratio[:, skip:], self.kcor[:, skip:], self.cohorts.dispersion)
        band = np.array([limits["band_lower"], limits["band_upper"]])
        return np.pad(band, ((0, 0), (0, 0), (skip, 0)), constant_values=np.nan)


def analyze_each(table, settings):
    """Every stratum of a one-enrollment table as a data set of its own: no `all`, no `pooled`."""
    (enrollment,) = table.enrollments
    plan = make_plan(settings.replace(anchor_search=bool(settings.anchor_search)), enrollment)
    require_quiet_weeks([plan])
    cohorts = gather(enrollment, settings, derive=False)
    plan = plan.for_data_sets(cohorts.counts)
    analysis = analyze_cohorts(cohorts, plan, summary_only=True, with_range=True)
    (piece,) = analysis.pieces
    summary = summary_table(analysis).cast({pl.Categorical: pl.String})
    return QuickSummary(summary, piece.estimate, piece.findings)
