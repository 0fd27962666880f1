"""The report of `aggregate`: the totals that were written, or what merging weeks has changed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..cohorts.table import CohortTable
from ..core.errors import KcorError
from ..settings import Settings
from .document import Block, Bullets, Document, Paragraph, Row, Section, Table

if TYPE_CHECKING:
    from ..inputs.export import MergedExport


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


def merged_document(written: "MergedExport", least: int, settings: Settings) -> Document:
    return Document("KCOR counts", "", [Section("Merged", _merged(written, least, settings))])


def _merged(written: "MergedExport", least: int, settings: Settings) -> Iterator[Block]:
    from ..robustness.merging import moves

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
