"""Percentile limits of curves, and what their band needs, without sorting.

A limit lies about as many standard deviations out as it did the week before. From that guess, a
few passes that count the replicates on either side find it.
"""

import math
from typing import Any

import numpy as np

from .contrasts import KCOR
from .intrinsics import add_in_any_order
from .jit import Floats, helper, kernel
from .lanes import Singles

LOWER, UPPER, DEFINED, DEVIATION = range(4)

_LAST_KEY = 2**31 - 1
_ZERO, _ONE, _INFINITY = np.float32(0), np.float32(1), np.float32(math.inf)


@helper
def _flipped(bits: Any) -> Any:
    """Turns a float's bits into a key in the floats' order, and a key back into bits."""
    return np.int32(bits ^ ((bits >> 31) & _LAST_KEY))


@helper
def _key(value: float) -> Any:
    return _flipped(np.float32(value).view(np.int32))


@helper
def _value(key: Any) -> float:
    return np.float64(np.int32(_flipped(np.int32(key))).view(np.float32))


@helper
def _neighbours(keys: Any, rank: Any, guess: float, spacing: float) -> tuple[float, float]:
    """The values of that rank, from 0, and of the next. `spacing` is about their distance."""
    low: Any = -_LAST_KEY
    high: Any = _LAST_KEY
    pivot: Any = np.int64(_key(guess))
    while low < high:
        pivot = pivot if low <= pivot < high else (low + high) >> 1
        # Distances from the pivot wrap around: the least is just above it, the greatest just below.
        start = np.int32(pivot + 1)
        count, least, greatest = np.int32(0), np.uint32(0xFFFFFFFF), np.uint32(0)
        for r in range(len(keys)):
            distance = np.uint32(keys[r] - start)
            count = np.int32(count + (keys[r] < start))
            least, greatest = min(least, distance), max(greatest, distance)
        below, above = np.int32(start + np.int64(greatest)), np.int32(start + np.int64(least))
        surplus = count - rank - 1
        if surplus == 0:
            return _value(below), _value(above)
        if surplus > 0:
            high, pivot = np.int64(below), below - 1
        else:
            low = pivot = np.int64(above)
        if abs(surplus) > 2:
            pivot = np.int64(_key(_value(pivot) - surplus * spacing))
            spacing *= 1.2
    return _value(low), _value(low)  # they are tied


@kernel
def percentile_limits(
    logs: Singles,
    replicates: int,
    tail: float,
    band_from: int,
    keys: Any,
    largest: Singles,
    out: Floats,
) -> None:
    """out[LOWER|UPPER|DEFINED, curve, week] for exp(logs[curve, week, :replicates]), without NaN.

    Of n values, the limit is at rank tail·(n + 1) from either end, interpolated. out[DEVIATION] is
    the standard deviation of the finite logs. `largest` gets each replicate's largest standardised
    departure of log kcor from the row `band_from` on, or −1 for none. `logs` is padded to whole
    lanes, and the padding is overwritten. `keys` is int32 scratch space of that width.
    """
    width = logs.shape[2]
    for r in range(width):
        largest[r] = -_ONE
    for curve in range(len(logs)):
        reach_below, reach_above, mean = -2.0, 2.0, 0.0
        for week in range(logs.shape[1]):
            values = logs[curve, week]
            for r in range(replicates, width):
                values[r] = math.nan
            # Moments about a nearby point lose nothing to cancellation.
            centre = np.float32(values[0] if abs(values[0]) < _INFINITY else mean)
            centre = centre if centre == centre else _ZERO
            defined, finite, total, squares = np.int32(0), np.int32(0), _ZERO, _ZERO
            for r in range(width):
                value = values[r]
                keys[r] = _key(value) if value == value else np.int32(_LAST_KEY)
                gap = value - centre if abs(value) < _INFINITY else _ZERO
                defined = np.int32(defined + (value == value))
                finite = np.int32(finite + (abs(value) < _INFINITY))
                total, squares = add_in_any_order(total, gap), add_in_any_order(squares, gap * gap)
            shift = np.float64(total) / finite
            mean = centre + shift
            deviation = math.sqrt(max(squares - shift * total, 0.0) / (finite - 1.0))
            deviation = deviation if finite > 1 else math.nan
            out[DEFINED, curve, week], out[DEVIATION, curve, week] = defined, deviation

            if curve == KCOR and week >= band_from:
                middle, scale = np.float32(mean), np.float32(1.0 / deviation)
                for r in range(width):
                    departure = abs(values[r] - middle) * scale
                    departure = departure if departure < _INFINITY else -_ONE
                    largest[r] = departure if departure > largest[r] else largest[r]

            rank = max(tail * (defined + 1) - 1.0, 0.0)
            spacing = 0.35 * deviation / (rank + 1.0)
            for side in range(2 if defined else 0):
                place = int(rank) if side == LOWER else max(defined - 2 - int(rank), 0)
                guess = mean + deviation * (reach_below if side == LOWER else reach_above)
                first, second = _neighbours(keys, place, guess, spacing)
                second = second if defined > 1 else first
                reach = (0.5 * (first + second) - mean) / deviation
                if side == LOWER:
                    reach_below = reach
                else:
                    reach_above, first, second = reach, second, first
                first, second = math.exp(first), math.exp(second)
                out[side, curve, week] = first + (rank - int(rank)) * (second - first)
            if not defined:
                out[LOWER, curve, week] = out[UPPER, curve, week] = math.nan
