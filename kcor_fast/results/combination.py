"""Several registries' results, and their combination. docs/registries.md describes the tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ..cohorts.table import Floats

EVERY, ONLY_IDENTIFIED, IF_SELECTION_FADES = SCOPES = ("every", "identified", "selection")


@dataclass(frozen=True, eq=False)
class Details:
    """What a whole result tells beyond its estimates.

    `deaths` has weekly series: the first week, the deaths, and a digest of each block of weeks.
    They and the `digest` of all counts serve to recognise a registry that is given twice.
    """

    run: dict[str, Any]
    curves: pl.DataFrame
    weekly_totals: pl.DataFrame
    deaths: Sequence[tuple[int, Floats, list[bytes]]]
    digest: bytes


@dataclass(frozen=True, eq=False)
class Registry:
    """`path` is its folder or file, if it has one. A file of estimates gives no `details`."""

    name: str
    path: Path | None
    estimates: pl.DataFrame
    details: Details | None = None

    @property
    def source(self) -> str:
        return str(self.path or self.name)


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
    level_names: Mapping[str, str]
    warnings: Sequence[str]
    notes: Sequence[str]
    failed: Mapping[str, str]

    @property
    def method(self) -> str:
        return self.registries[0].estimates["method"][0]
