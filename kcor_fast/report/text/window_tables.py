"""The search for quiet windows in words and a table, for its page and the terminal."""

from collections.abc import Iterable

import polars as pl

from ..view import Record
from .blocks import Row, Table, number_text

ABOUT = (
    "The search uses the deaths of all cohorts together, so it is blind to exposure. The calm "
    "level is the death rate that is expected without waves. Excess and drift are relative to it, "
    "and the bound adds their random error: smaller is better. A shock to one small cohort does "
    "not show here, so the checks of `kcor run` still apply."
)
HOW_TO_USE = "To use the proposed windows, add:"
_STYLES = {"weeks": "d", "deaths": ",.0f", "excess": "+.1%", "drift": "+.1%", "bound": ".1%"}


def window_table(summary: pl.DataFrame) -> Table:
    rows = [Row(_cells(row), note=row["reasons"]) for row in summary.to_dicts()]
    return Table(["rank", "window", *_STYLES, "assessment"], rows, range(2, 2 + len(_STYLES)))


def window_flags(windows: Iterable[str]) -> str:
    return " ".join(f"--quiet-window {each}" for each in windows)


def _cells(row: Record) -> list[str]:
    numbers = (number_text(row[name], style) for name, style in _STYLES.items())
    return [str(row["rank"] or row["origin"]), row["window"], *numbers, row["assessment"]]
