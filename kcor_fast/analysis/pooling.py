"""The pooled contrasts: for each pair, the weighted geometric mean over its strata."""

from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats

from ..cohorts.table import POOLED
from ..core.errors import listed
from ..core.verdict import IDENTIFIED, NOT_IDENTIFIED, UNCHECKED
from ..results.columns import PAIR, SELECTION
from .assumptions.correction_steps import STEPS
from .contrasts import Contrasts
from .engine import pooled_logs
from .frames import contrast_keys, frame, text
from .intervals.limits import Intervals
from .plan import Plan

# The share of its weight that must be identified for a pooled contrast to be.
POOLED_SHARE = 0.95
_NAMED_STRATA = 20


def pool(strata: Contrasts, shares: Floats, limits: Intervals, plan: Plan) -> Contrasts:
    """Pool the first strata by their `shares` [stratum, pair]. The last `limits` are pooled's."""
    pairs = shares.shape[1]
    return Contrasts(
        _rows(strata.rows.head(shares.size), shares, plan),
        pooled_logs(strata.logs, shares),
        pooled_logs(strata.by_wave_factor, shares),
        np.full((len(plan.quiet), pairs), np.nan),
        limits.of(slice(-pairs, None)),
    )


def _rows(strata: pl.DataFrame, shares: Floats, plan: Plan) -> pl.DataFrame:
    def grid(name: str) -> Any:
        return strata[name].to_numpy().reshape(shares.shape)

    values = np.exp(pooled_logs(np.log(strata.select(STEPS).to_numpy().T), shares))
    has_value = grid("kcor") > 0
    counted = np.where(has_value, shares, 0.0)
    counted /= counted.sum(axis=0)
    identified, unchecked = (
        (counted * (grid("verdict") == verdict)).sum(axis=0) for verdict in (IDENTIFIED, UNCHECKED)
    )
    verdicts = np.where(unchecked >= POOLED_SHARE, UNCHECKED, NOT_IDENTIFIED)
    verdicts = np.where(identified >= POOLED_SHARE, IDENTIFIED, verdicts)
    dispersion = grid("dispersion")
    dispersed = np.where(np.isnan(dispersion), 0.0, counted)
    dropped = (names[~kept] for names, kept in zip(grid("stratum").T, has_value.T, strict=True))
    return frame(
        plan,
        **contrast_keys([POOLED], strata.head(shares.shape[1]).select(PAIR).rows()),
        **dict(zip(STEPS, values, strict=True)),
        verdict=text(verdicts.tolist()),
        reasons=text([_reason(*each) for each in zip(verdicts, identified, strict=True)]),
        uncorrected=(counted * grid("uncorrected")).sum(axis=0) > 1 - POOLED_SHARE,
        dispersion=(dispersed * np.nan_to_num(dispersion)).sum(axis=0) / dispersed.sum(axis=0),
        deaths=grid("deaths").sum(axis=0),
        identified_weight=identified,
        dropped_strata=text([listed(list(names), _NAMED_STRATA) or None for names in dropped]),
        **_if_selection_fades(strata, shares),
    )


def _reason(verdict: str, identified: float) -> str:
    if np.isnan(identified):
        return "no stratum has both a value and deaths in the first four accumulated weeks"
    if verdict == UNCHECKED:
        return "its strata are unchecked"
    return f"{np.floor(identified * 100 + 1e-9):.0f}% of its weight is identified"


def _if_selection_fades(strata: pl.DataFrame, shares: Floats) -> dict[str, Floats]:
    """The weighted mean of the logs, with the weighted distances to the limits added in squares."""
    names = SELECTION[:3]
    value, lower, upper = np.log(strata.select(names).to_numpy().T).reshape(3, *shares.shape)
    weights = np.where(np.isfinite(lower + upper), shares, 0.0)
    weights /= weights.sum(axis=0)

    def weighted(values: Floats) -> Floats:
        return np.where(weights == 0, 0, weights * values)

    mean = weighted(value).sum(axis=0)
    below, above = (np.linalg.norm(weighted(limit - value), axis=0) for limit in (lower, upper))
    return dict(zip(names, np.exp([mean, mean - below, mean + above]), strict=True))
