"""Printing how many of the input's rows were used or left out, and the warnings."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from .printing import packed, show_lines, wrapped
from .terminal import say

if TYPE_CHECKING:
    from ..cohorts.table import Provenance


def show_rows(provenance: "Provenance") -> None:
    """Print the rows read, used and left out, and the warnings about the data on standard error."""
    from ..report.text.rows import row_account

    counts = provenance.rows_read, provenance.rows_used, provenance.left_out
    show_lines(account_lines(row_account(provenance.format, *counts), provenance.notes))
    show_warnings(provenance.warnings)


def account_lines(account: Sequence[str], notes: Sequence[str]) -> list[str]:
    return [*packed(account, "; "), *packed(notes, " ")]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [line for warning in warnings for line in wrapped(f"Warning: {warning}", rest="  ")]


def show_warnings(warnings: Iterable[str]) -> None:
    for line in warning_lines(warnings):
        say(line)
