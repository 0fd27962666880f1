"""The page's tables: contrasts with their verdicts, fits, checks and comparators."""

from collections.abc import Iterator

import polars as pl

from ..pages.page import PageElement, Paragraph, Row, Table, ratio_text
from ..view import IDENTIFIED, NOT_IDENTIFIED, Record, View

_VERDICTS = {
    IDENTIFIED: "Identified: every enforced check passed.",
    "unchecked": "Unchecked: not all checks could be made, so nothing vouches for these values.",
    NOT_IDENTIFIED: "Not identified: these values are listed for inspection only. "
    "Do not report them as corrected contrasts.",
}


def contrast_tables(view: View) -> Iterator[PageElement]:
    """A table for each verdict."""
    interval = f" [{view.interval_name}]" if view.summary["lower"].count() else ""
    for verdict, heading in _VERDICTS.items():
        rows = [row for row in view.contrasts.values() if row["verdict"] == verdict]
        if not rows:
            continue
        passed = verdict == IDENTIFIED
        value = "KCOR" if passed else f"Value, {verdict}"
        header = [
            "Stratum",
            "Pair",
            value + interval,
            "Unanchored ratio",
            "Raw ratio",
            "θ",
            "Deaths",
        ]
        yield Paragraph(heading, "strong" if passed else "warning")
        yield Table(header, [_contrast_row(row, passed) for row in rows], range(2, 7))


def _contrast_row(row: Record, passed: bool) -> Row:
    thetas = [row["theta_numerator"], row["theta_denominator"]]
    cells = [
        row["stratum"],
        f"{row['numerator']}:{row['denominator']}",
        ratio_text(row["kcor"], row["lower"], row["upper"]),
        ratio_text(row["ratio"], row["ratio_lower"], row["ratio_upper"]),
        ratio_text(row["raw_ratio"]),
        "–" if None in thetas else " : ".join(_number(each, ".2f") for each in thetas),
        _number(row["deaths"], ",.0f"),
    ]
    notes = " ".join(f"{note[0].upper()}{note[1:]}." for note in _notes(row) if note)
    return Row(cells, "plain" if passed else "warning", notes)


def _notes(row: Record) -> Iterator[str | None]:
    yield row["reasons"]
    yield row["cross_check"] and f"cross-check: {row['cross_check']}"
    yield row["dropped_strata"] and f"without a value, so left out: {row['dropped_strata']}"
    if row["replicates_missing"] and row["kcor"] is not None:
        yield f"no value in {row['replicates_missing']:,} of the replicates"
    if row["verdict"] == NOT_IDENTIFIED:
        return
    if row["depends_on_wave"]:
        yield f"without the wave correction it is {ratio_text(row['kcor_without_wave'])}"
    if row["depends_on_anchor"]:
        yield "anchoring moves it to the other side of 1"
    if row["replicates_reset"]:
        yield f"a θ was reset to 0 in {row['replicates_reset']:,} of the replicates"
    if row["wide_lower"] and row["wide_upper"] and row["dispersion"] >= 1.5:
        yield (
            f"weekly deaths vary {row['dispersion']:.1f} times as much as binomial ones, which "
            f"widens the interval to [{ratio_text(row['wide_lower'])}, "
            f"{ratio_text(row['wide_upper'])}]"
        )


def fit_table(view: View) -> Table:
    numbers = {
        "Enrolled": ("enrolled", ",.0f"),
        "Deaths": ("deaths", ",.0f"),
        "Quiet deaths": ("quiet_deaths", ",.0f"),
        "Later dosed": ("later_dose_share", ".0%"),
        "k": ("k", ".3g"),
        "θ applied": ("theta", ".3f"),
        "θ raw": ("theta_raw", ".3f"),
    }
    fits = view.fits.values()
    known = {x: how for x, how in numbers.items() if any(fit[how[0]] is not None for fit in fits)}
    rows = [
        Row(
            [
                fit["stratum"],
                fit["cohort"],
                *(_number(fit[column], style) for column, style in known.values()),
                ", ".join(filter(None, [fit["status"], fit["reason"]])),
            ],
            "plain" if fit["status"] == "OK" else "warning",
        )
        for fit in fits
    ]
    return Table(["Stratum", "Cohort", *known, "Status"], rows, range(2, 2 + len(known)))


def check_counts(diagnostics: pl.DataFrame) -> dict[str, Record]:
    """For each check, how often it passed, failed and was not made."""
    passed = pl.col("passed")
    counts = diagnostics.group_by("check", maintain_order=True).agg(
        pl.col("enforced").first(),
        passed=passed.sum(),
        failed=passed.not_().sum(),
        skipped=passed.null_count(),
    )
    return {row["check"]: row for row in counts.to_dicts()}


def check_table(counts: dict[str, Record]) -> Table:
    judged = [row for row in counts.values() if row["enforced"] or row["passed"] + row["failed"]]
    rows = [
        Row(
            [
                row["check"],
                *(f"{row[name]:,}" for name in ("failed", "passed", "skipped")),
                "enforced" if row["enforced"] else "guide",
            ],
            "plain" if row["enforced"] else "muted",
        )
        for row in sorted(judged, key=lambda row: not row["enforced"])
    ]
    return Table(["Check", "Failed", "Passed", "Not made", "Role"], rows, (1, 2, 3))


def comparator_table(view: View) -> Table:
    def value(row: Record) -> str:
        if row["measure"] == "hazard ratio":
            return ratio_text(row["estimate"], row["lower"], row["upper"])
        estimate, lower, upper = (_number(row[x], "+.3g") for x in ("estimate", "lower", "upper"))
        return estimate if row["lower"] is None else f"{estimate} [{lower}, {upper}]"

    rows = [
        Row(
            [
                row["stratum"],
                f"{row['numerator']}:{row['denominator']}",
                row["comparator"],
                view.name_span([row["first_t"], row["last_t"]]),
                row["measure"],
                value(row),
            ]
        )
        for row in view.records("comparators")
    ]
    header = ["Stratum", "Pair", "Comparator", "Weeks", "Measure"]
    return Table([*header, f"Estimate [{view.interval_name}]"], rows, [5])


def _number(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)
