"""A result's summary, as text for the terminal."""

from typing import Any

import polars as pl

from ..cohorts.table import ALL, POOLED
from ..report.pages.page import Row, Table, ratio_text
from ..results.result import Result
from .printing import show_table, show_text

# With more contrasts than this, only the derived strata are listed.
_MOST_ROWS = 60
_KEY = """
raw: before any correction. ratio: after the wave and frailty corrections. kcor: ratio, anchored.
w, a: the side of 1 depends on the wave factor, or on the anchor.
d: the interval includes 1 once it allows for weekly deaths that scatter more than binomial ones.
(+n): more reasons, in summary.csv.
KCOR is no causal effect. A contrast that is not identified must not be reported as corrected."""


def show_summary(result: Result) -> None:
    summary, run = result.summary, result.run
    header = ["stratum", "pair", "raw", "ratio", _kcor(run), "θ num", "θ den", "flags", "verdict"]
    for described in run["enrollments"]:
        listed = rows = summary.filter(pl.col("enrollment").eq_missing(described["enrollment"]))
        if len(summary) > _MOST_ROWS:
            derived = rows.filter(pl.col("stratum").is_in([ALL, POOLED]))
            listed = (rows if derived.is_empty() else derived).head(_MOST_ROWS)
        table = Table(header, [_row(each) for each in listed.to_dicts()], range(2, 7))
        show_table(table, _heading(described, run["settings"], rows["week"][0]))
        verdicts = sorted(rows["verdict"].value_counts().rows())
        more = f"; summary.csv has all {len(rows):,}" if len(listed) < len(rows) else ""
        print(f"\nContrasts: {', '.join(f'{n:,} {verdict}' for verdict, n in verdicts)}{more}.")
        if described["quality_flag"]:
            detail = [f"{x['stratum']} ({x['status']})" for x in described["quality_flag_detail"]]
            show_text(f"Quality flag: level 0 did not fit in {', '.join(detail[:10])}.")
    print(_KEY, flush=True)


def show_beside_truth(result: Result, truth: pl.DataFrame) -> None:
    run = result.run
    both = result.summary.join(truth, on=["numerator", "denominator", "t"], maintain_order="left")
    rows = [
        Row([*_cells(row, "truth"), row["verdict"]])
        for row in both.sort("numerator", maintain_order=True).to_dicts()
    ]
    table = Table(["stratum", "pair", "raw", "truth", _kcor(run), "verdict"], rows, range(2, 5))
    show_table(table, _heading(run["enrollments"][0], run["settings"], both["week"][0]))
    print("\nraw is the ratio of cumulative hazards, before any correction.", flush=True)


def _heading(described: dict[str, Any], settings: dict[str, Any], week: str | None) -> str:
    start = f"Enrollment {described['enrollment']}, method" if week else "Method"
    when = f"week {week} (t = {described['report_t']})" if week else f"t = {described['report_t']}"
    factor = described["wave_factor"]
    wave = f" Assumed: a wave factor of {factor:.3g} for level {settings['wave_cohort']}."
    return f"{start} {settings['method']}, at {when}.{wave if factor != 1 else ''}"


def _kcor(run: dict[str, Any]) -> str:
    return f"kcor [{run['settings']['confidence'] * 100:g}% interval]"


def _cells(row: dict[str, Any], beside: str) -> list[str]:
    return [
        row["stratum"],
        f"{row['numerator']}:{row['denominator']}",
        ratio_text(row["raw_ratio"]),
        ratio_text(row[beside]),
        ratio_text(row["kcor"], row["lower"], row["upper"]),
    ]


def _row(row: dict[str, Any]) -> Row:
    thetas = (row["theta_numerator"], row["theta_denominator"])
    verdict = row["verdict"]
    if row["uncorrected"]:
        verdict += ", partly uncorrected" if row["stratum"] == POOLED else ", uncorrected"
    first, *more = (row["reasons"] or "").split("; ")
    notes = [
        first + (f" (+{len(more)})" if more else ""),
        row["cross_check"],
        row["dropped_strata"] and f"without {row['dropped_strata']}, where kcor has no value",
    ]
    cells = [*_cells(row, "ratio"), *("" if x is None else f"{x:.2f}" for x in thetas)]
    return Row([*cells, _flags(row), verdict], note="\n".join(filter(None, notes)))


def _flags(row: dict[str, Any]) -> str:
    wide = row["wide_lower"] is not None and row["wide_lower"] <= 1 <= row["wide_upper"]
    scatter = wide and not row["lower"] <= 1 <= row["upper"]
    raised = (row["depends_on_wave"], row["depends_on_anchor"], scatter)
    return "".join(flag for flag, is_raised in zip("wad", raised, strict=True) if is_raised)
