"""control.html."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from ...core.verdict import IDENTIFIED
from ...core.weeks import parse_week
from ...results.columns import STRATUM_PAIR
from ...results.result import StoredTables, table_of
from ..figures import marks
from ..figures.palette import COLOURS, INK, QUIET_SHADE
from ..figures.panel import DASHED, Chart, Dots, Line, Mark, Panel, Ribbon, Shade
from ..figures.scales import finite, week_scale
from ..figures.svg import gallery_of
from ..text import control_tables
from ..text.blocks import Folded, PageElement, Paragraph, Section
from ..text.causes import MOST_CAUSES, cause_table
from ..text.checklist import input_names
from ..text.control_tables import ABOUT, OUTCOMES, control_table, overall, tally
from ..text.robustness_parts import (
    closing_sections,
    contrast_heading,
    cut_notice,
    first_strata,
    headline,
    of_enrollment,
    spaced_cells,
)
from ..view import Record
from .page import write_page

_COLOUR = COLOURS[2]
_MOST_PANELS = 36
_KEYS = [
    marks.line_key("KCOR", _COLOUR, 1.6),
    marks.ribbon_key("confidence interval", _COLOUR),
    marks.line_key("expected", INK, 1.0, DASHED),
    marks.dot_key("reporting week, identified", _COLOUR),
    marks.dot_key("not identified or unchecked", _COLOUR, hollow=True),
    ("quiet window", Shade(0, 1, QUIET_SHADE)),
]


def write_control_page(folder: Path, result: StoredTables) -> None:
    run, summary = result.run, table_of(result, "summary")
    sections = [Section("Outcomes", [Paragraph(overall(summary), "strong"), Paragraph(OUTCOMES)])]
    sections += [
        Section(title, [Paragraph(about), *_enrollments(result, name)])
        for name, (title, about) in ABOUT.items()
        if name in summary["control"]
    ]
    if len(others := control_tables.other_causes(result)):
        sections.append(Section(control_tables.OTHER_CAUSES, list(_other_causes(others))))
    sections += closing_sections(result)
    write_page(folder / "control.html", "KCOR controls", input_names(run), sections)


def _other_causes(others: pl.DataFrame) -> Iterator[PageElement]:
    yield Paragraph(control_tables.ABOUT_OTHER_CAUSES)
    if others["cause"].n_unique() == MOST_CAUSES:
        yield Paragraph(f"At most {MOST_CAUSES} causes are shown. control_causes.csv has all.")
    for rows in others.partition_by("enrollment"):
        yield Paragraph(contrast_heading(rows), "strong")
        yield control_tables.other_cause_table(rows)
        yield from cut_notice(rows, "control_causes.csv")
        yield Folded("Every stratum as numbers", [cause_table(first_strata(rows).to_dicts())])


def _enrollments(result: StoredTables, control: str) -> Iterator[PageElement]:
    enrollments = result.run["enrollments"]
    for described in enrollments:
        rows, curves = (
            of_enrollment(table_of(result, name), described["enrollment"]).filter(control=control)
            for name in ("summary", "curves")
        )
        if rows.is_empty():
            continue
        main = headline(rows)
        by_contrast = curves.join(main, STRATUM_PAIR, "semi", maintain_order="left").partition_by(
            STRATUM_PAIR, as_dict=True
        )
        panels = [
            _panel(row, by_contrast[tuple(row[key] for key in STRATUM_PAIR)], described)
            for row in main.head(_MOST_PANELS).to_dicts()
        ]
        keys = [key for key in _KEYS if key[0] != "expected" or rows["expected"].count()]
        chart = Chart(control, control, control, "", keys, panels)
        blocks: list[PageElement] = [
            gallery_of(chart),
            *cut_notice(rows, "control_summary.csv"),
            Folded("Every stratum as numbers", [control_table(first_strata(rows))]),
        ]
        yield Paragraph(f"{contrast_heading(rows)}: {tally(rows)}", "strong")
        yield from [Folded("Curves and numbers", blocks)] if len(enrollments) > 1 else blocks


def _panel(row: Record, curve: pl.DataFrame, described: Record) -> Panel:
    t, kcor, lower, upper, expected = (
        curve[name].cast(pl.Float64).to_numpy()
        for name in ("t", "kcor", "wide_lower", "wide_upper", "expected")
    )
    kcor = marks.positive(kcor)
    x = week_scale(row["enrollment"] and parse_week(row["enrollment"]), described["weeks"])
    settled = t >= (described["anchor"] or [0])[0]
    reported = t == row["t"]
    drawn: list[Mark] = [
        *(
            Shade(first - 0.5, last + 0.5, QUIET_SHADE)
            for first, last in described["quiet_windows"]
        ),
        Ribbon(t, lower, upper, _COLOUR),
        marks.level_line(x, 1),
        Line(t, kcor, _COLOUR, 1.6),
        Line(t, expected, INK, 1.0, DASHED),
        Dots(t[reported], kcor[reported], _COLOUR, hollow=row["verdict"] != IDENTIFIED),
    ]
    stratum, pair = spaced_cells(row)
    limits = finite(lower[settled], upper[settled])
    y = marks.ratio_axis(finite(kcor[settled], expected), limits, f"KCOR, {stratum}")
    return Panel(pair, x, y, drawn, row["outcome"] or row["verdict"])
