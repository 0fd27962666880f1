"""Several registries' results, combined. docs/registries.md describes the tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

EVERY, ONLY_IDENTIFIED, SELECTION = SCOPES = ("every", "identified", "selection")


@dataclass(frozen=True, eq=False)
class Registry:
    """What a combination keeps of one result folder.

    `summary` has the pair's wide interval, whatever the folder's format.
    """

    name: str
    folder: Path
    run: dict[str, Any]
    summary: pl.DataFrame
    curves: pl.DataFrame
    weekly_totals: pl.DataFrame


@dataclass(frozen=True, eq=False)
class Combination:
    """`readings` has each registry's part in each row of `combined`, or why it has none.

    `failed` gives the kind of fault for each registry of a batch that has no result. It is meant to
    be shared, so it holds no path and no cell.
    """

    registries: Sequence[Registry]
    combined: pl.DataFrame
    readings: pl.DataFrame
    confidence: float
    warnings: Sequence[str]
    failed: Mapping[str, str]

    @property
    def method(self) -> str:
        return self.registries[0].run["settings"]["method"]
