"""What an analysis gives: tidy tables, and the record of how they were made."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import polars as pl

from ..settings import Settings
from ..settings.model import from_record
from .folder import (
    migrated_companion,
    migrated_record,
    migrated_run,
    read_folder,
    read_run,
    write_folder,
)
from .saving import OUTPUTS, RUN, Output, saving

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class StoredTables:
    """Named tables and their record, which can be saved as a folder and loaded again."""

    _tables: Mapping[str, pl.DataFrame]
    _record: Mapping[str, Any]
    # What a loaded folder held before its migration. Saving writes that again.
    _stored: tuple[Mapping[str, pl.DataFrame], Mapping[str, Any]] | None = None

    @property
    def run(self) -> dict[str, Any]:
        """The content of run.json."""
        return json.loads(json.dumps(self._record))

    @property
    def settings(self) -> Settings:
        """The settings that were applied."""
        return from_record(self._record)

    def _table(self, name: str) -> pl.DataFrame:
        return self._tables[name].cast({pl.Categorical: pl.String})


class NamedTables(StoredTables):
    """Tables whose files start with `_NAME`, so that they can share a folder with a run's."""

    _NAME: ClassVar[str]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables and their record. If anything fails, nothing is changed."""
        with saving(Path(folder), output_of(self), _inputs(self)) as staged:
            write_tables(self, staged.path)

    def __repr__(self) -> str:
        from ..report.study import printed

        return printed(self._NAME, self)

    def _repr_html_(self) -> str:
        from ..report.study import notebook_html

        return notebook_html(self._NAME, self)


class Result(StoredTables):
    """The outcome of `analyze`: polars frames, whose columns docs/outputs.md describes.

    Example:
        >>> row = result.estimates.row(0, named=True)
        >>> row["robust_lower"] < 1 < row["robust_upper"]
        True
    """

    @property
    def estimates(self) -> pl.DataFrame:
        """What is to be quoted of each contrast. It holds no counts, so it can be shared."""
        return self._table("estimates")

    @property
    def summary(self) -> pl.DataFrame:
        """Each contrast in the reporting week, with its verdict."""
        return self._table("summary")

    @property
    def curves(self) -> pl.DataFrame:
        """kcor and the unanchored ratio in every week, with their confidence intervals."""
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
    def selection(self) -> pl.DataFrame | None:
        """The points that the search for fading selection tried, if it ran."""
        return self._table("selection") if "selection" in self._tables else None

    @property
    def causes(self) -> pl.DataFrame | None:
        """Each contrast by cause of death, if the settings asked for it."""
        return self._table("causes") if "causes" in self._tables else None

    @property
    def subgroups(self) -> pl.DataFrame | None:
        """The pooled contrasts within each value of a further column, if strata have any."""
        return self._table("subgroups") if "subgroups" in self._tables else None

    @property
    def baseline(self) -> pl.DataFrame | None:
        """Each cohort's people by birth band and by each further column, if there are strata."""
        return self._table("baseline") if "baseline" in self._tables else None

    @property
    def quality_flag(self) -> dict[str | None, list[dict[str, str]]]:
        """The flagged enrollments, each with the elderly reference cohorts whose fit failed."""
        flagged = (each for each in self.run["enrollments"] if each["quality_flag"])
        return {each["enrollment"]: each["quality_flag_detail"] for each in flagged}

    def save(
        self,
        folder: str | PathLike[str],
        *,
        report: bool = False,
        xlsx: bool = False,
        figures: str | None = None,
        jobs: int | None = None,
    ) -> None:
        """Write the tables and run.json. If anything fails, the folder is left unchanged.

        Args:
            folder: The folder to write to. Files of a different result are replaced or removed.
                Files of this result, such as an earlier report, are kept.
            report: Add report.html.
            xlsx: Add results.xlsx.
            figures: "png", "svg" or "pdf", to add a folder of figures.
            jobs: The maximum number of processes for drawing.

        Example:
            >>> result.save("north", report=True)
        """

        def still_current(name: str) -> bool:
            return is_saved_again and not (figures and name.startswith("figures/"))

        with saving(Path(folder), RUN, _inputs(self), still_current) as staged:
            write_tables(self, staged.path)
            is_saved_again = staged.changes_nothing()
            if report or xlsx or figures is not None:
                from ..report import write_extras

                write_extras(
                    self,
                    staged.path,
                    folder=staged.folder,
                    page=report,
                    xlsx=xlsx,
                    figures=figures,
                    jobs=jobs,
                )

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Read a result back, from this release or an earlier one.

        Args:
            folder: A folder that `save` or `kcor run` wrote.

        Example:
            >>> result.save("north")
            >>> kcor.Result.load("north").curves.equals(result.curves)
            True
        """
        stored = read_run(Path(folder))
        return cls(*migrated_run(*stored), stored)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "kcor",
        enrollment: str | None = None,
        stratum: str | None = None,
        pair: str | Sequence[str | int] | None = None,
        cohort: str | int | None = None,
        color: Any = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw one of the report's panels, and return the axes.

        Args:
            ax: matplotlib axes. Default: new ones.
            kind: kcor, weekly, forest, selection, fading, hazards, cumulative, residuals, theta,
                steps, offsets, convergence, causes, subgroups, flow or risks.
            enrollment: Like "2021-24". Default: the first.
            stratum: Default: `pooled`, or else `all`.
            pair: Like "2:0". Default: the first.
            cohort: The level, for theta. Default: the first.
            color: For kcor and weekly: the curve's colour. Several results can share one `ax`.
            label: For kcor and weekly: the curve's name in the legend.

        Example:
            >>> result.plot(kind="hazards").figure.savefig("hazards.png")
        """
        from ..report.run.plot import plot

        return plot(self, ax, kind, enrollment, stratum, pair, cohort, color, label)

    def __repr__(self) -> str:
        counts = sorted(self.summary["verdict"].value_counts().rows())
        verdicts = ", ".join(f"{count:,} {verdict}" for verdict, count in counts)
        return f"<Result of {self._record['settings']['method']}; contrasts: {verdicts}>"

    def __str__(self) -> str:
        from ..report.run.page import printed

        return printed(self)

    def _repr_html_(self) -> str:
        from ..report.run.page import notebook_html

        return notebook_html(self)


def tables_of(result: StoredTables) -> Mapping[str, pl.DataFrame]:
    """Every table by name, for the package's own use. Labels may be Categorical, to save memory."""
    return result._tables


def table_of(result: StoredTables, name: str) -> pl.DataFrame:
    """One table, with its labels as text."""
    return result._table(name)


def output_of(result: StoredTables) -> Output:
    return OUTPUTS[result._NAME] if isinstance(result, NamedTables) else RUN


def write_tables(result: StoredTables, scratch: Path) -> None:
    """Write the tables and the record into the scratch folder that `saving` provides."""
    prefix = f"{result._NAME}_" if isinstance(result, NamedTables) else ""
    tables, record = result._stored or (result._tables, result._record)
    files = {prefix + name: table for name, table in tables.items()}
    write_folder(scratch, files, record, output_of(result).record)


def load_beside(folder: Path, command: str) -> StoredTables | None:
    """What a step of the study saved in the folder, or None."""
    name = OUTPUTS[command].record
    if not (folder / name).exists():
        return None
    files, record = read_folder(folder, name)
    tables = {name.removeprefix(f"{command}_"): table for name, table in files.items()}
    return StoredTables(migrated_companion(tables), migrated_record(record))


def _inputs(result: StoredTables) -> list[str]:
    return [*result._record["inputs"], *result._record["settings"]["join"]]
