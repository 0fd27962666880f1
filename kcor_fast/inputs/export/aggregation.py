"""`kcor aggregate`: read a registry, and write its cohorts as CSV, Parquet or a workbook."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ...cohorts.bands import regroup
from ...cohorts.table import CohortTable
from ...core.errors import KcorError
from ...results.folder import write_csv, write_parquet
from ...results.saving import files_read, staged_file
from ...settings import Settings
from ..dispatch import read
from ..files.source_table import name_key
from ..files.sources import list_sources
from .layouts import LAYOUTS, merged_rows
from .min_count import merge_weeks


class MergedExport(NamedTuple):
    """The exact table, the table that the merged file gives, and the cohorts left out."""

    exact: CohortTable
    merged: CohortTable
    left_out: list[str]


def aggregate_to_file(source: Any, out: Path, layout: str, settings: Settings) -> CohortTable:
    """Write the registry in one of `LAYOUTS`, in bands of `settings.band`. Return the table."""
    with _aggregating(source, out, settings) as (table, scratch):
        _write(LAYOUTS[layout](table, settings), layout, scratch)
    return table


def aggregate_with_min_count(
    source: Any, out: Path, min_count: int, settings: Settings
) -> MergedExport:
    """Write an outcome summary in which no count lies between 1 and `min_count` - 1."""
    with _aggregating(source, out, settings) as (table, scratch):
        merged = merge_weeks(table, min_count, settings)
        rows = merged_rows(table, merged.rows, settings)
        _write(rows, "outcomes", scratch)
        as_written = Settings(
            by=table.group_names, band=settings.band, birth_years=settings.birth_years
        )
        return MergedExport(table, read(rows, as_written), merged.left_out)


@contextmanager
def _aggregating(source: Any, out: Path, settings: Settings) -> Iterator[tuple[CohortTable, Path]]:
    """The registry in its bands, and a scratch file that becomes `out`."""
    if out.suffix.lower() not in (".csv", ".parquet", ".xlsx"):
        raise KcorError(f"--out {out}: the name must end in .csv, .parquet or .xlsx.")
    inputs = files_read([each.content for each in list_sources(source)], settings)
    with staged_file(out, inputs) as scratch:
        yield regroup(read(source, settings), settings), scratch


def _write(rows: pl.DataFrame, layout: str, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        sheets = _reference_sheets(rows) if layout == "counts" else [(layout, rows)]
        _write_workbook(list(sheets), path)
    else:
        (write_csv if suffix == ".csv" else write_parquet)(rows, path)


def _reference_sheets(rows: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """For each enrollment, a sheet named like 2021_24, and one with the totals of each dose."""
    if rows["Dose"].str.contains(r"^(0|[1-9][0-9]{0,8})$").all():
        rows = rows.with_columns(pl.col("Dose").cast(pl.Int64))
    # The reference's tools expect these columns, with these values for "unknown".
    for name, unknown in (("Sex", "O"), ("DCCI", -1)):
        if name_key(name) not in map(name_key, rows.columns):
            rows = rows.insert_column(rows.get_column_index("Dose"), pl.lit(unknown).alias(name))
    for (week,), part in rows.group_by("EnrollmentDate", maintain_order=True):
        title = str(week).replace("-", "_")
        yield title, part.select(pl.exclude("EnrollmentDate"), "EnrollmentDate")
        enrolled = pl.col("Alive").filter(pl.col("ISOweekDied") == week).sum()
        totals = part.group_by("Dose", maintain_order=True).agg(enrolled, pl.col("Dead").sum())
        yield f"{title}_summary", totals


def _write_workbook(sheets: Sequence[tuple[str, pl.DataFrame]], path: Path) -> None:
    from ...results.spreadsheet import SHEET_ROWS, write_xlsx

    if any(rows.height > SHEET_ROWS for _, rows in sheets):
        raise KcorError(f"A worksheet holds {SHEET_ROWS:,} rows at most. Write CSV or Parquet.")
    write_xlsx(sheets, path)
