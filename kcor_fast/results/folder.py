"""The result folder: CSV tables, and run.json with the format's version and the columns' types.

A folder from an earlier release is migrated when it is loaded. Stored values stay as they are, and
what a later format added is filled in, so no other code needs to know a folder's format.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..cohorts.formulas import mean_pearson_statistic, widened
from ..cohorts.table import POOLED
from ..core import __version__
from ..core.errors import KcorError
from ..settings import Settings
from .columns import COLUMNS, CONTRAST, PAIR, WIDE, with_dates
from .estimates import estimates_table
from .table_files import unprotect, write_csv

Record = dict[str, Any]
Tables = dict[str, pl.DataFrame]

FORMAT_VERSION = 4
RECORD = "run.json"

_TYPES = {
    "text": pl.String,
    "number": pl.Float64,
    "integer": pl.Int64,
    "boolean": pl.Boolean,
    "date": pl.Date,
}
_REQUIRED_TABLES = {"summary", "curves", "fits", "hazards", "diagnostics", "offsets", "convergence"}
_REQUIRED_KEYS = {"settings", "inputs", "input_format", "rows", "warnings", "enrollments"}

# The keys that run.json has gained since format 1, with what their absence means.
_LATER_KEYS: Record = {
    "notes": [],
    "quiet_windows_searched": False,
    "dispersion_of": "cohort",
    "preset_wave": None,
    "outcome": None,
    "people": {},
    "causes_in_input": [],
    "protocol": None,
}
_LATER_ENROLLMENT_KEYS: Record = {"wave_alpha": None, "quiet_skip": None}

# A setting that an older folder lacks gets its default, which is how that release behaved. These
# are the exceptions.
_NOT_FILLED_IN = ("jobs", "selection")
_NO_RANGE = "the result is from a release without it"


def write_folder(
    folder: Path,
    tables: Mapping[str, pl.DataFrame],
    record: Mapping[str, Any],
    record_name: str = RECORD,
) -> None:
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    content = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        **record,  # a loaded record keeps the versions that wrote it
        "tables": {
            name: {
                "rows": len(table),
                "columns": {c: _type_name(t) for c, t in table.schema.items()},
            }
            for name, table in tables.items()
        },
    }
    (folder / record_name).write_text(json.dumps(content, indent=1, ensure_ascii=False), "utf-8")


def read_folder(
    folder: Path, record_name: str = RECORD, only: Collection[str] | None = None
) -> tuple[Tables, Record]:
    """The tables, or `only` those named, and the record."""
    path = folder / record_name
    try:
        record = json.loads(path.read_text("utf-8-sig"))
        record["format_version"] = version = int(record["format_version"])
        if version > FORMAT_VERSION:
            raise KcorError(
                f"{path} has format {version}, from a later release. Upgrade kcor-fast."
            )
        layouts = {
            name: ({x: _TYPES[kind] for x, kind in own["columns"].items()}, int(own["rows"]))
            for name, own in record.pop("tables").items()
        }
    except OSError as error:
        raise KcorError(
            f"{path}: cannot read it ({error.strerror}). Name a result folder."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise KcorError(
            f"{path} is damaged, or kcor did not write it. Run the analysis again."
        ) from None
    names = (name for name in layouts if only is None or name in only)
    return {name: _read(folder / f"{name}.csv", *layouts[name]) for name in names}, record


def read_run(folder: Path, only: set[str] | None = None) -> tuple[Tables, Record]:
    """As stored. With `only` come the estimates, and the tables that they are made from."""
    only = only and {"estimates", "summary", "diagnostics", "hazards", *only}
    tables, record = read_folder(folder, only=only)
    required = _REQUIRED_TABLES & (only or _REQUIRED_TABLES)
    if not (tables.keys() >= required and record.keys() >= _REQUIRED_KEYS):
        raise KcorError(
            f"{folder} does not hold the result of a run. "
            "Name a folder that kcor run, kcor demo or Result.save wrote."
        )
    return tables, record


def _type_name(dtype: pl.DataType) -> str:
    if dtype.is_numeric():
        return "number" if dtype.is_float() else "integer"
    return next((name for name, each in _TYPES.items() if dtype == each), "text")


def _read(path: Path, schema: dict[str, Any], rows: int) -> pl.DataFrame:
    remedy = "Restore the file as kcor wrote it, or run the analysis again."
    try:
        content = path.read_bytes()
        table = pl.read_csv(content, schema_overrides=schema, infer_schema=False)[list(schema)]
    except OSError as error:
        raise KcorError(f"{path}: cannot read it ({error.strerror}). {remedy}") from None
    except pl.exceptions.PolarsError as error:
        raise KcorError(f"{path}: {str(error).splitlines()[0]}. {remedy}") from None
    if len(table) != rows:
        raise KcorError(f"{path} has {len(table):,} rows, not {rows:,}. {remedy}")
    is_protected = b"'" in content
    text = (name for name, dtype in schema.items() if dtype == pl.String and is_protected)
    return table.with_columns(unprotect(pl.col(name)).alias(name) for name in text)


def migrated_record(record: Mapping[str, Any]) -> Record:
    """`format_version` and `package_version` still say what wrote the folder."""
    stored = record.get("settings", {})
    defaults = {x.name: x.default for x in fields(Settings) if x.name not in _NOT_FILLED_IN}
    settings = stored | {name: value for name, value in defaults.items() if name not in stored}
    follows_reference = settings["wave_cohort"] == (settings["reference"] or "0")
    return {
        **_LATER_KEYS,
        "settings_not_given": ["wave_cohort"] if follows_reference else [],
        **record,
        "settings": settings,
        "enrollments": [_LATER_ENROLLMENT_KEYS | each for each in record.get("enrollments", [])],
    }


def migrated_run(stored: Tables, record: Record) -> tuple[Tables, Record]:
    tables, record = dict(stored), migrated_record(record)
    if record["format_version"] >= 4:
        return tables, record
    summary = tables["summary"] = _with_wide_limits(stored["summary"])
    if "curves" in stored and WIDE[0] not in (curves := stored["curves"]):
        known = summary.select(*CONTRAST, "dispersion")
        curves = curves.join(known, CONTRAST, "left", nulls_equal=True, maintain_order="left")
        tables["curves"] = _with_wide_limits(curves).drop("dispersion")
    for name in tables.keys() & COLUMNS.keys():
        lacking = {x: dtype for x, dtype in COLUMNS[name].items() if x not in tables[name]}
        tables[name] = tables[name].with_columns(pl.lit(None, lacking[x]).alias(x) for x in lacking)
    for name in tables.keys() & {"summary", "subgroups"}:
        tables[name] = tables[name].with_columns(no_range=pl.lit(_NO_RANGE))
    for name in tables.keys() & {"curves", "hazards"}:
        tables[name] = with_dates(tables[name])
    risk = pl.col("risk_numerator") - pl.col("risk_difference")
    tables["summary"] = tables["summary"].with_columns(risk_if_kcor_1=risk)
    estimates = estimates_table(_comparable_summary(tables, record), tables["diagnostics"], record)
    return tables | {"estimates": estimates}, record


def migrated_companion(stored: Tables) -> Tables:
    """The tables of a step of the study. Contrasts are widened, and weekly tables get dates."""
    tables = {
        name: _with_wide_limits(x) if "lower" in x and "dose" not in x else x
        for name, x in stored.items()
    }
    weekly = tables.keys() & {"weeks", "curves", "crossover"}
    return tables | {name: with_dates(tables[name]) for name in weekly}


def _comparable_summary(tables: Tables, record: Record) -> pl.DataFrame:
    """The summary with intervals that can be combined with those of other formats.

    Format 1 widened by the cohorts' own dispersions, in which shared shocks count. Its pairs'
    dispersions are worked out from the stored deaths.
    """
    summary = tables["summary"]
    if record["dispersion_of"] == "pair":
        return summary
    accumulated = tables["hazards"].filter(pl.col("t") >= record["settings"]["skip"]).sort("t")
    cohorts = accumulated.partition_by("enrollment", "stratum", "cohort", as_dict=True)

    def of_pair(enrollment: str | None, stratum: str, *pair: str) -> float:
        if stratum == POOLED:
            return np.nan
        deaths = (cohorts[enrollment, stratum, level]["deaths"].to_numpy() for level in pair)
        return mean_pearson_statistic(*(each[None] for each in deaths))[0]

    own = pl.Series([of_pair(*row) for row in summary.select(CONTRAST).rows()]).fill_nan(None)
    dispersion = pl.col("dispersion")
    is_pooled = dispersion.is_not_null() & (pl.col("kcor") > 0)
    weight = pl.col("pool_weight").filter(is_pooled)
    mean = (weight.dot(dispersion.filter(is_pooled)) / weight.sum()).over("enrollment", *PAIR)
    summary = summary.with_columns(dispersion=own).with_columns(
        dispersion=pl.when(stratum=POOLED).then(mean).otherwise(dispersion)
    )
    return _with_wide_limits(summary.drop(WIDE))


def _with_wide_limits(table: pl.DataFrame) -> pl.DataFrame:
    """Fill in the wide limits that a table lacks, by its dispersion if it has one."""
    value = table["kcor" if "kcor" in table else "ratio"].to_numpy()
    dispersion = table["dispersion"].to_numpy() if "dispersion" in table else 1.0
    for binomial, wide in zip(("lower", "upper"), WIDE, strict=True):
        limits = widened(table[binomial].to_numpy(), value, dispersion)
        made = pl.Series(wide, limits, nan_to_null=True)
        table = table.with_columns(pl.coalesce(wide, made) if wide in table else made)
    return table
