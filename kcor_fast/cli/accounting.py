"""Telling the user what became of the input's rows."""

from typing import TYPE_CHECKING

from .terminal import say

if TYPE_CHECKING:
    from ..cohorts.table import Provenance


def show_rows(provenance: "Provenance") -> None:
    """Print the rows read, used and left out, and the warnings about the data on standard error."""
    width = len(f"{provenance.rows_read:,}")
    print(f"{provenance.rows_read:,} rows read ({provenance.format})")
    print(f"{provenance.rows_used:>{width},} used")
    for reason, count in provenance.left_out.items():
        print(f"{count:>{width},} left out: {reason}")
    for note in provenance.notes:
        print(note)
    print(end="", flush=True)
    for warning in provenance.warnings:
        say(f"Warning: {warning}")
