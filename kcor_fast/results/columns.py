"""The columns of the output tables: their names, order and types, declared once.

A new column goes at the end of its table. `analyze` fails on a column that is not declared here,
and a folder from an earlier release gets the columns that it lacks, empty, when it is loaded.
"""

from typing import Any

import polars as pl

from ..core.weeks import Moment, monday_of, parse_week

# What identifies a contrast in every table.
PAIR = ["numerator", "denominator"]
STRATUM_PAIR = ["stratum", *PAIR]
CONTRAST = ["enrollment", *STRATUM_PAIR]

# `lower` and `upper` allow for binomial noise only. The wide limits are also widened by the pair's
# dispersion. They are the confidence interval that the pages and the terminal show.
WIDE = ["wide_lower", "wide_upper"]
SELECTION = [f"selection_{name}" for name in ("kcor", "lower", "upper", "depth", "half_life")]
RANGE = ["robust_lower", "robust_upper"]
LATE = ["late_kcor", "late_lower", "late_upper"]
# Each risk difference, and the estimate or limit of kcor that it restates.
RISK_DIFFERENCES = {
    "risk_difference": "kcor",
    "risk_difference_lower": "wide_lower",
    "risk_difference_upper": "wide_upper",
    "selection_risk_difference": "selection_kcor",
    "robust_risk_difference_lower": "robust_lower",
    "robust_risk_difference_upper": "robust_upper",
}

# The `origin` and the `assessment` of a quiet window.
PROPOSED, GIVEN = "proposed", "given"
QUIET, NOT_QUIET, UNCLEAR, UNCHECKED = "quiet", "not quiet", "unclear", "unchecked"


def _text(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, pl.String)


def _numbers(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, pl.Float64)


def _integers(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, pl.Int64)


def _flags(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, pl.Boolean)


_ESTIMATES = {
    **_text(*CONTRAST, "week"),
    **_integers("t"),
    **_numbers("kcor", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"),
}
# The robust range, its parts, and the reason if there is none.
RANGE_COLUMNS = {**_numbers(*RANGE, *LATE, "wave_shift"), **_text("no_range")}

# The other tables have the columns that they were first released with. List one here when it gains
# a column.
COLUMNS = {
    "summary": {
        **_ESTIMATES,
        **_text("verdict", "reasons"),
        **_numbers("theta_numerator", "theta_denominator"),
        **_text("status_numerator", "status_denominator"),
        **_flags("uncorrected"),
        **_numbers("raw_ratio", "wave_corrected_ratio", "kcor_without_wave"),
        **_flags("depends_on_wave", "depends_on_anchor"),
        **_numbers("kcor_mle"),
        **_text("cross_check"),
        **_numbers("dispersion", *WIDE),
        **_integers("replicates_missing", "replicates_reset"),
        **_numbers("deaths", "pool_weight", "identified_weight"),
        **_text("dropped_strata"),
        **_numbers(*SELECTION),
        **_flags("depends_on_selection"),
        **_numbers("wave_factor_at_one"),
        **_numbers("risk_numerator", "risk_denominator", *list(RISK_DIFFERENCES)[:4]),
        **_text("pool_group", "merged_strata"),
        **RANGE_COLUMNS,
        **_numbers("risk_if_kcor_1", *list(RISK_DIFFERENCES)[4:]),
    },
    "estimates": {
        **_text(*CONTRAST, "numerator_name", "denominator_name"),
        **_integers("t"),
        **_text("method", "outcome"),
        **_numbers("confidence", "kcor", "ci_lower", "ci_upper", *RANGE, *SELECTION[:3]),
        **_text("verdict", "failed_check"),
        **_flags("merged_counts"),
        **_integers("skip"),
        **_text("wave_correction"),
    },
    "subgroups": {
        **_text("enrollment", "by", "value", *PAIR, "week"),
        **_integers("t"),
        **_numbers("deaths", "kcor", *WIDE, *SELECTION[:3]),
        **_text("verdict", "reasons"),
        **_flags("depends_on_selection"),
        **_numbers("relative", "relative_lower", "relative_upper"),
        **RANGE_COLUMNS,
    },
    "causes": {
        **_text(*CONTRAST, "week"),
        **_integers("t"),
        **_text("cause"),
        **_numbers("deaths_numerator", "deaths_denominator", "kcor", *WIDE, *SELECTION[:3]),
        **_text("verdict"),
        **_numbers("wave_deaths", "wave_removed", "cause_anchor"),
        **_flags("cause_anchor_passed"),
        **_text("reasons"),
    },
    "curves": {
        **_ESTIMATES,
        **_numbers(*WIDE, "band_lower", "band_upper", "selection_hazard_ratio"),
    },
    "fits": {
        **_text("enrollment", "stratum", "cohort"),
        **_numbers("k", "theta", "theta_raw"),
        **_text("status", "reason"),
        **_integers("iterations"),
        **_numbers("quiet_deaths"),
        **_integers("quiet_weeks"),
        **_numbers("theta_se", "relative_rmse", "enrolled", "deaths", "later_dose_share"),
        **_numbers("censored", "person_years", "risk"),
    },
}


def as_declared(name: str, table: pl.DataFrame) -> pl.DataFrame:
    """The table with its declared columns in order. Those that it lacks are empty."""
    columns, present = COLUMNS[name], {each.name: each for each in table.get_columns()}
    if undeclared := present.keys() - columns.keys():
        raise ValueError(f"Declare {sorted(undeclared)} for {name} in results/columns.py.")
    return pl.DataFrame(
        present[column] if column in present else pl.Series(column, [None] * len(table), dtype)
        for column, dtype in columns.items()
    )


def with_dates(table: pl.DataFrame) -> pl.DataFrame:
    """The table with `date`, the Monday of each `week`. It is empty without a calendar."""
    weeks = table["week"].unique().drop_nulls().to_list()
    mondays = [monday_of(parse_week(week)) for week in weeks]
    dates = pl.col("week").replace_strict(weeks, mondays, default=None, return_dtype=pl.Date)
    return table.with_columns(date=dates if weeks else pl.lit(None, pl.Date))


def proposed_in(windows: pl.DataFrame) -> tuple[str, ...]:
    """The proposed ones in a summary of windows, in order of time."""
    names = windows.filter(origin=PROPOSED)["window"]
    return tuple(sorted(names, key=lambda name: Moment.parse(name.partition(":")[0])))
