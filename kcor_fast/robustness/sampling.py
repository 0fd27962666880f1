"""What variants and controls are made of: samples, wider bins and a known effect in the counts."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..cohorts.formulas import depleted, weekly_hazard
from ..cohorts.table import Counts, Enrollment, Floats, spread_interval
from ..engine.cohorts import Cohorts
from ..engine.fit import neutralized, pooled_logs
from ..engine.plan import Plan
from ..engine.sparse_strata import Groups, sparse_groups

NO_COUNTS = "the input has hazards, but no counts"


class LeftOut(NamedTuple):
    """A variant or a control that does not apply to the input."""

    analysis: str
    variant: str | None
    reason: str


def left_out_table(items: Iterable[tuple[str | None, LeftOut]]) -> pl.DataFrame:
    """A table made from pairs of an enrollment's label and an item that was left out."""
    schema = dict.fromkeys(["enrollment", *LeftOut._fields], pl.String)
    return pl.DataFrame([(label, *item) for label, item in items], schema, orient="row")


def with_pooled(
    logs: Floats, cohorts: Cohorts, plan: Plan, of_groups: Callable[[Groups], Floats]
) -> Floats:
    """Logs [..., contrast], followed by the pooled contrasts if there are any.

    Where sparse strata are merged, `of_groups` gives the same logs for a pair's groups.
    """
    if not cohorts.pooled:
        return logs
    pooled = pooled_logs(logs, cohorts.pooling_shares(plan))
    for groups in sparse_groups(cohorts, plan):
        shares = groups.cohorts.pooling_shares(plan)
        pooled[..., [groups.pair]] = pooled_logs(of_groups(groups), shares)
    return np.concatenate([logs, pooled], axis=-1)


def contrast_deaths(cohorts: Cohorts, weeks: slice) -> Floats:
    """Deaths [numerator|denominator, contrast]. A pooled contrast has the deaths of `all`."""
    deaths = cohorts.counts.deaths[:, weeks].sum(axis=1)[cohorts.sides]
    if cohorts.pooled:
        deaths = np.hstack([deaths, deaths[:, -len(cohorts.pairs) :]])
    return deaths if cohorts.has_counts else deaths * np.nan


def with_settings(plan: Plan, **changes: Any) -> Plan:
    """The plan with changed settings. Use it only for settings that its other fields ignore."""
    return replace(plan, settings=plan.settings.replace(**changes))


# Random samples of the people in a count table. Each keeps their week of death or censoring.

Cells = NDArray[np.int64]

_ROUNDING = 1e-6


def generator(seed: int, enrollment: int | None, *purpose: int) -> np.random.Generator:
    """A random generator that does not depend on other enrollments or on earlier draws."""
    return np.random.default_rng([seed, enrollment or 0, *purpose])


def why_no_sample(counts: Counts | None) -> str | None:
    if counts is None:
        return NO_COUNTS
    if (censored_counts(counts) < -_ROUNDING * (1 + counts.at_risk)).any():
        return "people join the risk sets, so they cannot be followed one by one"
    return None


def rounding_caveat(counts: Counts) -> str | None:
    fractional = np.abs(counts.deaths - np.rint(counts.deaths)).max(initial=0) > _ROUNDING
    return "fractional counts were rounded to whole people" if fractional else None


def censored_counts(counts: Counts) -> Floats:
    """The people censored at the end of each week. All survivors are censored in the last."""
    left = counts.at_risk - counts.deaths
    left[..., :-1] -= counts.at_risk[..., 1:]
    return left


def thin(counts: Counts, fraction: float, rng: np.random.Generator) -> Counts:
    """Keep each person with that probability."""
    return _counts(rng.binomial(_cells(counts), fraction), counts)


def split(counts: Counts, rng: np.random.Generator) -> tuple[Counts, Counts]:
    """Assign each person to one of two halves at random."""
    cells = _cells(counts)
    first_half = rng.binomial(cells, 0.5)
    return _counts(first_half, counts), _counts(cells - first_half, counts)


def _cells(counts: Counts) -> Cells:
    """Whole numbers of people [..., t, deaths|censored]. Rounding keeps the total."""
    cells = np.stack([counts.deaths, np.maximum(censored_counts(counts), 0)], axis=-1)
    gone = np.rint(cells.reshape(*cells.shape[:-2], -1).cumsum(axis=-1)).astype(np.int64)
    return np.diff(gone, prepend=0).reshape(cells.shape)


def _counts(cells: Cells, whole: Counts) -> Counts:
    deaths, exits = np.moveaxis(cells.astype(np.float64, order="C"), -1, 0).copy()
    at_risk = np.cumsum((deaths + exits)[..., ::-1], axis=-1)[..., ::-1].copy()
    exits[..., -1] = 0
    return Counts(at_risk, deaths, exits).with_intervals(whole.interval_lengths)


def binned(enrollment: Enrollment, weeks: int, start: int) -> Enrollment:
    """Merge the weeks into bins, and spread each bin's deaths over its weeks again.

    The bins begin at t = `start`, so that none holds a skipped week. The last may be shorter.
    """
    bins = [slice(t, t + weeks) for t in range(start, enrollment.weeks, weeks)]
    if enrollment.counts is None:
        assert enrollment.hazards is not None
        hazards = enrollment.hazards.copy()
        for at in bins:
            hazards[..., at] = hazards[..., at].mean(axis=-1, keepdims=True)
        return replace(enrollment, hazards=hazards)
    given = enrollment.counts
    at_risk, deaths = given.at_risk.copy(), given.deaths.copy()
    lengths = np.ones_like(deaths) if given.interval_lengths is None else given.interval_lengths
    for at in bins:
        alive, dead = given.at_risk[..., at], given.deaths[..., at]
        total = np.minimum(dead.sum(axis=-1), alive[..., 0])
        at_risk[..., at], deaths[..., at] = spread_interval(alive[..., 0], total, dead.shape[-1])
        lengths[..., at] = np.maximum(lengths[..., at], dead.shape[-1])
    exits = np.maximum(censored_counts(Counts(at_risk, deaths, given.exits)), 0)
    exits[..., -1] = 0
    return replace(enrollment, counts=Counts(at_risk, deaths, exits).with_intervals(lengths))


# The positive control: multiply every member's hazard by a known factor.

_MAX_CUMULATIVE_HAZARD = 1e260


def inject(counts: Counts, theta: Floats, multiplier: Floats, skip: int) -> Counts:
    """The counts [cohort, t] if each member's hazard were multiplied by `multiplier` [t].

    Under gamma frailty of variance θ, counted from t = `skip`, extra deaths also deplete the frail
    sooner: H0′ = Σ r·ΔH0, and H′ = log1p(θ·H0′)/θ. The rate of censoring does not change.
    """
    survivors = counts.at_risk - counts.deaths
    dies_out = (counts.at_risk > 0) & (survivors <= 0)
    censoring_rate = np.divide(
        censored_counts(counts), survivors, out=np.zeros_like(survivors), where=survivors > 0
    )

    hazard = np.nan_to_num(weekly_hazard(counts.at_risk, counts.deaths))
    baseline = np.minimum(
        neutralized(hazard[:, skip:].cumsum(axis=1), theta), _MAX_CUMULATIVE_HAZARD
    )
    changed = depleted(multiplied(baseline, multiplier[skip:]), theta[:, None])
    hazard[:, skip:] = np.diff(changed, prepend=0)
    risk = np.where(dies_out, 1, -np.expm1(-hazard))

    staying = np.cumprod((1 - risk) * (1 - censoring_rate), axis=1)[:, :-1]
    at_risk = counts.at_risk[:, :1] * np.pad(staying, ((0, 0), (1, 0)), constant_values=1)
    exits = at_risk * (1 - risk) * censoring_rate
    exits[:, -1] = 0
    return Counts(at_risk, at_risk * risk, exits).with_intervals(counts.interval_lengths)


def multiplied(cumulative: Floats, multiplier: Floats) -> Floats:
    """A cumulative hazard [cohort, t] with each week's increment multiplied."""
    return np.cumsum(np.diff(cumulative, prepend=0) * multiplier, axis=1)
