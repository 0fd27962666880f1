"""`kcor aggregate`: write a registry's cohorts as KCOR_CMR, an outcome or a hazard summary."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from ...cohorts.bands import regroup
from ...cohorts.formulas import weekly_hazard
from ...cohorts.table import COVID, NON_COVID, CohortTable, Enrollment, Floats, Stratum
from ...core.errors import KcorError
from ...core.weeks import format_week, monday_of
from ...results.saving import files_read, staged_file
from ...results.table_files import SHEET_ROWS, write_csv, write_parquet, write_xlsx
from ...settings import Settings
from ..cells.births import BirthYears, spacing
from ..cells.columns import Codes
from ..dispatch import read
from ..files.source_table import name_key
from ..files.sources import list_sources
from ..formats import ALL_CAUSE, CMR, END_OF_DATA, HAZARDS, OUTCOMES, Format
from ..tables.causes import CAUSE_PREFIX, COVID_COLUMN
from ..tables.table_reader import SPREAD_WEEKS
from .min_count import Row, merge_weeks

_OUTCOME_NAMES = {"at_risk": "n_at_risk", "deaths": "n_events", "exits": "n_admin_censored"}
_STRATA = pl.selectors.starts_with("stratum:").name.map(lambda name: name.partition(":")[2])
_CAUSES = f"^{CAUSE_PREFIX}.*$"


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
    if (suffix := path.suffix.lower()) != ".xlsx":
        return (write_csv if suffix == ".csv" else write_parquet)(rows, path)
    sheets = list(_reference_sheets(rows)) if layout == "counts" else [(layout, rows)]
    if any(part.height > SHEET_ROWS for _, part in sheets):
        raise KcorError(f"A worksheet holds {SHEET_ROWS:,} rows at most. Write CSV or Parquet.")
    return write_xlsx(sheets, path)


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


def count_rows(table: CohortTable, settings: Settings) -> pl.DataFrame:
    if table.enrollments[0].week is None:
        raise KcorError(
            "KCOR_CMR needs calendar weeks. Give --enroll a week, or use --layout outcomes."
        )
    rows = _rows(table, CMR, _count_arrays, settings)
    weeks = rows["week"].unique()
    outcome = _outcome(table, settings)
    causes = {name: name for name in rows.select(_CAUSES).columns}
    if causes.keys() == {CAUSE_PREFIX + COVID, CAUSE_PREFIX + NON_COVID}:
        causes = {CAUSE_PREFIX + COVID: COVID_COLUMN}
    return _with_whole_counts(rows).select(
        "EnrollmentDate",
        pl.col("week").replace_strict(weeks, list(map(format_week, weeks))).alias("ISOweekDied"),
        _STRATA,
        pl.col("level").alias("Dose"),
        pl.col("week").replace_strict(weeks, [str(monday_of(x)) for x in weeks]).alias("DateDied"),
        pl.col("deaths").alias("Dead"),
        pl.col("at_risk").alias("Alive"),
        *([pl.col("exits").alias("Censored")] if rows["exits"].sum() else []),
        *([] if outcome == ALL_CAUSE else [pl.lit(outcome).alias("Outcome")]),
        *_spread_column(rows),
        *(pl.col(ours).alias(name) for ours, name in causes.items()),
    )


def outcome_rows(table: CohortTable, settings: Settings) -> pl.DataFrame:
    rows = _with_whole_counts(_rows(table, OUTCOMES, _count_arrays, settings))
    further = *_spread_column(rows), *_further_counts(rows)
    names = _OUTCOME_NAMES | {name: name for name in further}
    return _summary(rows, names, _outcome(table, settings))


def merged_rows(
    table: CohortTable, cohorts: Mapping[tuple[int, int], Sequence[Row]], settings: Settings
) -> pl.DataFrame:
    """An outcome summary with these rows for each stratum and level of the one enrollment."""
    (enrollment,) = table.enrollments
    strata = _stratum_columns(table, OUTCOMES)
    births = _birth_labels([enrollment.strata[stratum] for stratum, _ in cohorts], settings)
    stratum, level, *values = np.array([(*key, *x) for key, xs in cohorts.items() for x in xs]).T
    rows = _labels(enrollment, strata, births, stratum, level)
    rows = rows.with_columns(map(pl.Series, Row._fields, values))
    return _summary(rows, _OUTCOME_NAMES, _outcome(table, settings))


def hazard_rows(table: CohortTable, settings: Settings) -> pl.DataFrame:
    rows = _rows(table, HAZARDS, lambda each: _hazard_arrays(each, settings), settings)
    return _summary(rows.fill_nan(None), {"hazard": "hazard"}, _outcome(table, settings))


LAYOUTS = {"counts": count_rows, "outcomes": outcome_rows, "hazards": hazard_rows}


def _summary(rows: pl.DataFrame, names: Mapping[str, str], outcome: str) -> pl.DataFrame:
    return rows.select(
        *(["EnrollmentDate"] if rows["EnrollmentDate"][0] else []),
        _STRATA,
        pl.col("level").alias("cohort_id"),
        "t",
        pl.lit(outcome).alias("outcome"),
        *(pl.col(ours).alias(name) for ours, name in names.items()),
    )


def _outcome(table: CohortTable, settings: Settings) -> str:
    return settings.outcome or table.provenance.outcome or ALL_CAUSE


def _count_arrays(enrollment: Enrollment) -> dict[str, Floats]:
    if (counts := enrollment.counts) is None:
        raise KcorError("A hazard summary has no counts to write. Use --layout hazards.")
    lengths = counts.interval_lengths
    spread = np.ones_like(counts.deaths) if lengths is None else np.maximum(lengths.round(6), 1)
    causes = {CAUSE_PREFIX + cause: deaths for cause, deaths in counts.causes.items()}
    ended = {} if counts.outlasting is None else {END_OF_DATA: counts.outlasting}
    return {**counts.arrays, SPREAD_WEEKS: spread, **causes, **ended}


def _further_counts(rows: pl.DataFrame) -> list[str]:
    return rows.select(f"^{END_OF_DATA}$", _CAUSES).columns


def _spread_column(rows: pl.DataFrame) -> list[str]:
    """The column that marks weeks spread from one interval, which are not independent."""
    return [SPREAD_WEEKS] if (rows[SPREAD_WEEKS] > 1).any() else []


def _hazard_arrays(enrollment: Enrollment, settings: Settings) -> dict[str, Floats]:
    if (counts := enrollment.counts) is None:
        return {"hazard": cast(Floats, enrollment.hazards)}
    return {"hazard": weekly_hazard(counts.at_risk, counts.deaths, settings.hazard)}


def _stratum_columns(table: CohortTable, layout: Format) -> list[str]:
    # Remove leading signs, which a spreadsheet would run as a formula. The name still matches --by.
    names = [name.lstrip("=+-@") for name in table.group_names]
    taken = set(map(name_key, (*layout.required, *layout.optional, SPREAD_WEEKS))) - {"sex", "dcci"}
    for name in names:
        if name_key(name) in taken:
            raise KcorError(
                f"The column '{name}' cannot be a stratifier in the format '{layout.name}', "
                "which has a column of that name. Rename it in the input."
            )
        taken.add(name_key(name))
    return ["YearOfBirth", *names] if table.enrollments[0].strata[0].births else names


def _birth_labels(strata: Iterable[Stratum], settings: Settings) -> dict[BirthYears, int | str]:
    """Name each band by its first year, as the reference does, if that shows its width."""
    bands = {stratum.births for stratum in strata if stratum.births}
    widths = {last - first + 1 for first, last in bands}
    read_as = {spacing(bands, settings), spacing(bands, Settings())}
    is_plain = len(bands) > 1 and len(widths | read_as) == 1
    return {band: band[0] if is_plain else f"{band[0]}-{band[1]}" for band in bands}


def _labels(
    enrollment: Enrollment,
    strata: Sequence[str],
    births: Mapping[BirthYears, int | str],
    stratum: Codes,
    level: Codes,
) -> pl.DataFrame:
    """The enrollment, level and stratum columns for rows of these strata and levels."""
    labels = [
        (births.get(x.births), *x.groups) if x.births else x.groups for x in enrollment.strata
    ]
    columns = {
        f"stratum:{name}": pl.Series(values).gather(stratum)
        for name, values in zip(strata, zip(*labels, strict=True), strict=True)
    }
    frame = pl.DataFrame({"level": pl.Series(enrollment.levels).gather(level), **columns})
    return frame.with_columns(EnrollmentDate=pl.lit(enrollment.label, pl.String))


def _rows(
    table: CohortTable,
    layout: Format,
    arrays_of: Callable[[Enrollment], Mapping[str, Floats]],
    settings: Settings,
) -> pl.DataFrame:
    """A row for each enrollment, stratum, level and week."""
    births = _birth_labels((x for each in table.enrollments for x in each.strata), settings)
    strata, frames = _stratum_columns(table, layout), []
    for each in table.enrollments:
        shape = len(each.strata), len(each.levels), each.weeks
        stratum, level, t = np.indices(shape).reshape(3, -1)
        values = {"t": t, "week": t + (each.week or 0), **arrays_of(each)}
        columns = [pl.Series(name, array.ravel()) for name, array in values.items()]
        frames.append(_labels(each, strata, births, stratum, level).hstack(columns))
    return pl.concat(frames, how="diagonal")


def _with_whole_counts(rows: pl.DataFrame) -> pl.DataFrame:
    counts = pl.col("at_risk", "deaths", "exits", *_further_counts(rows))
    is_whole = rows.select(pl.all_horizontal(counts % 1 == 0).all()).item()
    return rows.with_columns(counts.cast(pl.Int64)) if is_whole else rows
