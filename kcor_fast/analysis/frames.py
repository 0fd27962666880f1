"""Building tidy polars frames from the engine's arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from .plan import Plan


def labels(values: Sequence[str | None], picks: np.ndarray) -> pl.Series:
    """values[picks]. Categories keep long tables small."""
    return pl.Series(values, dtype=pl.Categorical)[picks]


def text(values: Sequence[str | None]) -> pl.Series:
    return pl.Series(values, dtype=pl.String)


def frame(plan: Plan, **columns: Any) -> pl.DataFrame:
    """The columns after the enrollment's, flattened, with NaN as missing."""
    series = [
        values.alias(name)
        if isinstance(values, pl.Series)
        else pl.Series(name, np.ravel(values), nan_to_null=True)
        for name, values in columns.items()
    ]
    enrollment = None if plan.enrollment is None else plan.name_week(0)
    first = labels([enrollment], np.zeros(len(series[0]), np.uint32)).alias("enrollment")
    return pl.DataFrame([first, *series])


def cohort_keys(
    strata: Sequence[str], levels: Sequence[str], repeats: int = 1
) -> dict[str, pl.Series]:
    stratum, level = _grid(len(strata), len(levels), repeats)
    return {"stratum": labels(strata, stratum), "cohort": labels(levels, level)}


def contrast_keys(
    strata: Sequence[str], pairs: Sequence[tuple[str, str]], repeats: int = 1
) -> dict[str, pl.Series]:
    stratum, pair = _grid(len(strata), len(pairs), repeats)
    return {
        "stratum": labels(strata, stratum),
        "numerator": labels([a for a, _ in pairs], pair),
        "denominator": labels([b for _, b in pairs], pair),
    }


def week_keys(plan: Plan, weeks: Any, repeats: int) -> dict[str, Any]:
    names = [None if plan.enrollment is None else plan.name_week(int(t)) for t in weeks]
    picks = np.tile(np.arange(len(names), dtype=np.uint32), repeats)
    return {"week": labels(names, picks), "t": np.tile(np.asarray(weeks, np.int64), repeats)}


def _grid(outer: int, inner: int, repeats: int) -> tuple[Any, Any]:
    rows = np.arange(outer * inner, dtype=np.uint32).repeat(repeats)
    return np.divmod(rows, np.uint32(max(inner, 1)))
