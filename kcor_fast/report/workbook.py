"""results.xlsx: the result's tables under the sheet names of the reference's workbook."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from ..results.columns import CONTRAST
from ..results.result import StoredTables, tables_of
from ..results.table_files import write_xlsx
from .document import LIMITS, Bullets, Paragraph
from .run.checklist import data_facts, setting_facts, without_folders
from .run.contrast_charts import SELECTION_AT_LENGTH
from .study import protocol_facts
from .view import BINOMIAL_LIMITS, View, with_ratio_limits

_UNCHANGED = ("diagnostics", "comparators", "causes", "subgroups")
_RATIO_LIMITS = ("ratio_wide_lower", "ratio_wide_upper")
_HIDDEN = (
    f"{', '.join(BINOMIAL_LIMITS)} assume binomial deaths. Quote the wide limits, which are shown."
)


def write_workbook(views: list[View], steps: Mapping[str, StoredTables], path: Path) -> None:
    run, result = views[0].run, views[0].result
    tables, summary = tables_of(result), with_ratio_limits(result.summary, result.summary)
    curves = with_ratio_limits(result.curves, summary)
    flags = pl.DataFrame(
        [
            (each["enrollment"], each["quality_flag"], _flagged(each["quality_flag_detail"]))
            for each in run["enrollments"]
        ],
        {"enrollment": pl.String, "quality_flag": pl.Boolean, "quality_flag_detail": pl.String},
        orient="row",
    )
    # A curve gets copied without its summary, so each row carries the verdict.
    verdicts = summary.select(
        *CONTRAST,
        "verdict",
        theta0_status_num="status_numerator",
        theta0_status_den="status_denominator",
    )
    sheets = [
        (
            "summary",
            _joined(_placed(summary, "merged_strata"), flags, ["enrollment"], "dropped_strata"),
        ),
        (
            "dose_pairs",
            _joined(_placed(curves, "selection_hazard_ratio"), verdicts, CONTRAST, "ratio_upper"),
        ),
        ("by_dose", tables["hazards"]),
        ("theta0_diagnostics", tables["fits"]),
        *((name, tables[name]) for name in _UNCHANGED if name in tables),
        ("about", _about(views)),
        *((name, tables[name]) for name in ("estimates", "baseline") if name in tables),
    ]
    for command, step in steps.items():
        own = {f"{command}_{name}": table for name, table in tables_of(step).items() if len(table)}
        # The controls' weekly curves have nearly as many cells as all other sheets together.
        sheets += [(name, table) for name, table in own.items() if name != "control_curves"]
    write_xlsx(sheets, path, hidden={"summary": BINOMIAL_LIMITS, "dose_pairs": BINOMIAL_LIMITS})


def _joined(table: pl.DataFrame, added: pl.DataFrame, keys: list[str], after: str) -> pl.DataFrame:
    """The added columns keep the place that they had in the first release, behind `after`."""
    joined = table.join(added, keys, how="left", nulls_equal=True, maintain_order="left")
    later = table.columns[table.columns.index(after) + 1 :]
    return joined.select(pl.exclude(later), *later)


def _placed(table: pl.DataFrame, after: str) -> pl.DataFrame:
    """The ratio's wide limits keep their released place, behind `after`."""
    own = [name for name in table.columns if name not in _RATIO_LIMITS]
    place = own.index(after) + 1
    return table.select(*own[:place], *_RATIO_LIMITS, *own[place:])


def _flagged(detail: list[dict[str, str]]) -> str | None:
    return "; ".join(f"{x['stratum']}, {x['cohort']}, {x['status']}" for x in detail) or None


def _about(views: list[View]) -> pl.DataFrame:
    run = views[0].run
    rows = [*data_facts(views), ("Hidden columns", _HIDDEN)]
    rows += protocol_facts(run["protocol"])
    if any(view.has("selection_kcor") for view in views):
        rows.append(("If selection fades", SELECTION_AT_LENGTH))
    rows += [("Warning", warning) for warning in without_folders(run, run["warnings"])]
    for block in LIMITS.blocks:
        if isinstance(block, Paragraph | Bullets):
            texts = [block.text] if isinstance(block, Paragraph) else block.items
            rows += [(LIMITS.title, text) for text in texts]
    rows += setting_facts(run["settings"])
    return pl.DataFrame(rows, ["item", "value"], orient="row")
