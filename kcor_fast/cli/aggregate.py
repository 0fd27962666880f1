"""`kcor aggregate`."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import KcorError
from ..settings import Settings
from .options import Inputs, with_settings
from .terminal import say, show, show_rows, show_warnings

if TYPE_CHECKING:
    from ..cohorts.table import Provenance


class Layout(StrEnum):
    COUNTS = "counts"
    OUTCOMES = "outcomes"
    HAZARDS = "hazards"


@with_settings
def aggregate(
    inputs: Inputs,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file.")],
    settings: Settings,
    layout: Annotated[
        Layout,
        typer.Option(
            metavar="counts|outcomes|hazards",
            help="A KCOR_CMR table, an outcome summary or a hazard summary.",
        ),
    ] = Layout.COUNTS,
    min_count: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="With --layout outcomes: merge weeks until no count is from 1 to N - 1.",
        ),
    ] = None,
) -> None:
    """Write a registry's weekly cohort counts, which `kcor run` reads back.

    \b
    Examples:
      kcor aggregate people.csv --preset czech --out counts.xlsx
      kcor aggregate 'in/*.csv' --enroll 2021-24 --layout outcomes --out sum.csv
      kcor aggregate people.csv --preset czech --enroll 2021-24 \\
        --layout outcomes --min-count 10 --out shared.csv
      kcor aggregate city.csv --enroll 2021-44 --by age --out counts.csv \\
        --column death=died --column dose1=first --column dose2=second
    """
    from ..cohorts.table import one_sided_exclusions
    from ..inputs.export import aggregate_to_file, aggregate_with_min_count
    from ..report.aggregate import merged_document, totals_document

    if min_count is None:
        table = aggregate_to_file(inputs, out, layout.value, settings)
        show_rows(table.provenance)
        show_warnings(one_sided_exclusions(table.enrollments))
        show(totals_document(table))
    elif layout is Layout.OUTCOMES:
        written = aggregate_with_min_count(inputs, out, min_count, settings)
        _show_without_counts(written.exact.provenance)
        show(merged_document(written, min_count, settings))
    else:
        raise KcorError("Only an outcome summary can merge weeks. Add --layout outcomes.")
    print(f"Wrote {out}")
    is_converted = settings.time_unit not in (None, "week") and "time" not in dict(settings.columns)
    if is_converted and layout is not Layout.COUNTS:
        print("Its t counts weeks: read it without --time-unit.")


def _show_without_counts(provenance: "Provenance") -> None:
    """Print only the messages without numbers, since numbers could reveal small counts."""
    harmless = "|".join([*map(re.escape, provenance.inputs), r"\b\d{4}-\d\d\b"])

    def has_no_count(message: str) -> bool:
        return not re.search(r"\d", re.sub(harmless, "", message))

    for note in filter(has_no_count, provenance.notes):
        print(note)
    print("The numbers of rows could reveal small counts. Run without --min-count to see them.")
    for warning in filter(has_no_count, provenance.warnings):
        say(f"Warning: {warning}")
    if not all(map(has_no_count, provenance.warnings)):
        say("Warning: some warnings hold counts. Run without --min-count to see them.")
