"""`doses` against a loop over people and weeks, on known truths, and on the Toyokawa records."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import stats

from kcor_fast import KcorError, Settings, doses, read
from kcor_fast.core import limits
from kcor_fast.core.weeks import monday_of, week_of
from kcor_kernels.records.since import add_expected
from tests.inputs.helpers import START, as_week

ENROLL, END = 12, 45
ROLES = {"birth": "born", "death": "died", "exit": "left"} | {f"dose{k}": f"d{k}" for k in "123"}
SETTINGS = Settings(enroll=as_week(ENROLL), end=as_week(END), by="town", columns=ROLES)


@dataclass(frozen=True)
class Person:
    """Weeks count from START. `spells` are pairs of an entry and an exit, which may be None."""

    born: int
    town: str
    doses: tuple
    death: int | None
    spells: tuple


def some_people(seed, count=250, entries=False):
    """Some lack an earlier dose, or take one after their exit, their death or the end."""
    random = np.random.default_rng(seed)

    def week(share):
        return int(random.integers(0, 55)) if random.random() < share else None

    def person():
        weeks = np.cumsum(random.integers(1, 20, 3)).tolist()
        taken = tuple(each if random.random() < 0.6 else None for each in weeks)
        spell = int(random.integers(0, 30)) if entries else None, week(0.3)
        town = ["Brno", "Plzeň"][random.integers(2)]
        return Person(int(random.integers(1930, 1950)), town, taken, week(0.6), (spell,))

    return [person() for _ in range(count)]


def dated(week):
    return None if week is None else as_week(week)


def wide(people):
    header = ["id", "born", "town", "entered", "left", "died", "d1", "d2", "d3"]
    rows = [
        [str(n), str(x.born), x.town, *map(dated, (*x.spells[0], x.death, *x.doses))]
        for n, x in enumerate(people)
    ]
    return pl.DataFrame(rows, dict.fromkeys(header, pl.String), orient="row")


def decade_and_town(person):
    return f"{person.born // 10 * 10}-{person.born // 10 * 10 + 9}/{person.town}"


def weeks_at_risk(person, end):
    if person.death is not None and (person.doses[0] or 0) > person.death:
        return []
    last = end if person.death is None else min(person.death, end)
    return [
        week
        for week in range(last + 1)
        if any((a or 0) <= week and (b is None or week <= b) for a, b in person.spells)
    ]


def since_by_loop(people, stratum_of=decade_and_town, end_of=lambda person: END):
    alive, dead = Counter(), Counter()
    for person in people:
        for week in weeks_at_risk(person, end_of(person)):
            alive[stratum_of(person), week] += 1
            dead[stratum_of(person), week] += week == person.death
    cells = {}
    for person in people:
        for week in weeks_at_risk(person, end_of(person)):
            rate = dead[stratum_of(person), week] / alive[stratum_of(person), week]
            for dose, taken in enumerate(person.doses, 1):
                for stratum in (stratum_of(person), "all"):
                    if taken is not None and taken <= week:
                        cell = cells.setdefault((dose, stratum, week - taken), np.zeros(3))
                        cell += 1, week == person.death, rate
    return cells


def crossover_by_loop(people, start_of=lambda person: ENROLL, stratum_of=decade_and_town):
    """With `start_of`, people are enrolled at their entry."""
    at_risk, later = Counter(), Counter()
    for person in people:
        start, weeks = start_of(person), weeks_at_risk(person, END)
        is_own = start_of is entry_of
        if not is_own and not any(
            (a or 0) < start <= (99 if b is None else b) for a, b in person.spells
        ):
            continue
        taken = {k: week for k, week in enumerate(person.doses, 1) if week is not None}
        level = max((k for k, week in taken.items() if week < start + is_own), default=0)
        week = start
        while week in weeks:
            for stratum in (stratum_of(person), "all"):
                cell = stratum, str(level), week - start
                at_risk[cell] += 1
                later[cell] += any(k > level and when < week for k, when in taken.items())
            week += 1
    return {cell: (count, later[cell], later[cell] / count) for cell, count in at_risk.items()}


def entry_of(person):
    return person.spells[0][0]


def assert_since(result, expected):
    columns = "dose", "stratum", "weeks_since", "at_risk", "deaths", "expected"
    found = {row[:3]: row[3:] for row in result.since.select(columns).rows()}
    assert len(found) == len(result.since) > 100 and found.keys() == expected.keys()
    np.testing.assert_allclose([found[x] for x in found], [expected[x] for x in found], rtol=1e-12)


def assert_crossover(result, expected):
    columns = "stratum", "cohort", "t", "at_risk", "later_dosed", "share"
    assert {row[:3]: row[3:] for row in result.crossover.select(columns).rows()} == expected
    assert 0 < result.crossover["share"].mean() < 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("entries", [False, True])
def test_both_tables_equal_a_loop_over_people(seed, entries):
    people = some_people(seed, entries=entries)
    roles = ROLES | {"entry": "entered"} if entries else ROLES
    result = doses(wide(people), SETTINGS.replace(columns=roles))
    assert_since(result, since_by_loop(people))
    assert_crossover(result, crossover_by_loop(people))
    assert result.crossover.filter(t=3)["week"].unique().to_list() == [as_week(ENROLL + 3)]


def test_where_chooses_the_people_and_their_rates():
    people = some_people(3, 400)
    result = doses(wide(people), SETTINGS.replace(where="town=Brno"))
    chosen = [each for each in people if each.town == "Brno"]
    assert_since(result, since_by_loop(chosen))
    assert_crossover(result, crossover_by_loop(chosen))


def test_own_index_dates_keep_the_calendar_for_the_rates():
    def age_and_town(person):
        age = monday_of(START + entry_of(person)).isocalendar().year - person.born
        return f"{age // 10 * 10}-{age // 10 * 10 + 9}/{person.town}"

    people = some_people(4, entries=True)
    settings = SETTINGS.replace(enroll="entry", columns=ROLES | {"entry": "entered"})
    result = doses(wide(people), settings)
    assert_since(result, since_by_loop(people, age_and_town))
    assert_crossover(result, crossover_by_loop(people, entry_of, age_and_town))
    assert result.crossover["week"].is_null().all()
    result = doses(wide(people), settings.replace(end=15))
    assert_since(result, since_by_loop(people, age_and_town, lambda x: entry_of(x) + 15))


def test_linked_tables_give_no_time_at_risk_between_spells(tmp_path):
    def with_gap(person):
        entry = entry_of(person)
        spells = (entry, entry + 6), (entry + 12, None)
        taken = [week for week in person.doses if week is not None]
        return replace(person, spells=spells, doses=(*taken, None, None, None)[:3])

    people = [with_gap(each) for each in some_people(5, entries=True)]
    spells = [(n, *map(dated, spell)) for n, x in enumerate(people) for spell in x.spells]
    shots = [(n, dated(week)) for n, x in enumerate(people) for week in x.doses if week]
    paths = tmp_path / "spells.csv", tmp_path / "shots.csv"
    pl.DataFrame(spells, ["id", "from", "to"], orient="row").write_csv(paths[0])
    pl.DataFrame(shots[::-1], ["id", "given"], orient="row").write_csv(paths[1])
    roles = {"birth": "born", "death": "died", "entry": "from", "exit": "to", "dose": "given"}
    population = wide(people).select("id", "born", "town", "died")
    result = doses(population, SETTINGS.replace(columns=roles, join=paths))
    assert_since(result, since_by_loop(people))
    assert_crossover(result, crossover_by_loop(people))


def test_czech_records_count_a_person_once_and_can_censor_covid_deaths():
    people = [replace(each, spells=((None, None),)) for each in some_people(6)]
    of_covid = [each.death is not None and each.death % 3 == 0 for each in people]
    rows = wide(people).select(
        "town",
        Infekce=pl.lit("1"),
        RokNarozeni="born",
        DatumUmrtiLPZ="died",
        Umrti=pl.when(pl.Series(of_covid)).then("died"),
        Datum_Prvni_davka="d1",
        Datum_Druha_davka="d2",
        Datum_Treti_davka="d3",
    )
    rows = pl.concat([rows, rows.head(60).with_columns(Infekce=pl.lit("2"))])
    settings = SETTINGS.replace(columns={})
    assert_since(doses(rows, settings), since_by_loop(people))
    censored = [
        replace(x, death=None, spells=((None, x.death),)) if is_covid else x
        for x, is_covid in zip(people, of_covid, strict=True)
        if weeks_at_risk(x, END)
    ]
    assert_since(doses(rows, settings.replace(outcome="non-covid")), since_by_loop(censored))


def test_nobody_is_at_risk_before_the_year_of_their_birth():
    people = [replace(each, born=2020 + n % 2) for n, each in enumerate(some_people(7))]
    new_year = week_of(date(2021, 1, 1)) - START
    born = [replace(x, spells=((new_year * (x.born - 2020), x.spells[0][1]),)) for x in people]
    assert_since(doses(wide(people), SETTINGS), since_by_loop(born))


def test_the_weeks_since_a_dose_do_not_depend_on_the_enrollment():
    rows = wide(some_people(8))
    one, several = (
        doses(rows, SETTINGS.replace(enroll=x)) for x in ("2021-30", ["2021-02", "2021-20"])
    )
    np.testing.assert_allclose(one.since.drop("stratum"), several.since.drop("stratum"))
    assert several.crossover["enrollment"].unique().sort().to_list() == ["2021-02", "2021-20"]


def test_the_order_of_the_rows_changes_no_digit():
    rows = wide(some_people(12, 3000))
    one, other = doses(rows, SETTINGS), doses(rows.reverse(), SETTINGS)
    assert one.since.equals(other.since) and one.spans.equals(other.spans)


def test_the_kernel_equals_a_plain_loop():
    random = np.random.default_rng(0)
    dose, first, last = np.sort(random.integers(0, 70, (3, 200)), axis=0)
    stratum, people, rates = (
        random.integers(0, 3, 200),
        1.0 + np.arange(200),
        random.random((3, 70)),
    )
    found, expected = np.zeros((2, 3, 70))
    cell = 70 * stratum + dose
    add_expected(cell.argsort(), cell, first, last, people, rates, np.zeros(71), found)
    for s, taken, start, end, size in zip(stratum, dose, first, last, people, strict=True):
        for week in range(start, end + 1):
            expected[s, week - taken] += size * rates[s, week]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_spans_add_up_the_weeks_and_limits_are_exact():
    result = doses(wide(some_people(9, 600)), SETTINGS.replace(confidence=0.9))
    since, spans = (each.filter(dose=1, stratum="all") for each in (result.since, result.spans))
    assert spans["first_week"].to_list() == [0, 1, 3, 5, 9, 17, 27]
    for row in spans.to_dicts():
        own = since.filter(pl.col("weeks_since").is_between(row["first_week"], row["last_week"]))
        sums = own.select("at_risk", "deaths", "expected").sum().row(0)
        assert (row["person_weeks"], row["deaths"], row["expected"]) == pytest.approx(sums)
    known = result.since.drop_nulls("ratio")
    deaths, expected, ratio, lower, upper = known[:, -5:].to_numpy().T
    np.testing.assert_allclose(ratio, deaths / expected)
    np.testing.assert_allclose(stats.poisson.cdf(deaths, upper * expected), 0.05)
    np.testing.assert_allclose(
        stats.poisson.sf(deaths - 1, lower * expected), 1 - 0.95 * (deaths > 0)
    )
    assert (lower[deaths == 0] == 0).all() and (deaths == 0).any()
    assert result.since.filter(expected=0)["upper"].is_null().all() and len(known) < len(
        result.since
    )


def simulated(seed, effect=lambda weeks_since: 1.0, people=150_000, weeks=70):
    """The old die sooner and are dosed first, just before a wave. A third ever take the dose."""
    random = np.random.default_rng(seed)
    is_old = random.random(people) < 0.4
    dose = random.integers(0, 20, people) + np.where(is_old, 2, 15)
    dose[random.random(people) > np.where(is_old, 0.45, 0.25)] = 10 * weeks
    death = np.full(people, 10 * weeks)
    for week in range(weeks):
        hazard = np.where(is_old, 2e-3, 4e-4) * (4 if 20 <= week < 28 else 1) * 1.005**week
        hazard *= np.where(dose <= week, effect(week - dose), 1)
        death[(death > week) & (random.random(people) < hazard)] = week
    names = pl.Series([*map(as_week, range(weeks)), None])
    dose[dose > death] = weeks
    dates = {"died": names.gather(death.clip(max=weeks)), "d1": names.gather(dose.clip(max=weeks))}
    rows = pl.DataFrame({"born": np.where(is_old, 1935, 1965), **dates})
    roles = {"birth": "born", "death": "died", "dose1": "d1"}
    return doses(rows, Settings(enroll=as_week(30), columns=roles))


def test_age_and_a_wave_leave_a_null_flat():
    results = [simulated(seed) for seed in range(3)]
    weeks = pl.concat(x.since for x in results).filter(pl.col("weeks_since") > 0, stratum="all")
    assert ((weeks["lower"] < 1) & (weeks["upper"] > 1)).mean() > 0.93 and len(weeks) > 180
    spans = pl.concat(each.spans for each in results).filter(
        pl.col("first_week") > 0, stratum="all"
    )
    deaths, expected = spans.drop("stratum").group_by("first_week").sum()["deaths", "expected"]
    assert (abs(deaths - expected) < 3 * expected.sqrt()).all() and expected.min() > 400


def test_a_dip_that_outlasts_the_skip_shows():
    result = simulated(0, lambda weeks_since: np.where(weeks_since <= 8, 0.5, 1))
    spans = result.spans.filter(pl.col("first_week") > 0, stratum="all")
    assert (spans["upper"] < 0.8).to_list() == [True] * 3 + [False] * 4


def test_the_toyokawa_records_give_the_known_ratios(reference_dir):
    roles = {"death": "date_death"} | {f"dose{k}": f"date_dose{k}" for k in range(1, 10)}
    settings = Settings(enroll="2022-17", by="age", columns=roles, end="2024-45")
    spans = doses(reference_dir / "data/toyokawa_records.csv.xz", settings).spans
    third = spans.filter(pl.col("first_week").is_between(1, 27), dose=3, stratum="all")
    assert third["last_week"].to_list() == [2, 4, 8, 16, 26, 52]
    assert third["ratio"].round(2).to_list() == [0.35, 0.64, 0.69, 0.83, 0.86, 0.88]


def test_records_of_the_dosed_alone_get_a_warning():
    def warns(people, **roles):
        result = doses(wide(people), SETTINGS.replace(columns=ROLES | roles))
        return any("Nearly everyone" in each for each in result.run["warnings"])

    people = some_people(10)
    dosed = [x for x in people if x.doses[0] in weeks_at_risk(x, END)]
    dosed = [replace(x, spells=((x.doses[0], None),)) for x in dosed]
    assert warns(dosed) and not warns(people) and not warns(dosed, entry="entered")


def test_inputs_without_dates_of_doses_are_refused(monkeypatch):
    rows = wide(some_people(11))
    counts = pl.DataFrame({"ISOweekDied": [as_week(ENROLL)], "Dose": 0, "Alive": 9, "Dead": 1})
    by_town = SETTINGS.replace(by=(), columns={"death": "died", "group": "town"})
    undosed = rows.with_columns(pl.lit(None, pl.String).alias(f"d{k}") for k in "123")
    for source, settings, cause in (
        (read(rows, SETTINGS), SETTINGS, "CohortTable holds weekly counts.*Give the records"),
        (counts, Settings(), r"\(KCOR_CMR\), and no dates of doses. Give the records"),
        (rows, by_town, "without dates of doses.*dose1"),
        (undosed, SETTINGS, "Nobody in data frame takes a dose"),
        (rows, None, "Settings"),
    ):
        with pytest.raises(KcorError, match=cause):
            doses(source, settings)
    monkeypatch.setattr(limits, "MAX_COHORT_WEEKS", 500)
    with pytest.raises(KcorError, match="3 doses in 4 strata over 45 weeks are too many"):
        doses(rows, SETTINGS.replace(enroll=as_week(END - 2)))
