"""A cohort table as rows of KCOR_CMR, an outcome summary or a hazard summary."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import polars as pl

from ...cohorts.formulas import weekly_hazard
from ...cohorts.table import CohortTable, Counts, Enrollment, Floats
from ...core.errors import KcorError
from ...core.weeks import format_week, monday_of
from ...settings import Settings
from ..cells.births import spacing
from ..files.source_table import name_key
from ..formats import ALL_CAUSE, CMR, HAZARDS, OUTCOMES, Format


def count_rows(table: CohortTable, group_names: Sequence[str], settings: Settings) -> pl.DataFrame:
    if table.enrollments[0].week is None:
        raise KcorError("KCOR_CMR needs calendar weeks. Add --enroll, or use --layout outcomes.")
    strata = _stratum_columns(table, group_names, CMR)
    rows = _rows(table, strata, lambda each: _counts(each).arrays, settings)
    weeks = rows["week"].unique()
    outcome = settings.outcome or ALL_CAUSE
    return _with_whole_counts(rows).select(
        "EnrollmentDate",
        pl.col("week").replace_strict(weeks, list(map(format_week, weeks))).alias("ISOweekDied"),
        *(pl.col(f"stratum:{name}").alias(name) for name in strata),
        pl.col("level").alias("Dose"),
        pl.col("week").replace_strict(weeks, [str(monday_of(x)) for x in weeks]).alias("DateDied"),
        pl.col("deaths").alias("Dead"),
        pl.col("at_risk").alias("Alive"),
        *([pl.col("exits").alias("Censored")] if rows["exits"].sum() else []),
        *([] if outcome == ALL_CAUSE else [pl.lit(outcome).alias("Outcome")]),
    )


def outcome_rows(
    table: CohortTable, group_names: Sequence[str], settings: Settings
) -> pl.DataFrame:
    strata = _stratum_columns(table, group_names, OUTCOMES)
    rows = _with_whole_counts(_rows(table, strata, lambda each: _counts(each).arrays, settings))
    names = {"at_risk": "n_at_risk", "deaths": "n_events", "exits": "n_admin_censored"}
    return _summary(rows, strata, names, settings)


def hazard_rows(table: CohortTable, group_names: Sequence[str], settings: Settings) -> pl.DataFrame:
    strata = _stratum_columns(table, group_names, HAZARDS)
    rows = _rows(table, strata, lambda each: {"hazard": _hazards(each, settings.hazard)}, settings)
    return _summary(rows.fill_nan(None), strata, {"hazard": "hazard"}, settings)


LAYOUTS = {"counts": count_rows, "outcomes": outcome_rows, "hazards": hazard_rows}


def _summary(
    rows: pl.DataFrame, strata: Sequence[str], names: Mapping[str, str], settings: Settings
) -> pl.DataFrame:
    return rows.select(
        *(["EnrollmentDate"] if rows["EnrollmentDate"][0] else []),
        *(pl.col(f"stratum:{name}").alias(name) for name in strata),
        pl.col("level").alias("cohort_id"),
        "t",
        pl.lit(settings.outcome or ALL_CAUSE).alias("outcome"),
        *(pl.col(ours).alias(name) for ours, name in names.items()),
    )


def _counts(enrollment: Enrollment) -> Counts:
    if enrollment.counts is None:
        raise KcorError("A hazard summary has no counts to write. Use --layout hazards.")
    return enrollment.counts


def _hazards(enrollment: Enrollment, formula: str) -> Floats:
    if enrollment.hazards is not None:
        return enrollment.hazards
    counts = _counts(enrollment)
    return weekly_hazard(counts.at_risk, counts.deaths, formula)


def _stratum_columns(table: CohortTable, group_names: Sequence[str], layout: Format) -> list[str]:
    # Without its leading signs a name is no formula, and still matches --by.
    names = [name.lstrip("=+-@") for name in group_names]
    taken = set(map(name_key, layout.required + layout.optional)) - {"sex", "dcci"}
    for name in names:
        if name_key(name) in taken:
            raise KcorError(
                f"The column '{name}' cannot be a stratifier in the format '{layout.name}', "
                "which has a column of that name. Rename it in the input."
            )
        taken.add(name_key(name))
    return ["YearOfBirth", *names] if table.enrollments[0].strata[0].births else names


def _birth_labels(table: CohortTable, settings: Settings) -> dict[tuple[int, int], int | str]:
    """First years, as the reference writes them, unless they would not tell the bands' width."""
    bands = {x.births for each in table.enrollments for x in each.strata if x.births}
    width = spacing(bands, settings)
    is_plain = all(last - first + 1 == width for first, last in bands)
    return {band: band[0] if is_plain else f"{band[0]}-{band[1]}" for band in bands}


def _rows(
    table: CohortTable,
    strata: Sequence[str],
    arrays_of: Callable[[Enrollment], Mapping[str, Floats]],
    settings: Settings,
) -> pl.DataFrame:
    """A row for each enrollment, stratum, level and week."""
    births = _birth_labels(table, settings)
    frames = []
    for each in table.enrollments:
        labels = [(births[x.births], *x.groups) if x.births else x.groups for x in each.strata]
        stratum, level, t = np.indices((len(labels), len(each.levels), each.weeks)).reshape(3, -1)
        columns = {
            "t": t,
            "week": t + (each.week or 0),
            "level": pl.Series(each.levels).gather(level),
            **{
                f"stratum:{name}": pl.Series(values).gather(stratum)
                for name, values in zip(strata, zip(*labels, strict=True), strict=True)
            },
            **{name: values.ravel() for name, values in arrays_of(each).items()},
        }
        frames.append(
            pl.DataFrame(columns).with_columns(EnrollmentDate=pl.lit(each.label, pl.String))
        )
    return pl.concat(frames)


def _with_whole_counts(rows: pl.DataFrame) -> pl.DataFrame:
    counts = pl.col("at_risk", "deaths", "exits")
    is_whole = rows.select(pl.all_horizontal(counts % 1 == 0).all()).item()
    return rows.with_columns(counts.cast(pl.Int64)) if is_whole else rows
