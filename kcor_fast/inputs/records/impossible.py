"""Records that cannot be true. They are counted as they stand, with a warning."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...core.weeks import monday_of
from ..cells.births import BirthYears
from ..cells.dates import NEVER
from .facts import Facts
from .roles import numbered

_OLDEST = 115
_SHORTLY = 4  # weeks
_ENOUGH_PEOPLE = 20
_NEARLY_ALL = 0.98


class ImpossibleRecords:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def see(self, facts: Facts) -> None:
        death = facts["death"]
        found = {"dead": death < NEVER}
        for before, dose in pairwise(numbered(facts, "dose")):
            if dose.min(initial=NEVER) < NEVER:
                early = (dose < before) & (before < NEVER)
                found["out of order"] = found.get("out of order", early) | early
        if (leaves := facts.get("exit")) is not None:
            found["hidden"] = found["dead"] & (leaves < death) & (death - leaves <= _SHORTLY)
        self._counts.update({kind: int(np.count_nonzero(rows)) for kind, rows in found.items()})
        self._counts["people"] += len(death)

    def warnings(self) -> Iterator[str]:
        counts = self._counts
        if counts["out of order"]:
            yield (
                f"{_people(counts['out of order'])} a dose dated before the one before it. Their "
                "level is the highest dose before enrollment. Check the order of the columns."
            )
        if counts["hidden"]:
            yield (
                f"{_people(counts['hidden'])} an exit up to {_SHORTLY} weeks before their death, "
                "which is then not counted. If the death caused the exit, empty that exit."
            )
        dead, people = counts["dead"], counts["people"]
        if people >= _ENOUGH_PEOPLE and dead >= _NEARLY_ALL * people:
            share = "All" if dead == people else f"{dead:,} of"
            yield (
                f"{share} {people:,} people have a date of death. If the column is the end "
                "of follow-up, give it as --column exit=NAME, with --column event=NAME for deaths. "
                "A register of deaths alone lacks the survivors that cohorts need."
            )


def birth_warnings(members: Counter[BirthYears], first: int, latest: int) -> Iterator[str]:
    """`members` are those enrolled in the week `first`, and `latest` is the input's last week."""
    year, last_year = monday_of(first).year, monday_of(latest + 1).year
    if old := sum(count for (_, last), count in members.items() if 0 < last < year - _OLDEST):
        yield (
            f"{_people(old)} a birth year before {year - _OLDEST}, and would be over {_OLDEST} at "
            "enrollment. Name a placeholder with --missing, or leave them out with --birth-years."
        )
    if unborn := sum(count for (start, _), count in members.items() if start > last_year):
        yield (
            f"{_people(unborn)} a birth year after {last_year}, when the records end. Check the "
            "century, or leave them out with --birth-years."
        )


def _people(count: int) -> str:
    return "1 person has" if count == 1 else f"{count:,} people have"
