"""The deaths that are expected in each week since a dose."""

from ..jit import Floats, Ints, kernel


@kernel
def add_expected(
    order: Ints,
    cell: Ints,
    first: Ints,
    last: Ints,
    people: Floats,
    rates: Floats,
    changes: Floats,
    expected: Floats,
) -> None:
    """expected[stratum, week − dose] += people·rates[stratum, week], from `first` to `last`.

    Each row is a group of people, with cell = stratum·weeks + dose and dose ≤ first ≤ last < weeks.
    `order` sorts the rows by cell. `changes` is scratch: weeks + 1 zeros. A cell's people are
    summed first, as whole numbers, so the order of the rows changes no digit of the result.
    """
    weeks = rates.shape[1]
    for place in range(len(order)):
        row = order[place]
        changes[first[row]] += people[row]
        changes[last[row] + 1] -= people[row]
        if place + 1 == len(order) or cell[order[place + 1]] != cell[row]:
            stratum, dose, at_risk = cell[row] // weeks, cell[row] % weeks, 0.0
            for week in range(dose, weeks):
                at_risk += changes[week]
                changes[week] = 0.0
                expected[stratum, week - dose] += at_risk * rates[stratum, week]
            changes[weeks] = 0.0
