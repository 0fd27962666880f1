"""What the reports of `sensitivity`, `control` and `doses` share."""

from collections.abc import Iterator, Sequence

import polars as pl

from ..cohorts.table import ALL, POOLED
from .document import Paragraph, Row, Table
from .draw.panel import Chart, Key, Panel
from .run.tables import THETA_RESET
from .view import Record

MOST_STRATA = 24


def verdict_text(row: Record) -> str:
    return f"{row['verdict']}, {THETA_RESET}" if row["uncorrected"] else row["verdict"]


def headline(rows: pl.DataFrame, most: int = 4) -> pl.DataFrame:
    """The rows of `pooled`, or else of `all`, or else of the first few strata."""
    main = next((name for name in (POOLED, ALL) if name in rows["stratum"]), None)
    return rows.filter(stratum=main) if main else first_strata(rows, most)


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


def chart_of(
    rows: pl.DataFrame,
    name: str,
    title: str,
    caption: str,
    keys: Sequence[Key],
    panels: list[Panel],
) -> Chart:
    """A chart of one enrollment's rows, whose file is named like those of a run."""
    if len(rows) and (enrollment := rows["enrollment"][0]):
        name = f"{enrollment}_{name}"
    heading = f"{title}. {contrast_heading(rows)}" if len(rows) else title
    return Chart(name, title, heading, caption, keys, panels)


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
