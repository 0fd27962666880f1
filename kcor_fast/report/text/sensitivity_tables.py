"""A sensitivity analysis as tables of text, for its page and for the terminal."""

import polars as pl

from ...core.verdict import IDENTIFIED
from ...results.columns import STRATUM_PAIR
from ..view import Record
from .answer import kcor_text
from .blocks import Row, Table, ratio_text
from .robustness_parts import spaced_cells, verdict_text
from .run_tables import THETA_RESET

RANGES = (
    "The range shows KCOR under other choices, changed one at a time. It is not a confidence "
    "interval, and a narrow range does not show that the cohorts are comparable. “θ reset” means "
    "that a frailty fit failed, so that a cohort was not corrected."
)
ACUTE = (
    "The observed hazard ratio in the skipped weeks, which no other result includes. It is not "
    "anchored, and mixes any acute risk with the selection of who was exposed."
)
NEXT_DOSE = (
    "Censoring at the next dose gives a different estimand, so the ranges leave it out. This "
    "censoring is informative: those who take another dose are not a random part of their cohort."
)
THINNING = (
    "Median KCOR [10th, 90th percentile] over random samples of the people, and the share of "
    "samples in which a θ was reset. If half of the people already give another answer, the whole "
    "registry may be too small as well."
)


def range_table(ranges: pl.DataFrame) -> Table:
    rows = [
        Row(
            [
                *spaced_cells(row),
                kcor_text(row),
                range_text(row["lowest"], row["highest"]),
                range_text(row["lowest_without_reset"], row["highest_without_reset"]),
                f"{row['variants_reset']} of {row['variants']}",
                row["verdict"],
            ],
            "plain" if row["verdict"] == IDENTIFIED else "warning",
            _extremes(row),
        )
        for row in ranges.to_dicts()
    ]
    header = ["stratum", "pair", "KCOR as given", "range", "without resets", THETA_RESET, "verdict"]
    return Table(header, rows, range(2, 6))


def analysis_table(variants: pl.DataFrame) -> Table:
    """The range within each kind of variant, with a column for each of a few contrasts."""
    kcor = pl.col("kcor")
    spans = variants.filter("in_range").group_by("analysis", *STRATUM_PAIR, maintain_order=True)
    cells: dict[str, dict[str, str]] = {}
    for row in spans.agg(low=kcor.min(), high=kcor.max(), reset=pl.any("uncorrected")).to_dicts():
        text = range_text(row["low"], row["high"]) + ("*" if row["reset"] else " ")
        cells.setdefault(row["analysis"], {})[" ".join(spaced_cells(row))] = text
    columns = list(next(iter(cells.values())))
    rows = [Row([name, *(own.get(x, "–") for x in columns)]) for name, own in cells.items()]
    return Table([f"varied (* {THETA_RESET})", *columns], rows, range(1, len(columns) + 1))


def next_dose_table(variants: pl.DataFrame) -> Table:
    rows = [
        Row([*spaced_cells(row), kcor_text(row), verdict_text(row)])
        for row in variants.filter(analysis="next dose").to_dicts()
    ]
    return Table(["stratum", "pair", "KCOR, censored", "verdict"], rows, range(2, 3))


def acute_table(acute: pl.DataFrame) -> Table:
    rows = [
        Row(
            [
                *spaced_cells(row),
                ratio_text(row["ratio"], row["wide_lower"], row["wide_upper"]),
                "–"
                if row["deaths_numerator"] is None
                else f"{row['deaths_numerator']:,.0f} : {row['deaths_denominator']:,.0f}",
            ]
        )
        for row in acute.to_dicts()
    ]
    return Table(["stratum", "pair", "hazard ratio", "deaths"], rows, range(2, 4))


def thinning_table(thinning: pl.DataFrame) -> Table:
    fractions = [f"{each:.0%}" for each in thinning["fraction"].unique(maintain_order=True)]
    rows = [
        Row([*spaced_cells(own.row(0, named=True)), *map(_scatter, own.to_dicts())])
        for own in thinning.partition_by(*STRATUM_PAIR)
    ]
    return Table(["stratum", "pair", *fractions], rows, range(2, 2 + len(fractions)))


def _scatter(row: Record) -> str:
    if row["median"] is None:
        return "–"
    reset = "" if row["share_reset"] is None else f" {row['share_reset']:4.0%}"
    missing = f" ({row['share_missing']:.0%} no value)" if row["share_missing"] else ""
    return f"{row['median']:.2f} [{row['low']:.2f}, {row['high']:.2f}]{reset}{missing}"


def range_text(low: float | None, high: float | None) -> str:
    ends = dict.fromkeys(map(ratio_text, (low, high)))
    return " to ".join(ends)


def _extremes(row: Record) -> str | None:
    if row["lowest"] is None:
        return None
    side = "; the range includes 1" if row["spans_one"] else ""
    return f"lowest: {row['lowest_variant']}; highest: {row['highest_variant']}{side}"
