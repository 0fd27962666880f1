"""How far each result moves when weeks are merged to hide small counts."""

from dataclasses import replace

import polars as pl

from ..analysis.run import plan_enrollments
from ..analysis.tables import quick_summary
from ..cohorts.table import CohortTable
from ..core.errors import KcorError
from ..results.columns import PAIR, STRATUM_PAIR
from ..settings import Settings
from ..settings.values import AUTO


def moves(exact: CohortTable, merged: CohortTable, settings: Settings) -> pl.DataFrame:
    """Each contrast's `kcor` from the merged table, and its relative `move` from the exact one."""
    quick = settings.replace(
        quiet_windows=settings.quiet_windows or AUTO,
        **{"replicates": 0, "interval": "bootstrap", "diagnostics": False, "selection": False},
    )
    before, quick = _point_estimates(exact, quick)
    # The merged table was read with other settings, but holds what these ask for.
    merged = replace(merged, read_with=None, provenance=exact.provenance)
    try:
        after = _point_estimates(merged, quick.replace(pairs=_pairs_in_table(before, merged)))[0]
    except KcorError:
        after = before.clear()
    both = before.join(after, on=STRATUM_PAIR, how="left", suffix="_merged", maintain_order="left")
    move = pl.col("kcor_merged") / pl.col("kcor") - 1
    return both.select(*STRATUM_PAIR, kcor="kcor_merged", move=move.fill_nan(None))


def _pairs_in_table(results: pl.DataFrame, table: CohortTable) -> list[tuple[str, ...]]:
    pairs = results.select(PAIR).unique(maintain_order=True).rows()
    return [pair for pair in pairs if set(pair) <= set(table.enrollments[0].levels)]


def _point_estimates(table: CohortTable, settings: Settings) -> tuple[pl.DataFrame, Settings]:
    """Each contrast's kcor, and the settings applied, which hold any `auto` windows found."""
    ((_, cohorts, plan),), _ = plan_enrollments(table, settings)
    summary = quick_summary(cohorts, plan)
    return summary.select(*STRATUM_PAIR, pl.col("kcor").fill_nan(None)), plan.settings
