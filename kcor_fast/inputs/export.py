"""`kcor aggregate`: write cohorts as KCOR_CMR or a summary, if asked without small counts."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from ..cohorts.bands import regroup
from ..cohorts.formulas import weekly_hazard
from ..cohorts.table import COVID, NON_COVID, CohortTable, Counts, Enrollment, Floats, Stratum
from ..core.errors import KcorError
from ..core.weeks import WEEKS_A_YEAR, Moment, format_week, monday_of, parse_span
from ..results.saving import files_read, staged_file
from ..results.table_files import SHEET_ROWS, write_csv, write_parquet, write_xlsx
from ..settings import Settings
from ..settings.values import AUTO
from .causes import CAUSE_PREFIX, COVID_COLUMN
from .cells.births import BirthYears, spacing
from .cells.columns import Codes
from .dispatch import read
from .files.source_table import name_key
from .files.sources import list_sources
from .formats import ALL_CAUSE, CMR, END_OF_DATA, HAZARDS, OUTCOMES, Format
from .tables.table_reader import SPREAD_WEEKS

_OUTCOME_NAMES = {"at_risk": "n_at_risk", "deaths": "n_events", "exits": "n_admin_censored"}
_STRATA = pl.selectors.starts_with("stratum:").name.map(lambda name: name.partition(":")[2])
_CAUSES = f"^{CAUSE_PREFIX}.*$"


class Row(NamedTuple):
    t: int
    at_risk: int
    deaths: int
    exits: int


class Merged(NamedTuple):
    """The rows of each (stratum, level), and the cohorts that are cut short or left out."""

    rows: dict[tuple[int, int], list[Row]]
    left_out: list[str]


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


def merge_weeks(table: CohortTable, min_count: int, settings: Settings) -> Merged:
    """Disclosure control: each cohort's rows, in which no small count is shown or follows.

    The last row is empty, and only says where follow-up ends.
    """
    enrollment, counts = _one_exact_enrollment(table)
    edges = _edges(enrollment, settings)
    merged = Merged({}, [])
    for stratum, level in np.argwhere(counts.at_risk[..., 0] > 0).tolist():
        weekly = (each[stratum, level] for each in counts.arrays.values())
        rows = _cohort_rows(*weekly, min_count=min_count, edges=edges)
        name = f"{enrollment.strata[stratum].label}, level {enrollment.levels[level]}"
        if rows:
            merged.rows[stratum, level] = rows
        if not rows or counts.at_risk[stratum, level, rows[-1].t :].any():
            merged.left_out.append(f"{name}, from t = {rows[-1].t} on" if rows else name)
    if not merged.rows:
        raise KcorError(
            f"No cohort reaches --min-count {min_count}. Use a wider --band, or fewer --by columns."
        )
    return merged


def _one_exact_enrollment(table: CohortTable) -> tuple[Enrollment, Counts]:
    enrollment, *others = table.enrollments
    counts = enrollment.counts
    if others:
        raise KcorError(
            "--min-count cannot protect several enrollments: they hold the same people, so the "
            "difference between two of them can be a small count. Give one --enroll."
        )
    if counts is None:
        raise KcorError(
            "--min-count needs counts, and a hazard summary has none. Give records or counts."
        )
    if counts.spread is not None or any((each % 1).any() for each in counts.arrays.values()):
        raise KcorError(
            "--min-count needs whole weekly counts. These were spread over weeks, so the input's "
            "small counts could be worked out from them. Give the records, or a weekly table."
        )
    if (np.diff(counts.at_risk) != -(counts.deaths + counts.exits)[..., :-1]).any():
        raise KcorError(
            "--min-count cannot protect this table: its risk sets change by more than deaths and "
            "exits, so their differences may be small counts. Give the records, or fixed cohorts."
        )
    return enrollment, counts


def _edges(enrollment: Enrollment, settings: Settings) -> set[int]:
    """The weeks at which the analysis starts or stops a sum. Merging avoids crossing them."""
    skip, first = settings.skip, settings.skip + settings.anchor_weeks
    edges = {skip, first, first + settings.normalization_weeks, skip + settings.normalization_weeks}
    spans = [parse_span(x) for x in (*settings.quiet_windows, settings.wave) if x and x != AUTO]
    bounds = [bound for start, end in spans for bound in ((start, 0), (end, 1))]
    for moment, after in [*bounds, (Moment.parse(settings.report_week or str(WEEKS_A_YEAR)), 1)]:
        if enrollment.week is not None or not moment.on_calendar:
            edges.add(moment.since(enrollment.week) + after)
    return edges


def _cohort_rows(
    at_risk: Floats, deaths: Floats, exits: Floats, *, min_count: int, edges: Collection[int]
) -> list[Row]:
    weeks, people = int(np.count_nonzero(at_risk)), int(at_risk[0])
    died_before, censored_before = (
        np.cumsum([0, *each]).astype(np.int64).tolist() for each in (deaths, exits)
    )

    def row(start: int, end: int, is_last: bool = False) -> Row:
        alive = people - died_before[start] - censored_before[start]
        dead, censored = (x[end] - x[start] for x in (died_before, censored_before))
        return Row(start, alive, dead, alive - dead if is_last else censored)

    def is_safe(start: int, end: int) -> bool:
        # Weeks without deaths are merged too. Otherwise a reader would know that the first week of
        # each merged row has a small count that is not 0.
        _, alive, dead, censored = row(start, end, end == weeks)
        return dead >= min_count and all(
            x == 0 or x >= min_count for x in (censored, alive - dead - censored)
        )

    if not died_before[-1]:
        return [row(0, weeks, True), Row(weeks, 0, 0, 0)] if people >= min_count else []
    bounds = [0]
    for end in range(1, weeks + 1):
        if is_safe(bounds[-1], end):
            bounds.append(end)
        elif end in edges or end == weeks:
            # A remainder with too few deaths joins the row before it, but not across an edge.
            may_move = len(bounds) > 1 and (bounds[-1] not in edges or end == weeks)
            if may_move and is_safe(bounds[-2], end):
                bounds[-1] = end
    rows = [row(start, end, end == bounds[-1]) for start, end in pairwise(bounds)]
    return [*rows, Row(bounds[-1], 0, 0, 0)] if rows else []
