"""results.xlsx: the result's tables under the sheet names of the reference's workbook."""

from pathlib import Path

import polars as pl

from ..results.result import Result
from ..results.spreadsheet import write_xlsx
from .pages.page import LIMITS, Bullets, Paragraph
from .text.checklist import data_facts, setting_facts
from .view import views

_CONTRAST = ["enrollment", "stratum", "numerator", "denominator"]


def write_workbook(result: Result, path: Path) -> None:
    run, tables = result.run, result._tables
    flags = pl.DataFrame(
        [
            (each["enrollment"], each["quality_flag"], _flagged(each["quality_flag_detail"]))
            for each in run["enrollments"]
        ],
        {"enrollment": pl.String, "quality_flag": pl.Boolean, "quality_flag_detail": pl.String},
        orient="row",
    )
    # A curve gets copied without its summary, so each row carries the verdict.
    verdicts = tables["summary"].select(
        *_CONTRAST,
        "verdict",
        theta0_status_num="status_numerator",
        theta0_status_den="status_denominator",
    )
    sheets = [
        ("summary", _joined(result.summary, flags, ["enrollment"])),
        ("dose_pairs", _joined(tables["curves"], verdicts, _CONTRAST)),
        ("by_dose", tables["hazards"]),
        ("theta0_diagnostics", tables["fits"]),
        *((name, tables[name]) for name in ("diagnostics", "comparators") if name in tables),
        ("about", _about(result)),
    ]
    write_xlsx(sheets, path)


def _joined(table: pl.DataFrame, added: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    return table.join(added, keys, how="left", nulls_equal=True, maintain_order="left")


def _flagged(detail: list[dict[str, str]]) -> str | None:
    return "; ".join(f"{x['stratum']}, {x['cohort']}, {x['status']}" for x in detail) or None


def _about(result: Result) -> pl.DataFrame:
    run = result.run
    rows = [*data_facts(run, views(result)).items, *(("Warning", x) for x in run["warnings"])]
    for block in LIMITS.blocks:
        if isinstance(block, Paragraph | Bullets):
            texts = [block.text] if isinstance(block, Paragraph) else block.items
            rows += [(LIMITS.title, text) for text in texts]
    rows += setting_facts(run["settings"]).items
    return pl.DataFrame(rows, ["item", "value"], orient="row")
