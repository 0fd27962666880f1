"""The bootstrap's draws: a Poisson weight for each person, which is a Poisson count for each cell.

A draw depends only on the cohort's key, the cell and the replicate's number, so the split of the
work between workers cannot change it.
"""

import math
import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Ints, helper, kernel
from .lanes import LANES, lane_words, lane_zeros

# Up to this mean a cell draws from an alias table; above it, by rejection.
_TABLE_LIMIT = 4096.0
# A table entry holds an alias in its low bits, and a threshold in the rest.
_ALIAS_BITS = 10
_ALIAS_MASK = (1 << _ALIAS_BITS) - 1
_THRESHOLDS = 1 << (32 - _ALIAS_BITS)
_START, _SIZE, _SMALLEST = range(3)

_EXITS = 0

_filling = threading.Lock()


class Cells(NamedTuple):
    """`table_of` [cohort, t, exits|deaths] points into `means`, and into `tables` of `entries`."""

    table_of: Ints
    means: Floats
    tables: Ints
    entries: NDArray[np.uint32]


def prepare_cells(at_risk: Floats, deaths: Floats) -> Cells:
    """Tables for cohorts [cohort, t]. Survivors count as exits in the last week."""
    exits = at_risk - deaths
    exits[:, :-1] -= at_risk[:, 1:]
    exits[np.abs(exits) < 1e-12 * at_risk] = 0.0  # rounding in fractional counts
    counts = np.stack([exits, deaths], axis=-1)
    if (counts == np.rint(counts)).all():
        return _whole_cells(counts)
    means, index = np.unique(counts, return_inverse=True)
    tables, entries = _room_for(means)
    _fill(means, tables, entries)
    return Cells(index.reshape(counts.shape), means, tables, entries)


def _whole_cells(counts: Floats) -> Cells:
    """Whole counts share their tables, which are filled when they are first needed."""
    untabled = (counts < 0) | (counts > _TABLE_LIMIT)
    table_of = np.where(untabled, 0, counts).astype(np.int64)
    with _filling:
        means, tables, entries, is_filled = _shared_tables()
        new = np.flatnonzero((np.bincount(table_of.ravel(), None, len(means)) > 0) & ~is_filled)
        _fill(means[new], tables[new], entries)
        is_filled[new] = True
    others = counts[untabled]
    table_of[untabled] = len(means) + np.arange(len(others))
    return Cells(table_of, np.concatenate([means, others]), tables, entries)


@cache
def _shared_tables() -> tuple[Floats, Ints, NDArray[np.uint32], NDArray[np.bool_]]:
    means = np.arange(_TABLE_LIMIT + 1)
    return means, *_room_for(means), np.zeros(len(means), bool)


def _room_for(means: Floats) -> tuple[Ints, NDArray[np.uint32]]:
    tabled = np.where((means > 0) & (means <= _TABLE_LIMIT), means, 0.0)
    smallest = np.maximum(np.floor(tabled - 6.5 * np.sqrt(tabled)), 0)
    needed = tabled + 6.5 * np.sqrt(tabled) + 8 - smallest
    size = np.where(tabled > 0, 2 ** np.ceil(np.log2(needed)), 0).astype(np.int64)
    tables = np.stack([np.cumsum(size) - size, size, smallest.astype(np.int64)], axis=1)
    return tables, np.empty(size.sum(), np.uint32)


def _fill(means: Floats, tables: Ints, entries: NDArray[np.uint32]) -> None:
    longest = 1 << _ALIAS_BITS
    _fill_tables(means, tables, entries, np.empty(longest), np.empty(longest, np.int64))


@kernel
def _fill_tables(means: Floats, tables: Ints, entries: Any, mass: Floats, stack: Ints) -> None:
    """Vose's alias method. Light columns pile up from the stack's bottom, heavy from its top."""
    for table in range(len(means)):
        start, size = tables[table, _START], tables[table, _SIZE]
        term, total = 1.0, 0.0
        for i in range(size):
            mass[i] = term
            total += term
            term *= means[table] / (tables[table, _SMALLEST] + i + 1)
            term = term if term > 1e-200 else 0.0
        light, heavy = 0, size
        for i in range(size):
            mass[i] *= size / total
            entries[start + i] = i
            if mass[i] < 1.0:
                stack[light] = i
                light += 1
            else:
                heavy -= 1
                stack[heavy] = i
        while light > 0 and heavy < size:
            light -= 1
            poor, rich = stack[light], stack[heavy]
            threshold = min(int(mass[poor] * _THRESHOLDS + 0.5), _THRESHOLDS - 1)
            entries[start + poor] = (threshold << _ALIAS_BITS) | rich
            mass[rich] -= 1.0 - mass[poor]
            if mass[rich] < 1.0:
                heavy += 1
                stack[light] = rich
                light += 1


@helper
def _mix(key: Any, counter: Any) -> Any:
    """The SplitMix64 output at a place in a key's stream."""
    x = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def _stir(x: Any, shift: int, multiplier: int) -> Any:
    return np.uint32(np.uint32(x ^ (x >> np.uint32(shift))) * np.uint32(multiplier))


@helper
def _random_bits(key: Any, replicate: int) -> Any:
    """32 bits from a keyed hash (Wellons's triple32), in arithmetic that vector units have."""
    x = _stir(
        np.uint32(np.uint32(replicate) + np.uint32(key & np.uint64(0xFFFFFFFF))), 17, 0xED5AD4BB
    )
    x = _stir(np.uint32(x + np.uint32(key >> np.uint64(32))), 11, 0xAC4C1B51)
    return _stir(_stir(x, 15, 0x31848BAB), 14, 1)


@helper
def _from_table(entries: Any, table: Ints, key: Any, first: int, count: Floats) -> None:
    """Three loops, because the look-up in the middle cannot be vectorised and the others can."""
    start, mask = np.uint64(table[_START]), np.uint32(table[_SIZE] - 1)
    smallest, bits, entry = float(table[_SMALLEST]), lane_words(), lane_words()
    for lane in range(LANES):
        bits[lane] = _random_bits(key, first + lane)
    for lane in range(LANES):
        entry[lane] = entries[start + np.uint64(bits[lane] & mask)]
    for lane in range(LANES):
        stays = np.uint32(bits[lane] >> _ALIAS_BITS) < np.uint32(entry[lane] >> _ALIAS_BITS)
        column = np.int32(bits[lane] & mask) if stays else np.int32(entry[lane] & _ALIAS_MASK)
        count[lane] = smallest + column


@helper
def _large_poisson(mean: float, key: Any) -> float:
    """Hörmann's transformed rejection (PTRS)."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    attempt = 0
    while True:
        attempt += 1
        bits = _mix(key, attempt)
        u = (float(bits >> np.uint64(32)) + 0.5) / 2.0**32 - 0.5
        v = (float(bits & np.uint64(0xFFFFFFFF)) + 0.5) / 2.0**32
        edge = 0.5 - abs(u)
        count = np.floor((2.0 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        if count >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1.0):
                return count


@kernel
def draw(
    table_of: Ints,
    means: Floats,
    tables: Ints,
    entries: Any,
    keys: Any,
    first_replicate: int,
    at_risk: Floats,
    deaths: Floats,
) -> None:
    """Redraw each cohort's cells, and rebuild its risk sets from the last week back.

    The first four arguments are `Cells`, and `keys` holds a uint64 for each cohort. The cohorts
    share the blocks equally. A negative cell, where a risk set grew, is kept as it is.
    """
    blocks = len(at_risk) // len(keys)
    weeks = at_risk.shape[1]
    for block in range(len(at_risk)):
        cohort, first = block // blocks, first_replicate + block % blocks * LANES
        people = lane_zeros()
        for t in range(weeks - 1, -1, -1):
            count = lane_zeros()
            for kind in range(2):
                table = table_of[cohort, t, kind]
                mean, key = means[table], _mix(keys[cohort], 2 * t + kind + 1)
                if mean == 0.0 and kind == _EXITS:
                    continue
                if mean > _TABLE_LIMIT:
                    for lane in range(LANES):
                        count[lane] = _large_poisson(mean, _mix(key, first + lane))
                elif mean > 0.0:
                    _from_table(entries, tables[table], key, first, count)
                else:
                    for lane in range(LANES):
                        count[lane] = mean
                for lane in range(LANES):
                    people[lane] += count[lane]
            for lane in range(LANES):
                at_risk[block, t, lane] = people[lane]
            for lane in range(LANES):
                deaths[block, t, lane] = count[lane]
