"""Confidence intervals, by the bootstrap or the delta method."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO, contrast, neutralize
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, Singles, aligned_empty
from kcor_kernels.percentiles import DEFINED, DEVIATION, percentile_limits
from kcor_kernels.resample import draw, prepare_cells

from ..cohorts.formulas import widened
from ..runtime import progress
from ..runtime.threads import run_in_threads, worker_count
from .cohorts import Cohorts, InputIntervals
from .fit import (
    Estimate,
    Lanes,
    Pool,
    correct_and_sum,
    corrected_cumulative,
    fit_cohorts,
    pooled_logs,
    solve,
    transform,
)
from .influence import Influence, log_variances
from .plan import Plan, fewest_replicates


@dataclass(frozen=True, eq=False)
class Intervals:
    """`binomial` is [LOWER|UPPER, RATIO|KCOR, contrast, week], before widening by the dispersion.

    Only a bootstrap gives the rest, which is NaN otherwise. `band` [contrast, week] is the
    half-width in log kcor that holds the whole curve. For each contrast, `missing` counts the
    replicates without a kcor in the reporting week, and `reset` those in which a θ was reset.
    """

    binomial: Floats
    band: Floats
    missing: Floats
    reset: Floats

    @classmethod
    def without_replicates(cls, binomial: Floats) -> "Intervals":
        unknown = np.broadcast_to(np.nan, binomial.shape[2:])
        return cls(binomial, unknown, unknown[:, 0], unknown[:, 0])

    @classmethod
    def joined(cls, parts: Sequence["Intervals"]) -> "Intervals":
        return cls(
            np.concatenate([each.binomial for each in parts], axis=2),
            np.concatenate([each.band for each in parts]),
            np.concatenate([each.missing for each in parts]),
            np.concatenate([each.reset for each in parts]),
        )

    def of(self, contrasts: slice = slice(None), weeks: slice = slice(None)) -> "Intervals":
        return Intervals(
            self.binomial[:, :, contrasts, weeks],
            self.band[contrasts, weeks],
            self.missing[contrasts],
            self.reset[contrasts],
        )

    def columns(self, ratio: Floats, kcor: Floats, dispersion: Floats) -> dict[str, Floats]:
        """The limits of values [contrast, week].

        There are none if the value is missing or 0: resampling no deaths gives no deaths.
        """
        dispersion = dispersion[:, None]
        binomial = np.where(kcor > 0, self.binomial[:, KCOR], np.nan)
        reach = np.exp(self.band)
        # Where replicates are skewed, a symmetric band could lie inside the pointwise interval.
        band = np.minimum(kcor / reach, binomial[0]), np.maximum(kcor * reach, binomial[1])
        by_prefix = {
            "": binomial,
            "ratio_": np.where(ratio > 0, self.binomial[:, RATIO], np.nan),
            "wide_": widened(binomial, kcor, dispersion),
            "band_": widened(np.array(band), kcor, dispersion),
        }
        return {
            f"{prefix}{side}": values
            for prefix, limits in by_prefix.items()
            for side, values in zip(("lower", "upper"), limits, strict=True)
        }


class Draws:
    """The counts of replicates. A draw depends on the seed and the cohort's labels alone."""

    def __init__(self, cohorts: Cohorts, seed: int) -> None:
        counts = cohorts.counts
        names = (repr((seed, x.label, level)) for x in cohorts.strata for level in cohorts.levels)
        digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
        self.keys = np.array([int.from_bytes(digest) for digest in digests], dtype=np.uint64)
        self.cells = prepare_cells(counts.at_risk, counts.deaths)
        self.deaths, self.lengths = counts.deaths, counts.interval_lengths

    def fill(self, lanes: Lanes, cohorts: slice, first_replicate: int) -> None:
        """Draw risk sets and deaths. These cohorts share the blocks of `lanes` equally."""
        cells = self.cells._replace(table_of=self.cells.table_of[cohorts])
        draw(*cells, self.keys[cohorts], first_replicate, lanes.at_risk, lanes.deaths)
        if self.lengths is not None:
            _spread_again(lanes, self.deaths[cohorts], InputIntervals(self.lengths[cohorts]))


def _spread_again(lanes: Lanes, deaths: Floats, intervals: InputIntervals) -> None:
    """Only an interval's total was observed, so spread each drawn total as `deaths` were spread."""
    shape = (len(deaths), -1, *lanes.deaths.shape[1:])
    drawn, at_risk = (x.reshape(shape).swapaxes(1, 2) for x in (lanes.deaths, lanes.at_risk))
    totals = intervals.own_totals(deaths)
    shares = np.divide(deaths, totals, np.zeros_like(deaths), where=totals > 0)
    spread = intervals.own_totals(drawn) * shares[..., None, None]
    at_risk[:, 1:] += (drawn - spread).cumsum(axis=1)[:, :-1]
    drawn[:] = spread


# The bootstrap: each replicate repeats the hazards, the fit, the inversion and the anchor.
#
# Replicates come in batches. A task takes some strata through one batch, from the draws to their
# percentiles, and writes to nothing that another task can see. It hands back its part of the pooled
# curves as sums of whole numbers, so no result depends on how the strata were split among tasks.

# More replicates than this run as equal batches, whose limits are averaged. Memory then stays flat.
MAX_BATCH = 1024
# Sizes in lane-weeks. One call of the kernels should fit the processor's cache, and hide Python's
# overhead. A task should be long beside the cost of its memory, and short enough for Ctrl-C.
_CALL_SIZE = 160_000
_TASK_SIZE = 12_000_000
# Later batches draw from the same tables, which are kept for this many tasks.
_KEPT_DRAWS = 4
# A pooled stratum keeps a trace of weight in a replicate that draws none of its early deaths. If it
# is the only one with a value, dropping those replicates would narrow the interval.
_LEAST_EARLY_DEATHS = 0.01


class _Outcome(NamedTuple):
    """What one batch gave for some strata, under one plan.

    `summaries` has what `_summarize` gives for each contrast, and `resets` counts its replicates
    with a θ that was reset. For each pair, `pools` holds these strata's part of the pooled curves,
    and `pooled_reset` [pair, replicate] says whether any of them had a reset.
    """

    summaries: Floats
    resets: Floats
    pools: list[Pool]
    pooled_reset: np.ndarray


def bootstrap(cohorts: Cohorts, asked: Sequence[tuple[Plan, Ints]]) -> list[Intervals]:
    """Each plan's percentile intervals in its weeks, which hold the anchor and the reporting week.

    The plans meet the same replicates, so they must agree in seed, replicates, hazard and
    confidence.
    """
    cohorts, first = cohorts.compared(), asked[0][0]
    asked = [(plan.with_tolerance(plan.method.replicate_tolerance), weeks) for plan, weeks in asked]
    early_totals = [cohorts.early_deaths(plan).sum(axis=0).clip(min=1) for plan, _ in asked]
    batches = _batches(first)
    pieces = list(cohorts.pieces(_strata_in_a_task(cohorts, first, batches)))
    draws_of = lru_cache(_KEPT_DRAWS * (len(batches) > 1))(partial(Draws, seed=first.settings.seed))

    def task(piece: Cohorts, batch: range) -> list[_Outcome]:
        each_plan = zip(asked, early_totals, strict=True)
        analyses = [_Replicates(piece, batch, *each, total) for each, total in each_plan]
        _resample(piece, draws_of(piece), batch, analyses)
        return [each.outcome for each in analyses]

    tasks = (partial(task, piece, batch) for batch in batches for piece in pieces)
    totals = [_Totals(cohorts, *each) for each in asked]
    with progress.track(f"Bootstrap from {first.name_week(0)}", len(batches) * len(pieces)) as step:
        for outcomes in run_in_threads(tasks, first.settings.jobs):
            for total, outcome in zip(totals, outcomes, strict=True):
                total.add(outcome)
            step(1)
    return [total.intervals() for total in totals]


def _batches(plan: Plan) -> list[range]:
    """At a high confidence they are longer than usual, so that each reaches the tails."""
    replicates, fewest = plan.settings.replicates, fewest_replicates(plan.settings.confidence)
    count = max(min(-(-replicates // MAX_BATCH), replicates // (2 * fewest)), 1)
    return [range(*ends) for ends in pairwise(replicates * i // count for i in range(count + 1))]


def _width(batch: range) -> int:
    """The replicates, filled up to whole blocks of lanes."""
    return -(-len(batch) // LANES) * LANES


def _strata_in_a_task(cohorts: Cohorts, plan: Plan, batches: list[range]) -> int:
    size = len(cohorts) * _width(batches[0]) * plan.weeks
    tasks, workers = -(-size // _TASK_SIZE), worker_count(plan.settings.jobs)
    if tasks * len(batches) < 4 * workers:  # then every worker should get as many as the others
        tasks = -(-tasks // workers) * workers
    return -(-len(cohorts.strata) // tasks)


def _resample(cohorts: Cohorts, draws: Draws, batch: range, analyses: list["_Replicates"]) -> None:
    """Draw a few cohorts at a time, and compare them as soon as their strata are complete."""
    plan, blocks = analyses[0].plan, _width(batch) // LANES
    at_once = min(_cohorts_at_once(batch, plan), len(cohorts))
    scratch = Lanes.empty(at_once * blocks, plan.weeks)
    for held in _slices(0, len(cohorts), len(analyses[0].logs)):
        for drawn in _slices(held.start, held.stop, at_once):
            lanes = scratch.first((drawn.stop - drawn.start) * blocks)
            draws.fill(lanes, drawn, batch.start)
            transform(lanes, plan)
            for index, each in enumerate(analyses):
                if not index or each.plan.accumulation != analyses[index - 1].plan.accumulation:
                    factors = each.wave_factors[drawn].repeat(_width(batch)).reshape(-1, LANES)
                    correct_and_sum(lanes, factors, each.plan)
                each.fit(lanes, drawn, held)
        for each in analyses:
            each.compare(held)


def _cohorts_at_once(batch: range, plan: Plan) -> int:
    return max(_CALL_SIZE // (_width(batch) * plan.weeks), 1)


def _slices(start: int, stop: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


class _Replicates:
    """One plan's analysis of one task's replicates.

    `logs` [cohort, week, replicate] holds log H0 for a few whole strata at a time. `early_total`
    [pair] is the early deaths of all pooled strata, against which each stratum is weighted.
    """

    def __init__(
        self, cohorts: Cohorts, batch: range, plan: Plan, weeks: Ints, early_total: Floats
    ) -> None:
        self.cohorts, self.batch, self.plan, self.weeks = cohorts, batch, plan, weeks
        self.early_total, self.anchor = early_total, plan.anchor_rows(weeks)
        self.least_early = _LEAST_EARLY_DEATHS * (cohorts.early_deaths(plan) > 0)
        self.wave_factors = cohorts.wave_factors(plan.wave_factor)
        self.too_coarse = cohorts.too_coarse(plan, weeks)
        width, levels, pairs = _width(batch), len(cohorts.levels), len(cohorts.pairs)
        held = levels * max(_cohorts_at_once(batch, plan) // levels, 1)
        self.logs = aligned_empty((held, len(weeks), width), np.float32)
        self.curves = aligned_empty((2, len(weeks), width), np.float32)
        self.reset, self.early = np.empty((held, width), bool), np.empty((held, width))
        contrasts = len(cohorts.strata) * pairs
        self.outcome = _Outcome(
            summaries=np.empty((contrasts, 4, 2, len(weeks))),
            resets=np.empty(contrasts),
            pools=[
                Pool(self.curves.shape, np.float32) for _ in range(pairs if cohorts.pooled else 0)
            ],
            pooled_reset=np.zeros((pairs, len(batch)), bool),
        )

    def fit(self, lanes: Lanes, drawn: slice, held: slice) -> None:
        """Fit and invert the cohorts that were `drawn`, which are among those `held`."""
        plan, width = self.plan, _width(self.batch)
        rows = slice(drawn.start - held.start, drawn.stop - held.start)
        fit = solve(lanes, plan)
        cumulative = corrected_cumulative(lanes, fit, plan)
        neutralize(cumulative, fit.values[status.THETA], self.weeks, self.logs[rows])
        self.reset[rows] = fit.code.reshape(-1, width) > status.LAST_APPLIED
        if self.cohorts.pooled:
            self.early[rows] = lanes.deaths[:, plan.pooling_weeks].sum(axis=1).reshape(-1, width)

    def compare(self, held: slice) -> None:
        """Summarize the contrasts of the strata that are held, and add them to the pools."""
        cohorts, outcome, size = self.cohorts, self.outcome, len(self.batch)
        levels, pairs = len(cohorts.levels), len(cohorts.pairs)
        rows = slice(held.start // levels * pairs, held.stop // levels * pairs)
        sides = cohorts.sides[:, rows] - held.start
        reset = self.reset[sides[0], :size] | self.reset[sides[1], :size]
        outcome.resets[rows] = reset.sum(axis=1)
        for index, (a, b) in enumerate(sides.T.tolist()):
            stratum, pair = divmod(rows.start + index, pairs)
            level = np.zeros(_width(self.batch))
            contrast(self.logs[a], self.logs[b], self.anchor, level, self.curves)
            if self.too_coarse is not None:
                self.curves[KCOR, self.too_coarse[:, rows.start + index]] = np.nan
            if stratum < cohorts.pooled:
                early = np.maximum(self.early[a] + self.early[b], self.least_early[stratum, pair])
                outcome.pools[pair].add(self.curves, early / self.early_total[pair])
                outcome.pooled_reset[pair] |= reset[index] & (early[:size] > 0)
            _summarize(self.curves, size, self.plan, self.anchor, outcome.summaries[rows][index])


def _summarize(
    curves: Singles, size: int, plan: Plan, anchor: tuple[int, int], out: Floats
) -> None:
    """`out` gets what `percentile_limits` gives for `size` replicates of one contrast.

    Its standard deviations are multiplied to the half-width of the band, which holds whole curves.
    """
    confidence, width = plan.settings.confidence, curves.shape[2]
    keys, largest = np.empty(width, np.int32), np.empty(width, np.float32)
    percentile_limits(curves, size, (1 - confidence) / 2, anchor[1], keys, largest, out)
    ranked = np.sort(largest[largest >= 0])
    rank = min(math.ceil(confidence * (len(ranked) + 1)), len(ranked))
    out[DEVIATION] *= ranked[rank - 1] if rank else np.nan


class _Totals:
    """One plan's sums over the batches, each weighted by its replicates that have a value.

    Outcomes arrive in order: batch by batch, and within a batch stratum by stratum.
    """

    def __init__(self, cohorts: Cohorts, plan: Plan, weeks: Ints) -> None:
        self.plan, self.weeks, self.anchor = plan, weeks, plan.anchor_rows(weeks)
        self.of_strata = cohorts.sides.shape[1]
        contrasts = self.of_strata + (len(cohorts.pairs) if cohorts.pooled else 0)
        self.sums, self.resets = np.zeros((contrasts, 4, 2, len(weeks))), np.zeros(contrasts)
        self.row = 0

    def add(self, outcome: _Outcome) -> None:
        if self.row == 0:
            self.pools, self.pooled_reset = outcome.pools, outcome.pooled_reset
        else:
            self.pooled_reset |= outcome.pooled_reset
            for pool, part in zip(self.pools, outcome.pools, strict=False):
                pool.join(part)
        self._add_rows(outcome.summaries, outcome.resets)
        if self.row == self.of_strata:
            self._finish_batch()

    def _finish_batch(self) -> None:
        size = self.pooled_reset.shape[1]
        for pool, reset in zip(self.pools, self.pooled_reset, strict=False):
            summary = np.empty((1, *self.sums.shape[1:]))
            _summarize(pool.mean(), size, self.plan, self.anchor, summary[0])
            self._add_rows(summary, reset.sum())
        self.row = 0

    def _add_rows(self, summaries: Floats, resets: Floats) -> None:
        rows, defined = slice(self.row, self.row + len(summaries)), summaries[:, [DEFINED]]
        weighted = np.where(defined > 0, summaries * defined, 0.0)
        weighted[:, [DEFINED]] = defined
        self.sums[rows] += weighted
        self.resets[rows] += resets
        self.row = rows.stop

    def intervals(self) -> Intervals:
        defined = self.sums[:, DEFINED]
        fewest = fewest_replicates(self.plan.settings.confidence) * len(_batches(self.plan))
        enough = np.where(defined >= fewest, defined, np.nan)
        limits = self.sums[:, :DEFINED] / enough[:, None]
        band = self.sums[:, DEVIATION, KCOR] / enough[:, KCOR]
        band[:, : self.anchor[1]] = np.nan
        missing = self.plan.settings.replicates - defined[:, KCOR, self.plan.report_row(self.weeks)]
        return Intervals(np.moveaxis(limits, 0, 2), band, missing, self.resets)


def intervals(cohorts: Cohorts, plan: Plan, weeks: Ints) -> Intervals:
    """Limits in the given weeks. They are NaN without counts or replicates."""
    if _possible(cohorts, plan) and plan.resamples:
        return bootstrap(cohorts, [(plan, weeks)])[0]
    if _possible(cohorts, plan) and plan.settings.interval == "delta":
        fitted = fit_cohorts(cohorts, plan)
        return delta_intervals(fitted, weeks, log_variances(Influence(fitted), weeks))
    rows = (len(cohorts.strata) + bool(cohorts.pooled)) * len(cohorts.pairs)
    return Intervals.without_replicates(np.broadcast_to(np.nan, (2, 2, rows, len(weeks))))


def shared_intervals(cohorts: Cohorts, plans: Sequence[Plan]) -> Sequence[Intervals | None]:
    """The bootstrap in each plan's key weeks, if they can share its replicates. Otherwise None."""
    draws = {(x.seed, x.replicates, x.hazard, x.confidence) for x in (p.settings for p in plans)}
    if len(draws) == 1 and all(_possible(cohorts, plan) and plan.resamples for plan in plans):
        with np.errstate(all="ignore"):
            return bootstrap(cohorts, [(plan, plan.key_weeks) for plan in plans])
    return [None] * len(plans)


def _possible(cohorts: Cohorts, plan: Plan) -> bool:
    return bool(cohorts.has_counts and cohorts.pairs and plan.skip < plan.weeks)


def delta_intervals(fitted: Estimate, weeks: Ints, variances: Floats) -> Intervals:
    """From the `log_variances` in those weeks."""
    cohorts, plan, logs = fitted.cohorts, fitted.plan, fitted.log_curves(weeks)
    variances = np.where(np.isfinite(logs), variances, np.nan)
    if cohorts.pooled:
        shares = cohorts.pooling_shares(plan)
        by_stratum = (*logs.shape[:2], *shares.shape)
        weights = np.isfinite(logs[..., : shares.size]).reshape(by_stratum) * shares
        own = np.nan_to_num(variances[..., : shares.size]).reshape(by_stratum)
        pooled = (own * weights**2).sum(axis=2) / weights.sum(axis=2) ** 2
        logs = np.concatenate([logs, pooled_logs(logs, shares)], axis=-1)
        variances = np.concatenate([variances, pooled], axis=-1)
    reach = plan.normal_quantile * np.sqrt(variances)
    return Intervals.without_replicates(np.exp([logs - reach, logs + reach]).swapaxes(2, 3))
