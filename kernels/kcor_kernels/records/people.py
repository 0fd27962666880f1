"""What is worked out for each person: the order and periods of the doses, and one packed key.

Days and weeks count from one Monday. NEVER and NEVER_DAY stand for no date.
"""

import numpy as np
from numpy.typing import NDArray

from ..jit import kernel
from .lookup import Values
from .scan import Keys

NEVER = 32_767
NEVER_DAY = 7 * NEVER
# The periods of doses that no cohort counts.
NO_DOSE, AFTER_FOLLOW_UP, AFTER_DEATH = 0, 1, 2
# Marks for what the periods no longer show.
DOSES_OUT_OF_ORDER, DOSES_A_DAY_APART = 1, 2


@kernel
def place_dose(
    days: Values,
    earlier: Values,
    leaves: Values,
    dies: Values,
    period_of_week: NDArray[np.uint16],
    periods: Values,
    marks: Values,
) -> None:
    """Each person's period of one dose, and marks for how it lies to the dose before.

    `leaves` is the last week of each follow-up, and `dies` the week of death. `period_of_week` has
    an entry for each week up to NEVER, and then those for AFTER_FOLLOW_UP and AFTER_DEATH.
    """
    # Every value is kept to 32 bits, and the table is read apart, so that this loop is vector code.
    for row in range(len(days)):
        day, before = np.uint32(days[row]), np.uint32(earlier[row])
        week = np.int32(min(np.uint32(day // np.uint32(7)), np.uint32(NEVER)))
        late = np.int32(NEVER + 1 + (week > dies[row]))
        periods[row] = late if (week > leaves[row]) & (week < NEVER) else week
        is_early = np.uint32(7 * week + 6) < before
        is_close = np.uint32(day - before) <= np.uint32(1)
        found = np.int32(DOSES_OUT_OF_ORDER * is_early | DOSES_A_DAY_APART * is_close)
        marks[row] |= found if (day < NEVER_DAY) & (before < NEVER_DAY) else np.int32(0)
    for row in range(len(days)):
        periods[row] = period_of_week[np.uint32(periods[row])]


@kernel
def merge_doses(doses: Values, gap: int) -> int:
    """In doses[number, person], a day within `gap` days of the dose before is that same dose.

    The earlier of the two days is kept, and later doses move down. Gives how many were merged.
    """
    merged = 0
    for person in range(doses.shape[1]):
        shift, last = 0, -1
        for number in range(len(doses)):
            day = doses[number, person]
            if day == NEVER_DAY:
                continue
            doses[number, person] = NEVER_DAY
            if last >= 0 and abs(day - doses[last, person]) <= gap:
                doses[last, person] = min(day, doses[last, person])
                shift += 1
            else:
                last = number - shift
                doses[last, person] = day
        merged += shift
    return merged


@kernel
def pack(values: Values, shift: int, keys: Keys) -> int:
    """Put the values, which are not negative, into the keys. Gives every bit that any has set."""
    seen = np.int32(0)
    for row in range(len(values)):
        keys[row] |= np.uint64(np.uint32(values[row])) << np.uint64(shift)
        seen = np.int32(seen | values[row])
    return int(seen)


@kernel
def number_doses(days: Values, counts: Values, gap: int, doses: Values) -> int:
    """From each person's `counts` days, in any order, to doses[number, person] in order of date.

    A day that follows a dose by `gap` days or fewer is no new dose. `doses` comes filled with
    NEVER_DAY, and what does not fit is not written. `days` is overwritten. Gives the most doses.
    """
    most = start = 0
    for person in range(len(counts)):
        end = start
        for row in range(start, start + counts[person]):
            day, place = days[row], end
            while place > start and days[place - 1] > day:
                place -= 1
            if day < NEVER_DAY and (place == start or days[place - 1] != day):
                for later in range(end, place, -1):
                    days[later] = days[later - 1]
                days[place] = day
                end += 1
        number, last = 0, -gap - 1
        for row in range(start, end):
            if days[row] - last > gap:
                if number < len(doses):
                    doses[number, person] = days[row]
                number, last = number + 1, days[row]
        most = max(most, number)
        start += counts[person]
    return most
