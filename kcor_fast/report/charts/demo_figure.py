"""The demonstration's pooled curves, with the truth drawn over them."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from ...results.result import Result
from ..figures import marks
from ..figures.drawing import save_charts
from ..figures.palette import INK
from ..figures.panel import DOTTED, Line
from ..view import views
from .curve_charts import leading_curves


def draw_demo(result: Result, truth: pl.DataFrame, folder: Path) -> None:
    """Write demo.png."""
    chart, panels = leading_curves(views(result)[0]), []
    for panel in chart.panels:
        true = truth.filter(numerator=panel.subject[1], denominator=panel.subject[2])
        line = Line(true["t"].to_numpy(), true["truth"].to_numpy(), INK, 1.3, DOTTED)
        panels.append(replace(panel, marks=[*panel.marks, line]))
    keys = [marks.line_key("true KCOR", INK, 1.3, DOTTED), *chart.keys]
    save_charts([replace(chart, name="demo", keys=keys, panels=panels)], folder, "png", jobs=1)
