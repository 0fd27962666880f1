"""What an analysis gives: tidy tables, and the record of how they were made."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import polars as pl

from .folder import read_folder, write_folder
from .settings import Settings
from .storage import staged_folder


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """Named tables and their record, which can be saved as a folder and loaded again."""

    _tables: Mapping[str, pl.DataFrame]
    _record: Mapping[str, Any]

    @property
    def run(self) -> dict[str, Any]:
        """The content of run.json."""
        return json.loads(json.dumps(self._record))

    @property
    def settings(self) -> Settings:
        return Settings(**self._record["settings"])

    def _table(self, name: str) -> pl.DataFrame:
        return self._tables[name].cast({pl.Categorical: pl.String})


class Result(Tables):
    """The outcome of `analyze`. docs/outputs.md describes each table's columns."""

    @property
    def summary(self) -> pl.DataFrame:
        """Each contrast in the reporting week, with its verdict."""
        return self._table("summary")

    @property
    def curves(self) -> pl.DataFrame:
        """kcor and the unanchored ratio in every week, with their intervals."""
        return self._table("curves")

    @property
    def fits(self) -> pl.DataFrame:
        """Each cohort's k, θ and status."""
        return self._table("fits")

    @property
    def hazards(self) -> pl.DataFrame:
        """Each cohort's counts and hazards in every week."""
        return self._table("hazards")

    @property
    def diagnostics(self) -> pl.DataFrame:
        """Every check of every cohort and contrast."""
        return self._table("diagnostics")

    @property
    def offsets(self) -> pl.DataFrame:
        """The delta iteration's offset for each later quiet window."""
        return self._table("offsets")

    @property
    def convergence(self) -> pl.DataFrame:
        """θ at the start of the delta iteration's first passes."""
        return self._table("convergence")

    @property
    def comparators(self) -> pl.DataFrame | None:
        """Cox and RMST beside KCOR, if the settings asked for them."""
        return self._table("comparators") if "comparators" in self._tables else None

    @property
    def quality_flag(self) -> dict[str | None, list[dict[str, str]]]:
        """The flagged enrollments, each with its old level-0 cohorts that did not fit."""
        flagged = (each for each in self.run["enrollments"] if each["quality_flag"])
        return {each["enrollment"]: each["quality_flag_detail"] for each in flagged}

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables and run.json, whole or not at all."""
        with staged_folder(Path(folder)) as scratch:
            write_folder(scratch, self._tables, self._record)

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Read a folder that `save` or `kcor run` wrote."""
        return cls(*read_folder(Path(folder)))
