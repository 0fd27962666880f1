"""The bootstrap: each replicate repeats the hazards, the fit, the inversion and the anchor.

A task is a few strata in one batch of replicates, from the draws to their percentiles. Only the
pooled stratum joins tasks, through sums that are exact in any order.
"""

import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, WHOLE_WEIGHT, add_to_pool, contrast, neutralize
from kcor_kernels.jit import Floats, Ints
from kcor_kernels.lanes import LANES, Singles, aligned_empty
from kcor_kernels.percentiles import DEFINED, DEVIATION, percentile_limits
from kcor_kernels.resample import Cells, draw, prepare_cells

from ...runtime import progress
from ...runtime.threads import run_in_threads, worker_count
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
# A pooled stratum keeps a trace of weight in a replicate that draws none of its early deaths. If it
# is the only one with a value, dropping those replicates would narrow the interval.
_LEAST_EARLY_DEATHS = 0.01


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


def bootstrap(cohorts: Cohorts, asked: Sequence[tuple[Plan, Ints]]) -> list[Intervals]:
    """Each plan's percentile intervals in its weeks, which hold the anchor and the reporting week.

    The plans meet the same replicates, so they must agree in seed, replicates and hazard.
    """
    cohorts, plan = cohorts.compared(), asked[0][0]
    replicates, pairs = plan.settings.replicates, len(cohorts.pairs)
    jobs = [_Job(cohorts, *each) for each in asked]
    batches = -(-replicates // MAX_BATCH)
    edges = [replicates * index // batches for index in range(batches + 1)]
    lanes = -(-edges[1] // LANES) * LANES * len(cohorts.levels)
    is_alone = worker_count(plan.settings.jobs) == 1  # then no load needs balancing
    strata = max(_TASK_SIZE * (1 + is_alone) // (lanes * plan.weeks), 1)
    pieces = list(cohorts.pieces(strata))
    # Later batches draw from the same tables.
    draws_of = lru_cache(_KEPT_TABLES * (batches > 1))(partial(_draws_of, plan.settings.seed))

    def run(piece: Cohorts, first_contrast: int, own: list[_Batch]) -> list[list[_Part]]:
        rooms = [job.room(piece, own[0]) for job in jobs]
        for at, drawn in jobs[0].replicates(piece, *draws_of(piece), own[0]):
            for job, room in zip(jobs, rooms, strict=True):
                job.neutralize(drawn, at, room)
        each = zip(jobs, rooms, own, strict=True)
        return [job.parts(piece, first_contrast, room, batch) for job, room, batch in each]

    shared = (
        [_Batch(a, b - a, cohorts.pooled, [_PairPool() for _ in range(pairs)]) for _ in jobs]
        for a, b in pairwise(edges)
    )
    tasks = (
        partial(run, piece, index * strata * pairs, own)
        for own in shared
        for index, piece in enumerate(pieces)
    )
    with progress.track(f"Bootstrap from {plan.name_week(0)}", batches * len(pieces)) as advance:
        for found in run_in_threads(tasks, plan.settings.jobs):
            for job, parts in zip(jobs, found, strict=True):
                job.add(parts)
            advance(1)
    return [job.intervals() for job in jobs]


class _Room(NamedTuple):
    """log H0 [cohort, week, replicate], resets and early deaths [cohort, replicate]; factors."""

    logs: Singles
    reset: np.ndarray
    early: Floats
    wave_factors: Floats


class _Job:
    """One plan's share of the work, and the sums over its batches."""

    def __init__(self, cohorts: Cohorts, plan: Plan, weeks: Ints) -> None:
        self.plan, self.weeks = plan.with_tolerance(plan.method.replicate_tolerance), weeks
        self.anchor = plan.anchor_rows(weeks)
        self.contrasts = cohorts.sides.shape[1]
        self.early_total = np.maximum(early_deaths(cohorts, plan).sum(axis=0), 1.0)
        self.kept = threading.local()
        shape = (self.contrasts + len(cohorts.pairs) * bool(cohorts.pooled), len(weeks))
        self.limits, self.band = np.zeros((2, 2, *shape)), np.zeros(shape)
        self.defined, self.reset = np.zeros((2, *shape), np.float32), np.zeros(shape[0], np.int64)

    def add(self, parts: list[_Part]) -> None:
        for part in parts:
            at = slice(part.first_contrast, part.first_contrast + len(part.reset))
            count = part.limits[DEFINED]
            self.limits[:, :, at] += np.where(count > 0, part.limits[:DEFINED] * count, 0.0)
            reach = part.limits[DEVIATION, KCOR] * part.multiplier[:, None]
            self.band[at] += np.where(count[KCOR] > 0, reach * count[KCOR], 0.0)
            self.defined[:, at] += count
            self.reset[at] += part.reset

    def intervals(self) -> Intervals:
        with np.errstate(invalid="ignore"):
            self.limits /= self.defined
            self.band /= self.defined[KCOR]
        self.band[:, : self.anchor[1]] = np.nan
        defined = self.defined[KCOR, :, self.plan.report_row(self.weeks)].astype(np.int64)
        return Intervals(
            self.limits, self.band, self.plan.settings.replicates - defined, self.reset
        )

    def replicates(
        self, piece: Cohorts, cells: Cells, keys: np.ndarray, batch: _Batch
    ) -> Iterator[tuple[slice, Lanes]]:
        """The counts and raw hazards of a few cohorts at a time."""
        weeks, lengths = self.plan.weeks, piece.counts.interval_lengths
        step = max(_CALL_SIZE // (batch.blocks * LANES * weeks), 1)
        room = Lanes(*self._scratch("lanes", (6, step * batch.blocks, weeks, LANES)))
        for start in range(0, len(piece), step):
            at = slice(start, start + step)
            lanes = room.first(len(keys[at]) * batch.blocks)
            draw(cells.table_of[at], *cells[1:], keys[at], batch.first, lanes.at_risk, lanes.deaths)
            if lengths is not None:
                _spread_again(lanes, piece.counts.deaths[at], InputIntervals(lengths[at]))
            transform(lanes, self.plan)
            yield at, lanes

    def room(self, piece: Cohorts, batch: _Batch) -> _Room:
        shape = (len(piece), batch.blocks * LANES)
        logs = self._scratch("logs", (shape[0], len(self.weeks), shape[1]), np.float32)
        factors = piece.wave_factors(self.plan.wave_factor).repeat(shape[1]).reshape(shape)
        return _Room(logs, np.empty(shape, bool), np.empty(shape), factors)

    def neutralize(self, lanes: Lanes, at: slice, room: _Room) -> None:
        plan, width = self.plan, room.reset.shape[1]
        fit = fit_lanes(lanes, room.wave_factors[at].reshape(-1, LANES), plan)
        cumulative = corrected_cumulative(lanes, fit, plan)
        neutralize(cumulative, fit.values[status.THETA], self.weeks, room.logs[at])
        room.reset[at] = fit.code.reshape(-1, width) > status.LAST_APPLIED
        room.early[at] = lanes.deaths[:, plan.pooling_weeks].sum(axis=1).reshape(-1, width)

    def parts(self, piece: Cohorts, first_contrast: int, room: _Room, batch: _Batch) -> list[_Part]:
        logs, was_reset, early, _ = room
        curves = self._scratch("curves", (2, *logs.shape[1:]), np.float32)
        numerators, denominators = piece.sides
        reset = was_reset[numerators] | was_reset[denominators]
        limits = np.empty((len(numerators), 4, 2, len(self.weeks)))
        multiplier = np.empty(len(numerators))
        least = _LEAST_EARLY_DEATHS * (early_deaths(piece, self.plan) > 0)
        for row, (a, b) in enumerate(zip(numerators, denominators, strict=True)):
            stratum, pair = divmod(row, len(piece.pairs))
            contrast(logs[a], logs[b], self.anchor, np.zeros(logs.shape[2]), curves)
            if stratum < piece.pooled:
                weight = (
                    np.maximum(early[a] + early[b], least[stratum, pair]) / self.early_total[pair]
                )
                batch.pairs[pair].add(curves, weight, reset[row])
            multiplier[row] = self._summarize(curves, batch, limits[row])
        parts = [_part(first_contrast, limits, multiplier, reset, batch)]
        with batch.lock:
            batch.unpooled -= piece.pooled
            is_last = piece.pooled and not batch.unpooled
        return [*parts, self._pooled(batch, curves)] if is_last else parts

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
            kept[name] = aligned_empty((size,), dtype)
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
