"""Each pair's main result after half a year, one year, two years, and at the end of follow-up."""

from collections.abc import Iterable

import numpy as np

from ...core.weeks import WEEKS_A_YEAR
from ..view import Record, View, pair_of
from .blocks import Row, Table, ratio_text

ABOUT = (
    "The checks and the verdict are those of the reporting week. Choose that week before you look "
    "at the results: among several intervals, one can exclude 1 by chance."
)
_WEEKS = (WEEKS_A_YEAR // 2, WEEKS_A_YEAR, 2 * WEEKS_A_YEAR)


def horizons(view: View) -> list[int]:
    """The values of t that lie in follow-up and after the anchor."""
    last, anchor = view.described["weeks"] - 1, view.described["anchor"]
    return sorted({t for t in (*_WEEKS, last) if anchor and anchor[-1] < t <= last})


def horizon_line(view: View, row: Record) -> str:
    """The horizons other than the reporting week. Empty if none of them has a value."""
    weeks = [t for t in horizons(view) if t != row["t"]]
    values = _kcor_at(view, row, weeks, decimals=2)
    if set(values) <= {"–"}:
        return ""
    parts = (f"{t} weeks: {value}" for t, value in zip(weeks, values, strict=True))
    return f"After {'; '.join(parts)}."


def horizon_table(view: View) -> Table:
    weeks = horizons(view)
    header = [f"{t} weeks" + (f" ({view.name_week(t)})" if view.enrollment else "") for t in weeks]
    rows = [
        Row([view.pair_name(pair_of(row)), *_kcor_at(view, row, weeks), row["verdict"]])
        for row in view.leading
    ]
    return Table(["KCOR after", *header, "verdict"], rows, range(1, len(weeks) + 1))


def _kcor_at(view: View, row: Record, weeks: Iterable[int], decimals: int = 3) -> list[str]:
    curve = view.curves[row["stratum"], *pair_of(row)]
    values = np.column_stack([curve["kcor"], curve["wide_lower"], curve["wide_upper"]])
    by_week = dict(zip(curve["t"].tolist(), values.tolist(), strict=True))
    return [
        ratio_text(kcor, low, high, decimals) for kcor, low, high in (by_week[t] for t in weeks)
    ]
