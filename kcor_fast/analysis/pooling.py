"""The pooled contrasts: for each pair, the weighted geometric mean over its strata."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats

from ..cohorts.table import IDENTIFIED, NOT_IDENTIFIED, POOLED, UNCHECKED
from ..core.errors import listed
from ..engine.assumptions import STEPS
from ..engine.cohorts import Cohorts
from ..engine.fit import pooled_logs
from ..engine.intervals import Intervals
from ..engine.plan import Plan
from ..engine.robust_range import pooled_terms
from ..engine.sparse_strata import NO_GROUP, Groups, common_dispersion
from ..results.columns import PAIR, SELECTION
from .contrasts import Contrasts, contrast_keys, frame, text

# The share of its weight that must be identified for a pooled contrast to be.
POOLED_SHARE = 0.95
_NAMED_STRATA = 20


def pool(
    strata: Contrasts, shares: Floats, limits: Intervals, whole: Cohorts, plan: Plan
) -> Contrasts:
    """Pool the first strata by their `shares` [stratum, pair]. The last `limits` are pooled's.

    `whole` has those pairs' cohorts before any merging, with `all` as its last stratum.
    """
    pairs, terms = shares.shape[1], strata.range_terms
    return Contrasts(
        _rows(strata.rows.head(shares.size), shares, common_dispersion(whole, plan), plan),
        pooled_logs(strata.logs, shares),
        pooled_logs(strata.by_wave_factor, shares),
        np.full((len(plan.quiet), pairs), np.nan),
        pooled_terms(terms, shares, whole, plan) if len(terms) else terms[:, :pairs],
        limits.of(slice(-pairs, None)),
    )


def pool_groups(of_groups: Contrasts, groups: Groups, limits: Intervals, plan: Plan) -> Contrasts:
    """One pair's pooled contrast from its groups, described in terms of the strata.

    The groups have no rows in the summary, so the reasons name the heaviest one that fails.
    """
    shares = groups.cohorts.pooling_shares(plan)
    own, strata = of_groups.rows, replace(groups.strata, pairs=(groups.strata.pairs[groups.pair],))
    pooled = pool(of_groups, shares, limits, strata, plan)
    reasons = pooled.rows["reasons"].item()
    failing = shares[:, 0] * (own["verdict"] == NOT_IDENTIFIED).to_numpy()
    if pooled.rows["verdict"].item() == NOT_IDENTIFIED and failing.any():
        heaviest = int(failing.argmax())
        reasons += f"; in the group {groups.names[heaviest]}, {own['reasons'][heaviest]}"
    labels, group = np.array(strata.stratum_labels[: strata.pooled]), groups.of_stratum
    has_value = (group != NO_GROUP) & (own["kcor"].to_numpy() > 0)[group]
    is_shared = has_value & (np.bincount(group + 1)[group + 1] > 1)
    summed = strata.sides[:, -1]  # the cohorts of `all`
    rows = pooled.rows.with_columns(
        reasons=text([reasons]),
        deaths=strata.counts.deaths[summed, plan.skip : plan.report + 1].sum(),
        dropped_strata=text([listed(list(labels[~has_value]), _NAMED_STRATA) or None]),
        merged_strata=text([listed(list(labels[is_shared]), _NAMED_STRATA) or None]),
    )
    return replace(pooled, rows=rows)


def with_replaced(pooled: Contrasts, by_pair: Mapping[int, Contrasts]) -> Contrasts:
    if not by_pair:
        return pooled
    return Contrasts.joined([by_pair.get(i, pooled[i : i + 1]) for i in range(len(pooled))])


def pool_weights(cohorts: Cohorts, plan: Plan, merged: Sequence[Groups]) -> pl.DataFrame:
    """`pool_weight` and `pool_group` for the contrasts of the pooled strata."""
    weights = cohorts.pooling_shares(plan)
    names = np.full(weights.shape, None, object)
    for groups in merged:
        weights[:, groups.pair] = groups.stratum_weights(plan)
        names[:, groups.pair] = np.array([*groups.names, None])[groups.of_stratum]
    columns = {"pool_weight": weights.ravel(), "pool_group": text(names.ravel().tolist())}
    return pl.DataFrame(columns)


def _rows(strata: pl.DataFrame, shares: Floats, common: Floats, plan: Plan) -> pl.DataFrame:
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
    mean = (dispersed * np.nan_to_num(dispersion)).sum(axis=0) / dispersed.sum(axis=0)
    dropped = (names[~kept] for names, kept in zip(grid("stratum").T, has_value.T, strict=True))
    return frame(
        plan,
        **contrast_keys([POOLED], strata.head(shares.shape[1]).select(PAIR).rows()),
        **dict(zip(STEPS, values, strict=True)),
        verdict=text(verdicts.tolist()),
        reasons=text([_reason(*each) for each in zip(verdicts, identified, strict=True)]),
        uncorrected=(counted * grid("uncorrected")).sum(axis=0) > 1 - POOLED_SHARE,
        dispersion=np.fmax(mean, common),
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
