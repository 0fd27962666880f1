"""The report of `aggregate`: the totals that were written, or what merging weeks has changed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..core.errors import KcorError
from ..settings import Settings
from .document import Block, Bullets, Document, Paragraph, Row, Section, Table

if TYPE_CHECKING:
    from ..inputs.export.aggregation import LevelTotal, MergedExport


def totals_document(totals: "list[LevelTotal]") -> Document:
    header = ["enrollment", "level", "people", "deaths"]
    if totals and totals[0].later_dosed is not None:
        header.append("took a later dose")
    rows = []
    for enrollment, level, people, deaths, later_dosed in totals:
        share = [] if later_dosed is None else [f"{later_dosed / people:.1%}"]
        rows.append(
            Row([enrollment or "undated", level, f"{people:,.0f}", f"{deaths:,.0f}", *share])
        )
    return Document(
        "KCOR counts", "", [Section("Totals", [Table(header, rows, range(2, len(header)))])]
    )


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
