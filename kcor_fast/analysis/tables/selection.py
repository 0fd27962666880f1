"""The reading if selection fades, in the output tables."""

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats

from ..assumptions.selection import Selection
from ..assumptions.selection_search import DEPTHS, HALF_LIVES
from ..estimate import Estimate
from .columns import contrast_keys, frame

READING = [f"selection_{name}" for name in ("kcor", "lower", "upper", "depth", "half_life")]


def tried_points(selection: Selection, estimate: Estimate) -> pl.DataFrame:
    contrast, half_life, depth = at = np.nonzero(np.isfinite(selection.misfit))
    keys = contrast_keys(estimate.cohorts.stratum_labels, estimate.cohorts.pair_labels)
    return frame(
        estimate.plan,
        **{name: labels.gather(contrast) for name, labels in keys.items()},
        depth=DEPTHS[depth],
        half_life=HALF_LIVES[half_life],
        kcor=np.exp(selection.logs[at]),
        misfit=selection.misfit[at],
        compatible=selection.compatible[at],
    )


def pooled_reading(strata: pl.DataFrame, shares: Floats) -> dict[str, Floats]:
    """The weighted mean of the logs, with the weighted distances to the limits added in squares."""
    value, lower, upper = np.log(strata.select(READING[:3]).to_numpy().T).reshape(3, *shares.shape)
    weights = np.where(np.isfinite(lower + upper), shares, 0.0)
    weights /= weights.sum(axis=0)

    def weighted(values: Floats) -> Floats:
        return np.where(weights == 0, 0, weights * values)

    mean = weighted(value).sum(axis=0)
    below, above = (np.linalg.norm(weighted(limit - value), axis=0) for limit in (lower, upper))
    return dict(zip(READING[:3], np.exp([mean, mean - below, mean + above]), strict=True))


def depends_on_selection() -> pl.Expr:
    """Whether the reading and the wide interval differ in lying below, across or above 1."""

    def side(name: str) -> pl.Expr:
        return (pl.col(f"{name}_lower") > 1).cast(int) - (pl.col(f"{name}_upper") < 1).cast(int)

    return side("selection") != side("wide")
