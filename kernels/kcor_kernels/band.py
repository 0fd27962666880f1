"""What a band for a whole curve is made of."""

import math

from .jit import Floats, kernel
from .lanes import LANES, lane_zeros


@kernel
def standardize(logs: Floats, first: int, deviation: Floats, largest: Floats) -> None:
    """Each week's standard `deviation`, and each replicate's `largest` standardised departure.

    `logs` is [week, replicate], padded to whole lanes with NaN. Values that are not finite do not
    count, and nor do the weeks before `first`.
    """
    width = logs.shape[1]
    for r in range(width):
        largest[r] = -1.0
    for week in range(first, len(logs)):
        values, counts, sums, squares = logs[week], lane_zeros(), lane_zeros(), lane_zeros()
        for start in range(0, width, LANES):
            own = values[start:]
            for lane in range(LANES):
                defined = abs(own[lane]) < math.inf
                value = own[lane] if defined else 0.0
                counts[lane] += defined
                sums[lane] += value
                squares[lane] += value * value
        count, total, square = 0.0, 0.0, 0.0
        for lane in range(LANES):
            count, total, square = count + counts[lane], total + sums[lane], square + squares[lane]
        mean = total / count
        deviation[week] = math.sqrt((square - total * mean) / (count - 1.0))
        scale = 1.0 / deviation[week]
        for r in range(width):
            departure = abs(values[r] - mean) * scale
            larger = (departure > largest[r]) & (departure < math.inf)
            largest[r] = departure if larger else largest[r]
