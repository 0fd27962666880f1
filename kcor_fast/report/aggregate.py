"""The report of `aggregate`: the totals that were written, or what merging weeks has changed."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from ..cohorts.table import CohortTable
from ..core.errors import KcorError
from ..inputs.export import MergedExport
from ..results.columns import PAIR, STRATUM_PAIR
from ..settings import Settings
from ..settings.values import AUTO
from .document import Block, Bullets, Document, Paragraph, Row, Section, Table


def totals_document(table: CohortTable) -> Document:
    return Document("KCOR counts", "", [Section("Totals", _totals(table))])


def _totals(table: CohortTable) -> Iterator[Block]:
    """Each enrollment's levels that have members, summed over strata."""
    header, rows = ["enrollment", "level", "people", "deaths"], []
    if table.enrollments[0].later_dosed is not None:
        header.append("took a later dose")
    for each in table.enrollments:
        for index, level in enumerate(each.levels):
            if each.counts and (people := each.counts.at_risk[:, index, 0].sum()):
                cells = [f"{people:,.0f}", f"{each.counts.deaths[:, index].sum():,.0f}"]
                if each.later_dosed is not None:
                    cells.append(f"{each.later_dosed[:, index].sum() / people:.1%}")
                rows.append(Row([each.label or "undated", level, *cells]))
    yield Table(header, rows, range(2, len(header)))
    for each in table.enrollments:
        where = f"Enrollment {each.label}: " if table.enrollments[1:] else ""
        for name, account in each.accounts.items():
            if lost := "; ".join(f"{n:,.0f} {why}" for why, n in account.unexpected.items()):
                yield Paragraph(f"{where}{name.capitalize()} left out: {lost}.")


def merged_document(written: MergedExport, least: int, settings: Settings) -> Document:
    return Document("KCOR counts", "", [Section("Merged", _merged(written, least, settings))])


def _merged(written: MergedExport, least: int, settings: Settings) -> Iterator[Block]:
    if written.left_out:
        yield Paragraph(
            f"Left out, because they have fewer than {least} people, deaths or survivors:"
        )
        yield Bullets(written.left_out)
    try:
        rows = moves(written.exact, written.merged, settings).rows()
    except KcorError as error:
        yield Paragraph(f"Warning: the change in the results cannot be shown. {error}")
        return
    cells = [
        Row([stratum, f"{numerator}:{denominator}", f"{kcor:.3f}", _change_text(move)])
        for stratum, numerator, denominator, kcor, move in rows
        if kcor is not None
    ]
    yield Table(["stratum", "pair", "KCOR from the file", "changed by"], cells, (2, 3))
    if len(cells) < len(rows):
        yield Paragraph("The other contrasts have no value in the file.", "muted")


def _change_text(move: float | None) -> str:
    """A large change is not given exactly: it could reveal a small count."""
    if move is None:
        return "had no value"
    return f"{move:+z.1%}" if abs(move) <= 0.1 else "over 10%"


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
    # Without --min-count, `aggregate` is spared the import of the engine.
    from ..analysis.run import plan_enrollments
    from ..analysis.tables import quick_summary

    ((_, cohorts, plan),), _ = plan_enrollments(table, settings)
    summary = quick_summary(cohorts, plan)
    return summary.select(*STRATUM_PAIR, pl.col("kcor").fill_nan(None)), plan.settings
