"""Several registries' results, combined. docs/registries.md describes the tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

EVERY, ONLY_IDENTIFIED, SELECTION = SCOPES = ("every", "identified", "selection")


@dataclass(frozen=True, eq=False)
class Registry:
    """The parts of one result folder that a combination needs.

    The confidence intervals in `summary` are widened by the pair's dispersion, in every format.
    """

    name: str
    folder: Path
    run: dict[str, Any]
    summary: pl.DataFrame
    curves: pl.DataFrame
    weekly_totals: pl.DataFrame


@dataclass(frozen=True, eq=False)
class Combination:
    """The meta-analysis of several registries.

    `readings` has each registry's estimate and weight for each row of `combined`, or the reason why
    it was left out. `failed` gives the kind of error for each registry of a batch that has no
    result. It may be shared, so it holds no path and no value from the input.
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
