"""A run's tables, for the page and the terminal: contrasts, steps, fits, checks and comparators."""

from collections.abc import Callable, Iterator, Sequence

import polars as pl

from ...cohorts.table import POOLED
from ...core.verdict import IDENTIFIED
from ...settings.methods import LIKELIHOOD
from ..view import Record, View, contrast_cells, pair_label
from .answer import (
    DEPENDS_ON_SELECTION,
    IF_SELECTION_FADES,
    dependence,
    dependencies,
    kcor_text,
    only_selection_objects,
    selection_text,
)
from .blocks import Row, Table, Tone, number_text, ratio_text
from .checks import causes_by_contrast

THETA_RESET = "θ reset"
STEPS = (
    "The ratio of cumulative hazards as observed, and after each step up to KCOR; KCOR by "
    "likelihood; the best-fitting selection; and the dispersion that widens the interval."
)
COMPARATORS = "These answer other questions than KCOR, and get no verdict."

_Readings = dict[str, Callable[[Record], str]]


def contrast_table(view: View, *, notes: bool = True, unanchored: bool = True) -> Table:
    """Each contrast's readings and verdict. Without `notes`, two causes stand by the verdict."""
    readings, causes = _readings([view]), causes_by_contrast(view)
    if unanchored:
        readings["unanchored ratio"] = lambda x: ratio_text(
            x["ratio"], x["ratio_wide_lower"], x["ratio_wide_upper"]
        )
    rows = []
    for key, row in view.contrasts.items():
        why = "" if notes else ", ".join(cause.name for cause in causes.get(key, ())[:2])
        if only_selection_objects(row) and not notes:
            why = DEPENDS_ON_SELECTION
        verdict = row["verdict"] + (f": {why}" if why else "")
        cells = [*contrast_cells(row), *(read(row) for read in readings.values()), verdict]
        rows.append(Row(cells, _tone(row), _note(row) if notes else None))
    return Table(["stratum", "pair", *readings, "verdict"], rows, range(2, 2 + len(readings)))


def strata_table(view: View) -> Table:
    """A row for each stratum and a column for each pair, with the first cause of each failure."""
    causes = causes_by_contrast(view)

    def cell(*key: str) -> str:
        row = view.contrasts[key]
        kcor, lower, upper = (
            _three_digits(row[name]) for name in ("kcor", "wide_lower", "wide_upper")
        )
        value = kcor if "–" in (lower, upper) else f"{kcor} [{lower}, {upper}]"
        return f"{value} {causes[key][0].name if key in causes else row['verdict']}"

    rows = [Row([x, *(cell(x, *pair) for pair in view.pairs)]) for x in view.strata[1:]]
    return Table(["stratum", *map(":".join, view.pairs)], rows)


def enrollment_table(views: Sequence[View]) -> Table:
    readings = _readings(views)
    rows = [
        Row(
            [
                str(view.enrollment),
                pair_label(row),
                *(read(row) for read in readings.values()),
                row["verdict"],
                ", ".join(dependencies(row)),
            ],
            _tone(row),
        )
        for view in views
        for row in view.leading
    ]
    header = ["enrolled", "pair", *readings, "verdict", "side of 1 depends on"]
    return Table(header, rows, range(2, 2 + len(readings)))


def step_table(view: View, *, notes: bool) -> Table:
    """From the raw ratio to KCOR, and what else the summary has on each contrast."""
    numbers = {
        **{name: (column, ".3f") for name, column in view.steps.items()},
        f"by {LIKELIHOOD}": ("kcor_mle", ".3f"),
        "depth": ("selection_depth", ".2f"),
        "half-life": ("selection_half_life", ".0f"),
        "dispersion": ("dispersion", ".2f"),
        "deaths": ("deaths", ",.0f"),
    }
    known = {title: how for title, how in numbers.items() if view.has(how[0])}
    rows = [
        Row(
            [
                *contrast_cells(row),
                *(number_text(row[column], style) for column, style in known.values()),
            ],
            note=_note(row) if notes else None,
        )
        for row in view.contrasts.values()
    ]
    return Table(["stratum", "pair", *known], rows, range(2, 2 + len(known)))


def _readings(views: Sequence[View]) -> _Readings:
    interval = f" [{views[0].interval_name}]" * any(view.has("wide_lower") for view in views)
    readings: _Readings = {f"KCOR{interval}": kcor_text}
    if any(view.has("selection_kcor") for view in views):
        readings[IF_SELECTION_FADES] = selection_text
    return readings


def _tone(row: Record) -> Tone:
    return "plain" if row["verdict"] == IDENTIFIED else "warning"


def _note(row: Record) -> str:
    return " ".join(text[0].upper() + text[1:].rstrip(".") + "." for text in _notes(row) if text)


def _notes(row: Record) -> Iterator[str | None]:
    yield row["reasons"]
    if row["uncorrected"] and row["stratum"] == POOLED:
        yield f"partly uncorrected: {THETA_RESET} in some strata"
    yield row["cross_check"] and f"cross-check: {row['cross_check']}"
    yield row["dropped_strata"] and f"without a value, so left out: {row['dropped_strata']}"
    yield dependence(row)
    if row["replicates_missing"] and row["kcor"] is not None:
        yield f"replicates without a value: {row['replicates_missing']:,}"
    if row["replicates_reset"] and not row["uncorrected"]:
        yield f"replicates with a {THETA_RESET}: {row['replicates_reset']:,}"


def fit_table(view: View) -> Table:
    numbers = {
        "enrolled": ("enrolled", ",.0f"),
        "deaths": ("deaths", ",.0f"),
        "quiet deaths": ("quiet_deaths", ",.0f"),
        "later dosed": ("later_dose_share", ".0%"),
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
                *(number_text(fit[column], style) for column, style in known.values()),
                fit["status"],
            ],
            "plain" if fit["status"] == "OK" else "warning",
            fit["reason"],
        )
        for fit in fits
    ]
    return Table(["stratum", "cohort", *known, "status"], rows, range(2, 2 + len(known)))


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
    return Table(["check", "failed", "passed", "not made", "role"], rows, (1, 2, 3))


def comparator_table(view: View) -> Table:
    def value(row: Record) -> str:
        if row["measure"] == "hazard ratio":
            return ratio_text(row["estimate"], row["lower"], row["upper"])
        estimate, lower, upper = (
            number_text(row[x], "+.3g") for x in ("estimate", "lower", "upper")
        )
        return estimate if row["lower"] is None else f"{estimate} [{lower}, {upper}]"

    rows = [
        Row(
            [
                *contrast_cells(row),
                row["comparator"],
                view.name_span([row["first_t"], row["last_t"]]),
                row["measure"],
                value(row),
            ]
        )
        for row in view.records("comparators")
    ]
    header = ["stratum", "pair", "comparator", "weeks", "measure"]
    return Table([*header, f"estimate [{view.interval_name}]"], rows, [5])


def _three_digits(value: float | None) -> str:
    return number_text(value, ".2f" if (value or 0) < 9.995 else ".3g")
