"""A result's summary, as text for the terminal."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from ..result import Result
from ..table import ALL, POOLED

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
    for described in run["enrollments"]:
        rows = summary.filter(summary["enrollment"].eq_missing(described["enrollment"]))
        listed = rows
        if len(summary) > _MOST_ROWS:
            derived = rows.filter(rows["stratum"].is_in([ALL, POOLED]))
            listed = (rows if derived.is_empty() else derived).head(_MOST_ROWS)
        print(f"\n{_heading(described, run['settings'], rows['week'][0])}\n")
        for line in _table(listed.to_dicts(), run["settings"]["confidence"]):
            print(line)
        verdicts = sorted(rows["verdict"].value_counts().rows())
        more = f"; summary.csv has all {len(rows):,}" if len(listed) < len(rows) else ""
        print(f"\nContrasts: {', '.join(f'{n:,} {verdict}' for verdict, n in verdicts)}{more}.")
        if described["quality_flag"]:
            detail = [f"{x['stratum']} ({x['status']})" for x in described["quality_flag_detail"]]
            print(_wrapped(f"Quality flag: level 0 did not fit in {', '.join(detail[:10])}."))
    print(_KEY, flush=True)


def show_beside_truth(result: Result, truth: pl.DataFrame) -> None:
    run = result.run
    rows = result.summary.join(truth, on=["numerator", "denominator", "t"], maintain_order="left")
    print(f"\n{_heading(run['enrollments'][0], run['settings'], rows['week'][0])}\n")
    cells = [["stratum", "pair", "raw", "truth", "kcor", "95% interval", "verdict"]] + [
        [
            row["stratum"],
            f"{row['numerator']}:{row['denominator']}",
            *(number(row[name]) for name in ("raw_ratio", "truth", "kcor")),
            interval(row),
            row["verdict"],
        ]
        for row in rows.sort("numerator", maintain_order=True).to_dicts()
    ]
    print("\n".join(aligned(cells, range(2, 6))))
    print("\nraw is the ratio of cumulative hazards, before any correction.", flush=True)


def aligned(rows: Sequence[Sequence[str]], right: range) -> list[str]:
    """The rows as lines of columns. Those in `right` hold numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if index in right else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "-"
    return f"{value:.{digits}f}" if value < 1e4 else f"{value:.1e}"


def interval(row: dict[str, Any]) -> str:
    return "-" if row["lower"] is None else f"[{number(row['lower'])}, {number(row['upper'])}]"


def _heading(described: dict[str, Any], settings: dict[str, Any], week: str | None) -> str:
    start = f"Enrollment {described['enrollment']}, method" if week else "Method"
    when = f"week {week} (t = {described['report_t']})" if week else f"t = {described['report_t']}"
    factor = described["wave_factor"]
    wave = f"; level {settings['wave_cohort']} divided by {factor:.3g} in the wave (an assumption)"
    return f"{start} {settings['method']}, at {when}{wave if factor != 1 else ''}"


def _table(rows: list[dict[str, Any]], confidence: float) -> Iterator[str]:
    header = ["stratum", "pair", "raw", "ratio", "kcor", f"{confidence * 100:g}% interval"]
    cells = [[*header, "θ num", "θ den", "flags", "verdict"]] + [
        [
            row["stratum"],
            f"{row['numerator']}:{row['denominator']}",
            *(number(row[name]) for name in ("raw_ratio", "ratio", "kcor")),
            interval(row),
            *(number(row[name], 2) for name in ("theta_numerator", "theta_denominator")),
            _flags(row),
            _verdict(row),
        ]
        for row in rows
    ]
    first, *lines = aligned(cells, range(2, 8))
    yield first
    for line, row in zip(lines, rows, strict=True):
        yield line
        yield from (_wrapped(note, indent="    ") for note in _notes(row))


def _flags(row: dict[str, Any]) -> str:
    wide = row["wide_lower"] is not None and row["wide_lower"] <= 1 <= row["wide_upper"]
    scatter = wide and not row["lower"] <= 1 <= row["upper"]
    raised = (row["depends_on_wave"], row["depends_on_anchor"], scatter)
    return "".join(flag for flag, is_raised in zip("wad", raised, strict=True) if is_raised)


def _verdict(row: dict[str, Any]) -> str:
    if not row["uncorrected"]:
        return row["verdict"]
    return f"{row['verdict']}, {'partly ' if row['stratum'] == POOLED else ''}uncorrected"


def _notes(row: dict[str, Any]) -> Iterator[str]:
    if row["reasons"]:
        first, *more = row["reasons"].split("; ")
        yield first + (f" (+{len(more)})" if more else "")
    if row["cross_check"]:
        yield row["cross_check"]
    if row["dropped_strata"]:
        yield f"without {row['dropped_strata']}, where kcor has no value"


def _wrapped(text: str, indent: str = "") -> str:
    width = max(shutil.get_terminal_size((100, 24)).columns, 60)
    return textwrap.fill(text, width, initial_indent=indent, subsequent_indent=indent + "  ")
