"""sensitivity.html."""

from pathlib import Path

import polars as pl

from ...results.result import StoredTables, table_of
from ..charts.sensitivity_charts import grid_chart, range_chart, variant_chart
from ..figures.svg import gallery_of
from ..text import sensitivity_tables as text
from ..text.blocks import Bullets, Folded, PageElement, Paragraph, Section
from ..text.checklist import input_names
from ..text.robustness_parts import (
    closing_sections,
    contrast_heading,
    cut_notice,
    first_strata,
    headline,
    of_enrollment,
)
from .page import write_page


def write_sensitivity_page(folder: Path, result: StoredTables) -> None:
    run = result.run
    sections = [_section(result, each["enrollment"]) for each in run["enrollments"]]
    sections += closing_sections(result)
    write_page(folder / "sensitivity.html", "KCOR sensitivity", input_names(run), sections)


def _section(result: StoredTables, enrollment: str | None) -> Section:
    ranges, variants, acute, thinning = (
        of_enrollment(table_of(result, name), enrollment)
        for name in ("ranges", "variants", "acute", "thinning")
    )
    shown, main = first_strata(ranges), headline(variants)
    of_ranges = gallery_of(range_chart(shown, result.run["settings"]))
    of_variants = gallery_of(variant_chart(main))
    grid = grid_chart(main)
    of_grid: list[PageElement] = [Paragraph(grid.caption, "muted"), gallery_of(grid)]
    blocks: list[PageElement] = [
        Paragraph(text.RANGES),
        *cut_notice(ranges, "sensitivity_ranges.csv"),
        of_ranges,
        Folded("The ranges as numbers", [text.range_table(shown)]),
        Section(
            "Anchor length and window starts",
            of_grid if grid.panels else [Paragraph("The grid was left out.")],
        ),
        Section("The other choices", [of_variants, *_caveats(main)]),
    ]
    censored = variants.join(
        shown["stratum"].unique().to_frame(), "stratum", "semi", maintain_order="left"
    )
    for title, about, table in (
        ("Sample size", text.THINNING, text.thinning_table(first_strata(thinning))),
        ("The skipped weeks", text.ACUTE, text.acute_table(first_strata(acute))),
        ("Censoring at the next dose", text.NEXT_DOSE, text.next_dose_table(censored)),
    ):
        if table.rows:
            blocks.append(Section(title, [Paragraph(about), table]))
    return Section(contrast_heading(ranges), blocks)


def _caveats(variants: pl.DataFrame) -> list[PageElement]:
    name = pl.coalesce(pl.format("window starts moved by {}", "start_offset"), "variant")
    noted = variants.filter("in_range").select(pl.format("{}: {}", name, "caveat")).to_series()
    items = noted.drop_nulls().unique(maintain_order=True).to_list()
    return [Bullets(items)] if items else []
