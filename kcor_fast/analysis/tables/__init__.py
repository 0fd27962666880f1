"""The output tables of an analysis. They only lay out its results."""

import numpy as np
import polars as pl

from ..cohorts import Cohorts
from ..contrasts import Contrasts, Piece
from ..plan import Plan
from ..risks import with_risks
from ..sparse_strata import sparse_groups
from ..steps import Analysis, analyze_cohorts, analyze_groups
from .cohort_tables import cohort_tables
from .contrast_tables import comparators_table, curves_table, selection_table, summary_table
from .diagnostics import diagnostics_table

Tables = dict[str, pl.DataFrame]

# The quick way to a summary takes all strata at once, which needs memory.
_QUICK_COHORT_WEEKS = 1_000_000


@np.errstate(all="ignore")
def output_tables(analysis: Analysis) -> Tables:
    """Each table by the name of its file."""
    # The curves come first, because they need the most memory while they are made.
    curves = curves_table(analysis)
    by_piece = [_of_piece(piece) for piece in analysis.pieces]
    joined = {name: pl.concat(each[name] for each in by_piece) for name in by_piece[0]}
    return {
        "curves": curves,
        "summary": with_risks(summary_table(analysis), joined["fits"], analysis.cohorts),
        "diagnostics": diagnostics_table(analysis, joined["fits"]),
        **joined,
    }


def summary_of(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    """The summary of an analysis whose other tables are not needed."""
    is_small = len(cohorts) * plan.weeks <= _QUICK_COHORT_WEEKS
    return summary_table(analyze_cohorts(cohorts, plan, summary_only=is_small))


def pooled_summary(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    """The pooled rows of that summary. Where all pairs have groups, the strata are not analysed."""
    groups = sparse_groups(cohorts, plan)
    if len(groups) < len(cohorts.pairs):
        return summary_of(cohorts, plan).tail(len(cohorts.pairs))
    pooled = [analyze_groups(each, plan, summary_only=True).pooled for each in groups]
    return summary_table(Analysis(cohorts, plan, plan.key_weeks, [], Contrasts.joined(pooled)))


def _of_piece(piece: Piece) -> Tables:
    estimate, selection = piece.estimate, piece.readings.selection
    tables = cohort_tables(estimate)
    if estimate.plan.settings.comparators:
        tables["comparators"] = comparators_table(estimate)
    if selection:
        tables["selection"] = selection_table(selection, estimate)
    return tables
