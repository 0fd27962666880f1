"""The variants and controls that do not apply to an input, and why."""

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

NO_COUNTS = "the input has hazards, but no counts"


class LeftOut(NamedTuple):
    """A variant or a control that does not apply to the input."""

    analysis: str
    variant: str | None
    reason: str


def left_out_table(items: Iterable[tuple[str | None, LeftOut]]) -> pl.DataFrame:
    """A table made from pairs of an enrollment's label and an item that was left out."""
    schema = dict.fromkeys(["enrollment", *LeftOut._fields], pl.String)
    return pl.DataFrame([(label, *item) for label, item in items], schema, orient="row")
