"""The figures of a sensitivity analysis: ranges, one variant a row, and the grid."""

import numpy as np
import polars as pl

from ...core.verdict import IDENTIFIED
from ...results.columns import PAIR, STRATUM_PAIR
from ..figures import marks
from ..figures.palette import COLOURS, INK, MUTED, SET_APART
from ..figures.panel import DASHED, Chart, Dots, Line, Mark, Panel, Shade, Words
from ..figures.scales import Scale, named_scale, row_scale
from ..text.robustness_parts import spaced_cells
from ..text.run_tables import THETA_RESET
from ..view import Record
from .contrast_charts import pair_title

_ACCENT, _RESET = COLOURS[2], COLOURS[3]
# A reset θ can give any value, so such values may widen an axis by this factor at most.
_MAX_AXIS_STRETCH = 2.0


def range_chart(ranges: pl.DataFrame, settings: Record) -> Chart:
    x = _axis(
        ranges, ["kcor", "lowest_without_reset", "highest_without_reset"], ["lowest", "highest"]
    )
    panels = []
    for rows in ranges.partition_by(PAIR):
        y, at = row_scale(rows["stratum"].to_list()), np.arange(len(rows), dtype=float)
        passed = (rows["verdict"] == IDENTIFIED).to_numpy()
        kcor = rows["kcor"].to_numpy()
        drawn: list[Mark] = [
            *(Shade(each - 0.5, each + 0.5, SET_APART, True) for each in at[~passed]),
            marks.upright_line(1, y),
            _bars(rows, "lowest", "highest", _RESET, 0.9),
            _bars(rows, "lowest_without_reset", "highest_without_reset", _ACCENT, 3),
            Dots(kcor[passed], at[passed], INK, 5),
            Dots(kcor[~passed], at[~passed], INK, 5, hollow=True),
        ]
        title = pair_title(rows.select(PAIR).row(0), dict(settings["level_names"]))
        panels.append(Panel(title, x, y, drawn, remarks=rows["verdict"].to_list()))
    keys = [
        marks.dot_key("as given, identified", INK, 5),
        marks.dot_key("not identified or unchecked", INK, 5, hollow=True),
        marks.line_key("range where no θ was reset", _ACCENT, 3),
        marks.line_key("range over all variants", _RESET, 0.9),
    ]
    return Chart("ranges", "Ranges", "Ranges", "", keys, panels)


def variant_chart(variants: pl.DataFrame) -> Chart:
    """The variants in the range but outside the grid, with their intervals."""
    variants = variants.filter(pl.col("in_range"), pl.col("start_offset").is_null())
    x = _axis(variants, ["kcor"], ["wide_lower", "wide_upper"])
    panels = []
    for rows in variants.partition_by(STRATUM_PAIR):
        y, at = row_scale(rows["variant"].to_list()), np.arange(len(rows), dtype=float)
        kcor, reset = rows["kcor"].to_numpy(), rows["uncorrected"].to_numpy()
        passed = (rows["verdict"] == IDENTIFIED).to_numpy()
        drawn: list[Mark] = [
            *(
                Shade(t - 0.5, t + 0.5, SET_APART, True)
                for t in at[rows["analysis"].rle_id() % 2 == 1]
            ),
            marks.upright_line(1, y),
            Line(np.full(2, kcor[0]), np.array([y.low, y.high]), INK, 0.7, DASHED),
            _bars(rows, "wide_lower", "wide_upper", MUTED, 0.9),
            Dots(kcor[passed], at[passed], _ACCENT),
            Dots(kcor[~passed & ~reset], at[~passed & ~reset], _ACCENT, hollow=True),
            Dots(kcor[reset], at[reset], _RESET, hollow=True),
        ]
        title = ", ".join(spaced_cells(rows.row(0, named=True)))
        remarks = [THETA_RESET if was_reset else "" for was_reset in reset]
        panels.append(Panel(title, x, y, drawn, remarks=remarks))
    keys = [
        marks.dot_key(IDENTIFIED, _ACCENT),
        marks.dot_key("not identified or unchecked", _ACCENT, hollow=True),
        marks.dot_key(THETA_RESET, _RESET, hollow=True),
        marks.line_key("as given", INK, 0.7, DASHED),
    ]
    return Chart("variants", "Variants", "Variants", "", keys, panels)


def grid_chart(variants: pl.DataFrame) -> Chart:
    """KCOR over the anchor's length and the windows' starts, for each contrast."""
    grid = variants.filter(pl.col("start_offset").is_not_null())
    panels = [_grid_panel(rows) for rows in grid.partition_by(STRATUM_PAIR)]
    caption = (
        "KCOR by the length of the anchor and by where the quiet windows start. A star marks a "
        f"{THETA_RESET}, and an empty cell has no value. Offsets that were left out are listed at "
        "the end."
    )
    return Chart("grid", "Grid", "Grid", caption, marks.ratio_map_keys(), panels)


def _grid_panel(rows: pl.DataFrame) -> Panel:
    weeks, offsets = (
        rows[x].unique().sort().to_list() for x in ("normalization_weeks", "start_offset")
    )
    values, words = np.full((len(offsets), len(weeks)), np.nan), []
    for length, offset, kcor, reset in rows.select(
        "normalization_weeks", "start_offset", "kcor", "uncorrected"
    ).rows():
        if kcor:
            x, y = offsets.index(offset), weeks.index(length)
            values[x, y] = kcor
            text = f"{kcor:.2f}" if kcor < 10 else f"{kcor:.0f}" if kcor < 1000 else ">999"
            words.append(Words(x, y, f"{text}*" if reset else text, INK))
    edges = (np.arange(len(each) + 1) - 0.5 for each in (offsets, weeks))
    moves = [f"{each:+d}".replace("-", "−") for each in offsets]
    return Panel(
        ", ".join(spaced_cells(rows.row(0, named=True))),
        named_scale(moves, "windows' starts moved by, weeks"),
        named_scale(list(map(str, weeks)), "normalization weeks"),
        [*marks.ratio_map(values, *edges), *words],
    )


def _axis(rows: pl.DataFrame, estimates: list[str], limits: list[str]) -> Scale:
    return marks.ratio_axis(
        rows.select(estimates).to_numpy(),
        rows.select(limits).to_numpy(),
        "KCOR",
        5,
        _MAX_AXIS_STRETCH,
    )


def _bars(rows: pl.DataFrame, low: str, high: str, colour: str, width: float) -> Line:
    at = np.arange(len(rows), dtype=float)
    return marks.bars(rows[low].to_numpy(), rows[high].to_numpy(), at, colour, width)
