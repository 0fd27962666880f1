"""The deaths that are expected in each week since a dose."""

from ..jit import Floats, Ints, kernel


@kernel
def add_expected(
    stratum: Ints,
    dose: Ints,
    first: Ints,
    last: Ints,
    people: Floats,
    rates: Floats,
    expected: Floats,
) -> None:
    """expected[stratum, week − dose] += people·rates[stratum, week], from `first` to `last`.

    Each row is a group of people, with 0 ≤ dose ≤ first ≤ last < the arrays' number of weeks.
    """
    for row in range(len(stratum)):
        own_rates = rates[stratum[row], first[row] : last[row] + 1]
        sums = expected[stratum[row], first[row] - dose[row] :]
        size = people[row]
        for week in range(len(own_rates)):
            sums[week] += size * own_rates[week]
