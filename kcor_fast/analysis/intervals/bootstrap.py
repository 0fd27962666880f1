"""The bootstrap: each replicate repeats the hazards, the fit, the inversion and the anchor.

A task is a few strata in one batch of replicates, from the draws to their percentiles. Only the
pooled stratum joins tasks, through sums that are exact in any order.
"""

import hashlib
import math
import threading
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, WHOLE_WEIGHT, add_to_pool, contrast, neutralize
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, Singles
from kcor_kernels.percentiles import DEFINED, DEVIATION, percentile_limits
from kcor_kernels.resample import Cells, draw, prepare_cells

from ...runtime import progress
from ...runtime.threads import run_in_threads
from ..cohorts import Cohorts
from ..engine import corrected_cumulative, fit_lanes, transform
from ..estimate import early_deaths
from ..input_intervals import InputIntervals
from ..lanes import Lanes
from ..plan import Plan
from .limits import Intervals

# More replicates than this run as equal batches, whose limits are averaged. Memory then stays flat.
MAX_BATCH = 1024
# Lane-weeks that one call of the kernels, and one task, should cover: few enough for the cache
# and for Ctrl-C, and enough to hide Python's overhead.
_CALL_SIZE = 160_000
_TASK_SIZE = 480_000
_KEPT_TABLES = 32


class _PairPool:
    """One pair's pooled curves in one batch, and the replicates in which a θ was reset."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.sums: Any = None
        self.weight: Any = np.int32(0)
        self.reset: Any = False

    def add(self, curves: Singles, share: Floats, reset: np.ndarray) -> None:
        weight, rows = np.rint(share * WHOLE_WEIGHT), curves.reshape(-1, len(share))
        with self.lock:
            if self.sums is None:
                self.sums = np.zeros((2, *rows.shape), np.int32)
            add_to_pool(rows, weight.astype(np.float32), *self.sums)
            self.weight = self.weight + weight.astype(np.int32)
            self.reset |= reset & (weight > 0)

    def finish(self, room: Singles) -> Singles:
        (sums, absent), self.sums = self.sums.reshape(2, *room.shape), None
        np.subtract(self.weight, absent, out=room, casting="unsafe")
        with np.errstate(invalid="ignore"):
            return np.divide(sums, room, out=room, dtype=np.float32)


@dataclass(eq=False)
class _Batch:
    first: int
    size: int
    unpooled: int
    pairs: list[_PairPool]
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def blocks(self) -> int:
        return -(-self.size // LANES)


@dataclass(frozen=True, eq=False)
class _Part:
    """What one batch gave for some contrasts. `limits` has the rows of `percentile_limits`."""

    first_contrast: int
    limits: Floats
    multiplier: Floats
    reset: Ints


def bootstrap(cohorts: Cohorts, plan: Plan, weeks: Ints) -> Intervals:
    """Percentile intervals in the given weeks, which include the anchor and the reporting week."""
    cohorts = cohorts.compared()
    replicates, pairs = plan.settings.replicates, len(cohorts.pairs)
    job = _Job(cohorts, plan, weeks)
    batches = -(-replicates // MAX_BATCH)
    edges = [replicates * index // batches for index in range(batches + 1)]
    lanes = -(-edges[1] // LANES) * LANES * len(cohorts.levels)
    strata = max(_TASK_SIZE // (lanes * plan.weeks), 1)
    pieces = list(cohorts.pieces(strata))
    shared = (
        _Batch(start, stop - start, cohorts.pooled, [_PairPool() for _ in range(pairs)])
        for start, stop in pairwise(edges)
    )
    tasks = (
        partial(job.run, piece, index * strata * pairs, batch)
        for batch in shared
        for index, piece in enumerate(pieces)
    )

    rows = job.contrasts + (pairs if cohorts.pooled else 0)
    limits = np.zeros((2, 2, rows, len(weeks)))
    defined = np.zeros((2, rows, len(weeks)), np.float32)
    band = np.zeros((rows, len(weeks)))
    reset = np.zeros(rows, np.int64)
    with progress.track(f"Bootstrap from {plan.name_week(0)}", batches * len(pieces)) as advance:
        for parts in run_in_threads(tasks, plan.settings.jobs):
            for part in parts:
                at = slice(part.first_contrast, part.first_contrast + len(part.reset))
                count = part.limits[DEFINED]
                limits[:, :, at] += np.where(count > 0, part.limits[:DEFINED] * count, 0.0)
                reach = part.limits[DEVIATION, KCOR] * part.multiplier[:, None]
                band[at] += np.where(count[KCOR] > 0, reach * count[KCOR], 0.0)
                defined[:, at] += count
                reset[at] += part.reset
            advance(1)
    with np.errstate(invalid="ignore"):
        limits /= defined
        band /= defined[KCOR]
    band[:, : job.anchor[1]] = np.nan
    missing = replicates - defined[KCOR, :, plan.report_row(weeks)].astype(np.int64)
    return Intervals(limits, band, missing, reset)


class _Job:
    def __init__(self, cohorts: Cohorts, plan: Plan, weeks: Ints) -> None:
        self.plan, self.weeks = plan.with_tolerance(plan.method.replicate_tolerance), weeks
        settings = plan.settings
        self.anchor = plan.anchor_rows(weeks)
        self.contrasts = cohorts.sides.shape[1]
        self.early_total = np.maximum(early_deaths(cohorts, plan).sum(axis=0), 1.0)
        self.kept = threading.local()
        # Later batches draw from the same tables.
        reused = _KEPT_TABLES if settings.replicates > MAX_BATCH else 0
        self.draws_of = lru_cache(reused)(partial(_draws_of, settings.seed))

    def run(self, piece: Cohorts, first_contrast: int, batch: _Batch) -> list[_Part]:
        logs, was_reset, early = self._neutralized(piece, batch)
        curves = self._scratch("curves", (2, *logs.shape[1:]), np.float32)
        numerators, denominators = piece.sides
        reset = was_reset[numerators] | was_reset[denominators]
        limits = np.empty((len(numerators), 4, 2, len(self.weeks)))
        multiplier = np.empty(len(numerators))
        for row, (a, b) in enumerate(zip(numerators, denominators, strict=True)):
            stratum, pair = divmod(row, len(piece.pairs))
            contrast(logs[a], logs[b], self.anchor, np.zeros(logs.shape[2]), curves)
            if stratum < piece.pooled:
                weight = (early[a] + early[b]) / self.early_total[pair]
                batch.pairs[pair].add(curves, weight, reset[row])
            multiplier[row] = self._summarize(curves, batch, limits[row])
        parts = [_part(first_contrast, limits, multiplier, reset, batch)]
        with batch.lock:
            batch.unpooled -= piece.pooled
            is_last = piece.pooled and not batch.unpooled
        return [*parts, self._pooled(batch, curves)] if is_last else parts

    def _neutralized(self, piece: Cohorts, batch: _Batch) -> tuple[Singles, np.ndarray, Floats]:
        """log H0 [cohort, week, replicate], then resets and early deaths [cohort, replicate]."""
        plan, width = self.plan, batch.blocks * LANES
        cells, keys = self.draws_of(piece)
        factors, lengths = piece.wave_factors(plan.wave_factor), piece.counts.interval_lengths
        logs = self._scratch("logs", (len(piece), len(self.weeks), width), np.float32)
        reset, early = np.empty((len(piece), width), bool), np.empty((len(piece), width))
        step = max(_CALL_SIZE // (width * plan.weeks), 1)
        room = Lanes(*self._scratch("lanes", (6, step * batch.blocks, plan.weeks, LANES)))
        for start in range(0, len(piece), step):
            at = slice(start, start + step)
            lanes = room.first(len(keys[at]) * batch.blocks)
            draw(cells.table_of[at], *cells[1:], keys[at], batch.first, lanes.at_risk, lanes.deaths)
            if lengths is not None:
                _spread_again(lanes, piece.counts.deaths[at], InputIntervals(lengths[at]))
            transform(lanes, plan)
            fit = fit_lanes(lanes, factors[at].repeat(width).reshape(-1, LANES), plan)
            cumulative = corrected_cumulative(lanes, fit, plan)
            neutralize(cumulative, fit.values[status.THETA], self.weeks, logs[at])
            reset[at] = fit.code.reshape(-1, width) > status.LAST_APPLIED
            early[at] = lanes.deaths[:, plan.pooling_weeks].sum(axis=1).reshape(-1, width)
        return logs, reset, early

    def _pooled(self, batch: _Batch, room: Singles) -> _Part:
        limits = np.empty((len(batch.pairs), 4, 2, len(self.weeks)))
        multiplier = np.empty(len(batch.pairs))
        for row, pair in enumerate(batch.pairs):
            multiplier[row] = self._summarize(pair.finish(room), batch, limits[row])
        reset = np.array([pair.reset for pair in batch.pairs])
        return _part(self.contrasts, limits, multiplier, reset, batch)

    def _summarize(self, curves: Singles, batch: _Batch, out: Floats) -> float:
        """Fill in the limits, and give the standard deviations that hold whole curves."""
        tail, width = (1 - self.plan.settings.confidence) / 2, curves.shape[2]
        keys, largest = np.empty(width, np.int32), np.empty(width, np.float32)
        percentile_limits(curves, batch.size, tail, self.anchor[1], keys, largest, out)
        ranked = np.sort(largest[largest >= 0])
        rank = int(np.ceil(self.plan.settings.confidence * (len(ranked) + 1)))
        return ranked[min(rank, len(ranked)) - 1] if len(ranked) else np.nan

    def _scratch(self, name: str, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
        """This thread's memory under that name. Fresh pages would cost as much as the kernels."""
        size, kept = math.prod(shape), vars(self.kept)
        if name not in kept or kept[name].size < size:
            kept[name] = np.empty(size, dtype)
        return kept[name][:size].reshape(shape)


def _part(
    first_contrast: int, limits: Floats, multiplier: Floats, reset: np.ndarray, batch: _Batch
) -> _Part:
    return _Part(
        first_contrast, np.moveaxis(limits, 0, 2), multiplier, reset[:, : batch.size].sum(axis=1)
    )


def _spread_again(lanes: Lanes, deaths: Floats, intervals: InputIntervals) -> None:
    """Only an interval's total was observed, so spread each drawn total as `deaths` were spread."""
    shape = (len(deaths), -1, *lanes.deaths.shape[1:])
    drawn, at_risk = (x.reshape(shape).swapaxes(1, 2) for x in (lanes.deaths, lanes.at_risk))
    totals = intervals.own_totals(deaths)
    shares = np.divide(deaths, totals, np.zeros_like(deaths), where=totals > 0)
    spread = intervals.own_totals(drawn) * shares[..., None, None]
    at_risk[:, 1:] += (drawn - spread).cumsum(axis=1)[:, :-1]
    drawn[:] = spread


def _draws_of(seed: int, cohorts: Cohorts) -> tuple[Cells, np.ndarray]:
    """The cells, and a random stream for each cohort that depends on its labels alone."""
    names = (repr((seed, each.label, level)) for each in cohorts.strata for level in cohorts.levels)
    digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    keys = np.array([int.from_bytes(digest) for digest in digests], dtype=np.uint64)
    return prepare_cells(cohorts.counts.at_risk, cohorts.counts.deaths), keys
