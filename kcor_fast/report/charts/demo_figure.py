"""The demonstration's pooled curves, with the truth drawn over them."""

from pathlib import Path

import polars as pl
from matplotlib.figure import Figure

from ...results.result import Result
from ..figures.palette import INK
from ..figures.style import save_figure, styled


def draw_demo(result: Result, truth: pl.DataFrame, path: Path) -> None:
    pairs = truth.partition_by("numerator", "denominator", as_dict=True)
    with styled():
        figure = Figure(figsize=(10, 3.8))
        figure.subplots_adjust(left=0.06, right=0.99, top=0.88, bottom=0.16, wspace=0.15)
        for axes, (pair, true) in zip(figure.subplots(1, len(pairs)), pairs.items(), strict=True):
            keys = result.plot(axes, pair=pair).get_legend()
            assert keys is not None
            names = ["true KCOR", *(text.get_text() for text in keys.get_texts())]
            handles = [*filter(None, keys.legend_handles)]
            keys.remove()
            (line,) = axes.plot(true["t"], true["truth"], color=INK, linestyle=":", linewidth=1.6)
        figure.legend([line, *handles], names, loc="lower center", ncols=len(names))
        save_figure(figure, path, "png")
