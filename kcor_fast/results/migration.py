"""Folders from earlier releases, brought to the present format when they are loaded.

Stored values stay as they are. What a later format added is filled in, so no other code needs to
know a folder's format.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import polars as pl

from ..cohorts.formulas import mean_pearson_statistic, widened
from ..cohorts.table import POOLED
from ..settings import Settings
from .columns import COLUMNS, CONTRAST, PAIR, WIDE, with_dates
from .estimates import estimates_table

Record = dict[str, Any]
Tables = dict[str, pl.DataFrame]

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


def migrated_run(stored: Tables, record: Record) -> Tables:
    """The tables of a run. The `record` is already migrated."""
    tables = dict(stored)
    if record["format_version"] >= 4:
        return tables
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
    comparable = comparable_summary(tables, record)
    return tables | {"estimates": estimates_table(comparable, tables["diagnostics"], record)}


def migrated_companion(stored: Tables) -> Tables:
    """The tables of a step of the study. Contrasts are widened, and weekly tables get dates."""
    tables = {
        name: _with_wide_limits(x) if "lower" in x and "dose" not in x else x
        for name, x in stored.items()
    }
    weekly = tables.keys() & {"weeks", "curves", "crossover"}
    return tables | {name: with_dates(tables[name]) for name in weekly}


def comparable_summary(tables: Tables, record: Record) -> pl.DataFrame:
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
