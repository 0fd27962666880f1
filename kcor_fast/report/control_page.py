"""control.html."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from ..result import Tables
from ..weeks import parse_week
from . import marks
from .checklist import input_names
from .control_tables import ABOUT, OUTCOMES, control_table, tally
from .drawing import draw
from .page import LIMITS, Block, Folded, Paragraph, Section, write_page
from .palette import COLOURS, INK, QUIET_SHADE
from .panel import DASHED, Band, Chart, Dots, Line, Mark, Panel, Shade
from .robustness_parts import (
    Record,
    contrast_cells,
    cut_notice,
    data_section,
    first_strata,
    headline,
    of_enrollment,
    place,
)
from .scales import finite, ratio_scale, week_scale

_COLOUR = COLOURS[2]
_MOST_PANELS = 36
_CONTRAST = ("stratum", "numerator", "denominator")
_KEYS = [
    marks.line_key("KCOR", _COLOUR, 1.6),
    ("interval", Band(np.arange(2), np.zeros(2), np.ones(2), _COLOUR)),
    marks.line_key("expected", INK, 1.0, DASHED),
    marks.dot_key("reporting week, identified", _COLOUR),
    marks.dot_key("not identified or unchecked", _COLOUR, hollow=True),
    ("quiet window", Shade(0, 1, QUIET_SHADE)),
]


def write_control_page(folder: Path, result: Tables) -> None:
    run, summary = result.run, result._table("summary")
    sections = [
        Section(title, [Paragraph(about), *_enrollments(result, name, folder)])
        for name, (title, about) in ABOUT.items()
        if name in summary["control"]
    ]
    opening = [
        data_section(run, result._table("left_out")),
        Section("Outcomes", [Paragraph(OUTCOMES)]),
    ]
    write_page(
        folder / "control.html", "KCOR controls", input_names(run), [*opening, *sections, LIMITS]
    )


def _enrollments(result: Tables, control: str, folder: Path) -> Iterator[Block]:
    enrollments = result.run["enrollments"]
    for described in enrollments:
        rows, curves = (
            of_enrollment(result._table(name), described["enrollment"]).filter(control=control)
            for name in ("summary", "curves")
        )
        if rows.is_empty():
            continue
        main = headline(rows)
        by_contrast = curves.join(main, _CONTRAST, "semi", maintain_order="left").partition_by(
            _CONTRAST, as_dict=True
        )
        panels = [
            _panel(row, by_contrast[tuple(row[key] for key in _CONTRAST)], described)
            for row in main.head(_MOST_PANELS).to_dicts()
        ]
        keys = [key for key in _KEYS if key[0] != "expected" or rows["expected"].count()]
        chart = Chart(control, control, control, "", keys, panels)
        blocks: list[Block] = [
            draw([chart], page=True, folder=folder, kind=None, jobs=1)[chart],
            *cut_notice(rows, "control_summary.csv"),
            Folded("Every stratum as numbers", [control_table(first_strata(rows))]),
        ]
        yield Paragraph(f"{place(rows)}: {tally(rows)}", "strong")
        yield from [Folded("Curves and numbers", blocks)] if len(enrollments) > 1 else blocks


def _panel(row: Record, curve: pl.DataFrame, described: Record) -> Panel:
    t, kcor, lower, upper, expected = (
        curve[name].cast(pl.Float64).to_numpy()
        for name in ("t", "kcor", "lower", "upper", "expected")
    )
    kcor = np.where(kcor > 0, kcor, np.nan)
    x = week_scale(row["enrollment"] and parse_week(row["enrollment"]), described["weeks"])
    settled = t >= (described["anchor"] or [0])[0]
    known = finite(kcor[settled], expected, 1)
    limits = finite(lower[settled], upper[settled]).clip(known.min() / 1.6, known.max() * 1.6)
    reported = t == row["t"]
    drawn: list[Mark] = [
        *(
            Shade(first - 0.5, last + 0.5, QUIET_SHADE)
            for first, last in described["quiet_windows"]
        ),
        Band(t, lower, upper, _COLOUR),
        marks.level_line(x, 1),
        Line(t, kcor, _COLOUR, 1.6),
        Line(t, expected, INK, 1.0, DASHED),
        Dots(t[reported], kcor[reported], _COLOUR, hollow=row["verdict"] != "identified"),
    ]
    stratum, pair = contrast_cells(row)
    y = ratio_scale(finite(known, limits), f"KCOR, {stratum}")
    return Panel(pair, x, y, drawn, row["outcome"] or row["verdict"])
