"""What the pages and the printed summaries of `sensitivity` and `control` share."""

from collections.abc import Iterator

import polars as pl

from ...cohorts.table import ALL, POOLED
from ...results.result import StoredTables, table_of
from ..view import Record
from .blocks import LIMITS, Facts, Folded, PageElement, Paragraph, Row, Section, Table
from .checklist import input_facts, setting_facts, warning_paragraphs
from .run_tables import THETA_RESET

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


def closing_sections(result: StoredTables) -> list[Section]:
    run, left_out = result.run, table_of(result, "left_out")
    blocks: list[PageElement] = [
        Facts(input_facts(run)),
        *warning_paragraphs(run),
        Folded("All settings", [Facts(setting_facts(run["settings"]))]),
        *([left_out_table(left_out)] if len(left_out) else []),
    ]
    return [Section("Data and settings", blocks), LIMITS]
