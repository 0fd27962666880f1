"""The figures of a sensitivity analysis: ranges, one variant a row, and heat maps."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..figures import marks
from ..figures.palette import COLOURS, DIVERGING, INK, MUTED, SET_APART
from ..figures.panel import DASHED, Chart, Dots, Line, Mark, Panel, Shade, gapped
from ..figures.scales import Scale, finite, ratio_scale, ratio_ticks, row_scale
from ..figures.style import literal, ratio_norm, styled, svg_of
from ..pages.page import Picture
from ..text.robustness_parts import contrast_cells

_PAIR = ("numerator", "denominator")
_ACCENT, _RESET = COLOURS[2], COLOURS[3]
# A reset θ can give any value, so it may widen an axis by this factor only.
_ROOM = 2.0
_MAPS_ACROSS = 3


def range_chart(ranges: pl.DataFrame) -> Chart:
    x = _axis(
        ranges, ["kcor", "lowest_without_reset", "highest_without_reset"], ["lowest", "highest"]
    )
    panels = []
    for rows in ranges.partition_by(_PAIR):
        y, at = row_scale(rows["stratum"].to_list()), np.arange(len(rows), dtype=float)
        passed = (rows["verdict"] == "identified").to_numpy()
        kcor = rows["kcor"].to_numpy()
        drawn: list[Mark] = [
            *(Shade(each - 0.5, each + 0.5, SET_APART, True) for each in at[~passed]),
            _upright(1, y),
            _bars(rows, "lowest", "highest", _RESET, 0.9),
            _bars(rows, "lowest_without_reset", "highest_without_reset", _ACCENT, 3),
            Dots(kcor[passed], at[passed], INK, 5),
            Dots(kcor[~passed], at[~passed], INK, 5, hollow=True),
        ]
        title = "cohort {} against {}".format(*rows.select(_PAIR).row(0))
        panels.append(Panel(title, x, y, drawn, remarks=rows["verdict"].to_list()))
    keys = [
        marks.dot_key("as given, identified", INK, 5),
        marks.dot_key("not identified or unchecked", INK, 5, hollow=True),
        marks.line_key("range where no θ was reset", _ACCENT, 3),
        marks.line_key("whole range", _RESET, 0.9),
    ]
    return Chart("ranges", "Ranges", "Ranges", "", keys, panels)


def variant_chart(variants: pl.DataFrame) -> Chart:
    """The variants in the range but outside the grid, with their intervals."""
    variants = variants.filter(pl.col("in_range"), pl.col("start_offset").is_null())
    x = _axis(variants, ["kcor"], ["lower", "upper"])
    panels = []
    for rows in variants.partition_by("stratum", *_PAIR):
        y, at = row_scale(rows["variant"].to_list()), np.arange(len(rows), dtype=float)
        kcor, reset = rows["kcor"].to_numpy(), rows["uncorrected"].to_numpy()
        passed = (rows["verdict"] == "identified").to_numpy()
        drawn: list[Mark] = [
            *(
                Shade(t - 0.5, t + 0.5, SET_APART, True)
                for t in at[rows["analysis"].rle_id() % 2 == 1]
            ),
            _upright(1, y),
            Line(np.full(2, kcor[0]), np.array([y.low, y.high]), INK, 0.7, DASHED),
            _bars(rows, "lower", "upper", MUTED, 0.9),
            Dots(kcor[passed], at[passed], _ACCENT),
            Dots(kcor[~passed & ~reset], at[~passed & ~reset], _ACCENT, hollow=True),
            Dots(kcor[reset], at[reset], _RESET, hollow=True),
        ]
        title = ", ".join(contrast_cells(rows.row(0, named=True)))
        panels.append(Panel(title, x, y, drawn, remarks=["θ reset" * bool(x) for x in reset]))
    keys = [
        marks.dot_key("identified", _ACCENT),
        marks.dot_key("not identified or unchecked", _ACCENT, hollow=True),
        marks.dot_key("a θ was reset", _RESET, hollow=True),
        marks.line_key("as given", INK, 0.7, DASHED),
    ]
    return Chart("variants", "Variants", "Variants", "", keys, panels)


def heat_maps(variants: pl.DataFrame, scale_from: pl.DataFrame) -> Picture | None:
    """The grid of each contrast. All rows of `scale_from` share one colour scale."""
    grid = variants.filter(pl.col("start_offset").is_not_null())
    if grid.is_empty():
        return None
    norm = ratio_norm(scale_from.filter(pl.col("start_offset").is_not_null())["kcor"].to_numpy())
    contrasts = grid.partition_by("stratum", *_PAIR)
    across = min(len(contrasts), _MAPS_ACROSS)
    down = -(-len(contrasts) // across)
    width, height = 3.3 * across + 0.9, 2.45 * down
    with styled():
        figure = Figure(figsize=(width, height))
        for index, rows in enumerate(contrasts):
            row, column = divmod(index, across)
            left, bottom = 0.5 + 3.3 * column, height - 2.45 * row - 2.0
            axes = figure.add_axes((left / width, bottom / height, 2.7 / width, 1.72 / height))
            _heat_map(axes, rows, norm)
            given = variants.join(rows, ["stratum", *_PAIR], "semi").filter(analysis="as given")
            axes.set_title(given["verdict"][0], y=1, loc="right", color=MUTED)
        bar = figure.add_axes((1 - 0.7 / width, 1 - 2.0 / height, 0.12 / width, 1.72 / height))
        figure.colorbar(axes.collections[0], cax=bar)
        bar.set_yticks(*zip(*ratio_ticks(*bar.get_ylim()), strict=True))
        bar.minorticks_off()
        svg = svg_of(figure)
    caption = (
        "kcor by the length of the anchor and by where the quiet windows start, with the verdict "
        "as given. A star marks a reset θ, and an empty cell has no value. Offsets that were "
        "left out are listed at the top."
    )
    return Picture(svg, "Heat maps of kcor, centred on 1", caption)


def _heat_map(axes: Axes, rows: pl.DataFrame, norm: LogNorm) -> None:
    weeks, offsets = (
        rows[x].unique().sort().to_list() for x in ("normalization_weeks", "start_offset")
    )
    values = np.full((len(weeks), len(offsets)), np.nan)
    for length, offset, kcor, reset in rows.select(
        "normalization_weeks", "start_offset", "kcor", "uncorrected"
    ).rows():
        if kcor:
            y, x = weeks.index(length), offsets.index(offset)
            values[y, x] = kcor
            colour = "white" if abs(norm(kcor) - 0.5) > 0.3 else INK
            text = f"{kcor:.2f}" if kcor < 100 else f"{kcor:.0e}"
            axes.text(x, y, text + "*" * reset, ha="center", va="center", size=7, color=colour)
    edges = (np.arange(len(each) + 1) - 0.5 for each in (offsets, weeks))
    axes.pcolormesh(*edges, values, norm=norm, cmap=DIVERGING)
    axes.set_xticks(range(len(offsets)), [f"{each:+d}".replace("-", "−") for each in offsets])
    axes.set_yticks(range(len(weeks)), list(map(str, weeks)))
    axes.set(xlabel="windows' starts moved by, weeks", ylabel="normalization weeks")
    axes.set_title(literal(", ".join(contrast_cells(rows.row(0, named=True)))), y=1)


def _axis(rows: pl.DataFrame, held: list[str], cut: list[str]) -> Scale:
    known = finite(rows.select(held).to_numpy(), 1)
    known = known[known > 0]
    rest = finite(rows.select(cut).to_numpy()).clip(known.min() / _ROOM, known.max() * _ROOM)
    return ratio_scale(finite(known, rest), "KCOR", 5)


def _upright(x: float, y: Scale) -> Line:
    return Line(np.full(2, float(x)), np.array([y.low, y.high]), MUTED, 0.7)


def _bars(rows: pl.DataFrame, low: str, high: str, colour: str, width: float) -> Line:
    at = np.arange(len(rows), dtype=float)
    return Line(gapped(rows[low].to_numpy(), rows[high].to_numpy()), gapped(at, at), colour, width)
