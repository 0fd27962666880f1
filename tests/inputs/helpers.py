"""Small registries, and a plain loop that counts them."""

import csv
import io
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.core.weeks import format_week, monday_of, parse_week
from kcor_fast.inputs.dispatch import read

START = parse_week("2020-48")
ENROLL = ["2021-02", "2021-14"]


@dataclass(frozen=True)
class Person:
    """Weeks count from START."""

    birth: int | None
    doses: tuple[int | None, ...] = (None, None, None)
    death: int | None = None
    exit: int | None = None
    group: str = "a"


def some_people(count=300, seed=0, exits=False):
    random = np.random.default_rng(seed)
    people = []
    for _ in range(count):
        death = int(random.integers(0, 40)) if random.random() < 0.5 else None
        weeks = np.cumsum(random.integers(1, 12, 3))[: random.integers(0, 4)].tolist()
        doses = [week for week in weeks if death is None or week <= death]
        people.append(
            Person(
                int(random.integers(1930, 1960)),
                (*doses, *[None] * (3 - len(doses))),
                death,
                int(random.integers(0, 40)) if exits and random.random() < 0.3 else None,
                ["Plzeň", "Brno"][random.integers(2)],
            )
        )
    return people


def as_week(week):
    return format_week(START + week)


def as_day(week):
    return monday_of(START + week) + timedelta(days=3)


def krf_rows(people, write=as_week):
    """The header, and a row of texts for each person."""
    header = ["ID", "YearOfBirth", "Town", "DeathDate", "CensorDate", "V1Date", "V2Date", "V3Date"]
    return [header] + [
        [str(number), str(person.birth or ""), person.group]
        + ["" if x is None else str(write(x)) for x in (person.death, person.exit, *person.doses)]
        for number, person in enumerate(people)
    ]


def csv_text(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def save(path, content):
    """Write bytes, text or rows."""
    content = content if isinstance(content, str | bytes) else csv_text(content)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def count_by_loop(people, enrollment, last, stratum_of, censor=False):
    """People at risk, deaths and exits by (stratum, level, t), and the later dosed by cohort."""
    at_risk, deaths, exits, later_dosed = Counter(), Counter(), Counter(), Counter()
    for person in people:
        dated = {dose: week for dose, week in enumerate(person.doses, 1) if week is not None}
        ends = [week for week in (person.death, person.exit) if week is not None]
        dosed_after_death = person.death is not None and dated.get(1, -1) > person.death
        if dosed_after_death or stratum_of(person) is None or min([*ends, last]) < enrollment:
            continue
        level = max((dose for dose, week in dated.items() if week < enrollment), default=0)
        cohort = stratum_of(person), str(level)
        next_doses = [week for dose, week in dated.items() if dose > level]
        later_dosed[cohort] += any(week <= min([*ends, last]) for week in next_doses)
        for week in range(enrollment, last + 1):
            cell = (*cohort, week - enrollment)
            at_risk[cell] += 1
            if week == person.death:
                deaths[cell] += 1
                break
            if week == person.exit or (censor and week in next_doses):
                exits[cell] += 1
                break
    return at_risk, deaths, exits, +later_dosed


def by_cell(enrollment, values):
    """The values that are not 0, by stratum label, level and any further index."""
    return {
        (enrollment.strata[s].label, enrollment.levels[level], *rest): values[s, level, *rest]
        for s, level, *rest in np.argwhere(values).tolist()
    }


def counted(enrollment, counts=None):
    return [by_cell(enrollment, values) for values in (counts or enrollment.counts).arrays.values()]


def assert_same(table, expected, rtol=0.0):
    assert len(table.enrollments) == len(expected.enrollments)
    for one, other in zip(table.enrollments, expected.enrollments, strict=True):
        assert (one.week, one.strata, one.levels) == (other.week, other.strata, other.levels)
        for name, values in other.counts.arrays.items():
            np.testing.assert_allclose(getattr(one.counts, name), values, rtol=rtol, strict=True)


def refusal(source, **settings):
    """The message with which reading fails."""
    with pytest.raises(KcorError) as caught:
        read(source, Settings(**settings))
    return str(caught.value)
