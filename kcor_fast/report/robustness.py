"""What the reports of `sensitivity`, `control` and `doses` share, and finding them beside a run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ..cohorts.table import ALL, POOLED
from ..core.errors import KcorError
from ..results.result import StoredTables, load_beside
from ..results.saving import DOSES
from .document import (
    LIMITS,
    Facts,
    Folded,
    Paragraph,
    Row,
    Section,
    Table,
)
from .run.checklist import input_facts, setting_facts
from .run.tables import THETA_RESET
from .view import Record

# What the pages and the printed summaries of `sensitivity` and `control` share.

MOST_STRATA = 24


def verdict_text(row: Record) -> str:
    return f"{row['verdict']}, {THETA_RESET}" if row["uncorrected"] else row["verdict"]


def headline(rows: pl.DataFrame, most: int = 4) -> pl.DataFrame:
    """The rows of `all` and `pooled`, or without those, of the first few strata."""
    derived = rows.filter(pl.col("stratum").is_in([ALL, POOLED]))
    return first_strata(rows, most) if derived.is_empty() else derived


def first_strata(rows: pl.DataFrame, most: int = MOST_STRATA) -> pl.DataFrame:
    """The rows of that many strata, and of `all` and `pooled`."""
    kept = [*rows["stratum"].unique(maintain_order=True).head(most), ALL, POOLED]
    return rows.filter(pl.col("stratum").is_in(kept))


def cut_notice(rows: pl.DataFrame, file: str) -> Iterator[Paragraph]:
    if len(first_strata(rows)) < len(rows):
        yield Paragraph(
            f"Only the first {MOST_STRATA} strata are shown. {file} has them all.", "warning"
        )


def of_enrollment(rows: pl.DataFrame, enrollment: str | None) -> pl.DataFrame:
    return rows.filter(pl.col("enrollment").eq_missing(enrollment))


def contrast_heading(rows: pl.DataFrame) -> str:
    """The enrollment and the reporting week of some rows."""
    enrollment, week, t = rows.select("enrollment", "week", "t").row(0)
    return f"Enrollment {enrollment}, at week {week}" if enrollment else f"At t = {t}"


def spaced_cells(row: Record) -> list[str]:
    """The stratum and the pair. A control's cohorts have names like “half A”."""
    return [row["stratum"], f"{row['numerator']} : {row['denominator']}"]


def left_out_table(left_out: pl.DataFrame) -> Table:
    """One row for each reason, with the enrollments that it applies to."""
    grouped = (
        left_out.group_by("analysis", "variant", "reason", maintain_order=True)
        .agg(pl.col("enrollment").drop_nulls().str.join(", "))
        .group_by("analysis", "reason", "enrollment", maintain_order=True)
        .agg(pl.col("variant").drop_nulls().str.join(", "))
    )
    rows = [
        Row([analysis, enrollments, reason], note=variants or None)
        for analysis, reason, enrollments, variants in grouped.rows()
    ]
    return Table(["left out", "enrollment", "why"], rows)


def closing_sections(run: Record) -> list[Section]:
    settings = Folded("All settings", [Facts(setting_facts(run["settings"]))])
    return [Section("Data and settings", [Facts(input_facts(run)), settings]), LIMITS]


# The results of `sensitivity`, `control` and `doses` that share a folder with a run.

# These add to a run's output, and change none of the numbers that the other commands give.
_IRRELEVANT_SETTINGS = {"causes", "comparators", "level_names", "selection"}
# `doses` fits nothing. The digests of the counts stand for the settings that only reading uses.
_SETTINGS_OF_DOSES = ("enroll", "end", "birth_years", "band", "by", "where", "outcome")


class Companion(NamedTuple):
    """`result` is given only if it belongs to the run. Otherwise `absence` says why not."""

    result: StoredTables | None
    absence: str = ""


def companion(run: dict[str, Any], folder: Path | None, command: str) -> Companion:
    remedy = f"“kcor {command}” with this run's input, settings and --out adds them to this page."
    try:
        found = load_beside(folder, command) if folder else None
    except KcorError:
        return Companion(None, f"Those in the folder cannot be read. {remedy}")
    if found is None:
        return Companion(None, f"Not run. {remedy}")
    theirs = _comparable_doses(found.run, run) if command == DOSES.command else found.run
    if other := difference(run, theirs):
        return Companion(None, f"Those in the folder are for {other}, and not shown. {remedy}")
    return Companion(found)


def _comparable_doses(doses: dict[str, Any], run: dict[str, Any]) -> dict[str, Any]:
    """A run may also be made from the counts that `kcor aggregate` wrote of the same records."""
    ours, theirs = run["settings"], {name: doses["settings"][name] for name in _SETTINGS_OF_DOSES}
    if "digests" in run and run["digests"].items() <= doses["aggregate_digests"].items():
        # What the run leaves open has been applied to those counts.
        theirs = {name: value if ours[name] else ours[name] for name, value in theirs.items()}
        return doses | {"settings": theirs, "digests": doses["aggregate_digests"]}
    return doses | {"settings": theirs}


def difference(run: dict[str, Any], other: dict[str, Any]) -> str | None:
    """How two records differ in input or settings, in words. None if they do not."""
    ours, theirs = run["settings"], dict(other["settings"])
    # `control --flat` adds its enrollments to those that were asked for.
    flat = other.get("controls", {}).get("flat", [])
    if ours["enroll"] and set(theirs["enroll"]) == {*ours["enroll"], *flat}:
        theirs["enroll"] = ours["enroll"]
    shared = (name for name in ours if name in theirs and name not in _IRRELEVANT_SETTINGS)
    if changed := [name for name in shared if ours[name] != theirs[name]]:
        return f"other settings ({', '.join(changed)})"
    if "digests" in run and "digests" in other:
        is_same = run["digests"].items() <= other["digests"].items()
    else:
        is_same = (run["inputs"], run["rows"]["read"]) == (other["inputs"], other["rows"]["read"])
    return None if is_same else "another input"
