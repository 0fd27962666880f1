"""Every death and dose of the records is counted, or left out for a named reason."""

from collections import Counter
from datetime import date

import numpy as np
import polars as pl
import pytest

import kcor_fast as kcor
from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read

from .helpers import ENROLL, START, as_week, assert_same, some_people
from .registers import BIRTHS, DEATHS, DOSES, LONG, PEOPLE, WIDE, counts, saved
from .test_entry import day, frame

DOSE_COLUMNS = {f"dose{k}": f"d{k}" for k in (1, 2, 3)}
SHAPES = ["wide", "two files", "long", "joined", "spells", "flagged"]


def in_shape(people, shape, folder):
    """The population's frames, the roles, the joined files, and the deaths and doses in all."""
    doses = pl.concat(people.select("id", given=x).drop_nulls() for x in DOSE_COLUMNS.values())
    roles = {"birth": "born", "death": "died", "cause": "icd", "entry": "start", "exit": "end"}
    main, joined = [people], {}
    if shape == "two files":
        main = [people.head(50), people.tail(-50)]
    elif shape == "flagged":
        dies = pl.col("died") <= pl.col("end").fill_null("9999")
        main = [people.with_columns(end=pl.min_horizontal("died", "end"), dead=dies).drop("died")]
        roles = {**{x: roles[x] for x in roles if x != "death"}, "event": "dead"}
    elif shape == "long":
        main = [people.drop(*DOSE_COLUMNS.values()).join(doses, on="id", how="left")]
    elif shape != "wide":
        main = [people.select("id", "born", "town", "start", "end")]
        strangers = pl.DataFrame({"id": [9_999, None], "given": day(5)})
        joined["doses"] = pl.concat([doses, doses.head(9), strangers])
        joined["deaths"] = people.select("id", "died", "icd").drop_nulls("died")
    if shape == "spells":
        first = people.select("id", "start", end=pl.lit(day(8)))
        returns = people.select("id", start=pl.lit(day(12)), end="end").filter(
            pl.col("id") % 2 == 0
        )
        main, joined["spells"] = [people.select("id", "born", "town")], pl.concat([first, returns])
    roles |= {"id": "id", "dose": "given"} if joined or shape == "long" else DOSE_COLUMNS
    tables = [*main, *joined.values()]
    deaths = sum(each.count() for x in tables for each in x.select("^died$"))
    deaths += sum(each.sum() for x in tables for each in x.select("^dead$"))
    dosed = sum(each.count() for x in tables for each in x.select(r"^(d\d|given)$"))
    return main, roles, saved(folder, **joined), {"deaths": deaths, "doses": dosed}


def random_options(random):
    choices = {
        "enroll": [ENROLL, ENROLL[0], "entry"],
        "end": [None, as_week(30)],
        "where": [(), "town=Brno", "born>=1940"],
        "birth_years": [None, "1935:1954"],
        "outcome": [None, "heart"],
        "dose_gap": [None, 14],
    }
    return {name: each[random.integers(len(each))] for name, each in choices.items()}


def register(seed):
    people, random = some_people(150, seed, exits=True), np.random.default_rng(seed)
    return frame(
        people,
        town=[x.group for x in people],
        start=[day(int(x)) for x in random.integers(-20, 10, len(people))],
        end=[day(x.exit) for x in people],
        icd=[None if x.death is None else ["I21.9", "C34"][x.death % 2] for x in people],
    )


def check_any_shape_and_options(seed, folder):
    options, people = random_options(np.random.default_rng(seed)), register(seed)
    shape = SHAPES[seed % len(SHAPES)]
    main, roles, join, in_input = in_shape(people, shape, folder)
    settings = Settings(columns=roles, join=join, cause_groups="heart=I00-I99", **options)
    table = read(main, settings)
    for enrollment in table.enrollments:
        accounts = enrollment.accounts
        assert {kind: each.total for kind, each in accounts.items()} == in_input
        assert all(n >= 0 for each in accounts.values() for n in each.left_out.values())
        assert accounts["deaths"].counted == enrollment.counts.deaths.sum()
        members = enrollment.counts.at_risk[..., 0].sum(axis=0)
        assert accounts["doses"].counted == members @ np.array(enrollment.levels, int)
    if options["where"]:
        kept = pl.col("town") == "Brno" if "town" in options["where"] else pl.col("born") >= 1940
        main, _, join, _ = in_shape(people.filter(kept), shape, folder)
        assert_same(table, read(main, settings.replace(where=(), join=join)))


@pytest.mark.parametrize("seed", range(len(SHAPES)))
def test_it_adds_up_and_a_filter_changes_nothing_else(seed, tmp_path):
    check_any_shape_and_options(seed, tmp_path)


def test_the_reasons_agree_with_a_loop():
    people, week, last = some_people(900, exits=True), 19, 30
    expected = Counter()
    for person in (x for x in people if x.death is not None):
        leaves = min(person.death, 99 if person.exit is None else person.exit)
        reasons = {
            "not chosen by --where": person.group != "Brno",
            "outside the birth years": person.birth < 1935,
            "before enrollment": person.death < week,
            "died or left before enrollment": leaves < week,
            "after the end of follow-up": person.death > last,
            "after exit": leaves < person.death,
            "counted": True,
        }
        expected[next(filter(reasons.get, reasons))] += 1
    rows = frame(people, end=[day(x.exit) for x in people], town=[x.group for x in people])
    asked = {"where": "town=Brno", "birth_years": "1935:1959", "end": as_week(last)}
    settings = Settings(enroll=as_week(week), columns={**WIDE, "exit": "end"}, **asked)
    (enrollment,) = read(rows, settings).enrollments
    deaths = enrollment.accounts["deaths"]
    assert enrollment.week == START + week and len(expected) == 7
    assert +Counter({"counted": deaths.counted, **deaths.left_out}) == expected
    assert deaths.unexpected == {"after exit": expected["after exit"]}


def test_a_run_records_the_deaths_that_match_nobody(tmp_path):
    lost = pl.DataFrame({"id": [9_001, 9_002, None], "died": date(2021, 9, 9)})
    join = saved(tmp_path, doses=DOSES, deaths=pl.concat([DEATHS, lost]))
    settings = Settings(method="mle", quiet_windows="4:50", interval="delta")
    run = kcor.analyze(counts(BIRTHS, LONG, join=join), settings).run
    deaths = run["people"]["2021-24"]["accounts"]["deaths"]
    assert deaths["in_input"] == len(DEATHS) + 3
    assert deaths["counted"] == len(DEATHS.filter(pl.col("died") >= date(2021, 6, 14)))
    assert deaths["left_out"]["ID without a match"] == {"count": 2, "expected": False}
    assert deaths["left_out"]["no ID"] == {"count": 1, "expected": False}


@pytest.mark.parametrize("linked", [{}, {"id": "id"}])
def test_of_two_dates_of_death_the_earlier_counts(linked):
    died, is_odd = pl.col("died"), pl.col("id") % 2 == 1
    is_early = died < date(2022, 1, 1)
    split = PEOPLE.with_columns(
        died=pl.when(is_odd).then(died).when(is_early).then(died + pl.duration(days=60)),
        death_other_causes=pl.when(~is_odd).then(died),
    )
    table = counts(split, {**WIDE, **linked, "death": "died,death_other_causes"})
    assert_same(table, counts(PEOPLE))
    assert not table.provenance.warnings
    repeated = table.enrollments[0].accounts["deaths"].left_out["repeated in another row or column"]
    assert repeated == len(PEOPLE.filter(~is_odd, is_early))
    warning = "\n".join(counts(split, WIDE | linked).provenance.warnings)
    assert f"{len(PEOPLE.filter(~is_odd, ~is_early))} people have a date in" in warning
    assert "--column death=died,death_other_causes" in warning


def test_a_covid_death_that_the_column_of_deaths_lacks_is_in_the_account():
    rows = PEOPLE.with_columns(
        Date_COVID_death="died", died=pl.when(pl.col("id") > 50).then("died")
    )
    deaths = counts(rows).enrollments[0].accounts["deaths"]
    assert deaths.total == len(DEATHS)
    assert deaths.unexpected == {"dated only as a COVID death": PEOPLE["died"].head(50).count()}


def test_a_second_name_that_no_table_has_is_warned_of():
    assert (
        "the column 'dide'" in counts(PEOPLE, {**WIDE, "death": "died,dide"}).provenance.warnings[0]
    )


def test_of_two_exits_the_earlier_counts():
    one, other = (date(2021, 8, 1) + pl.duration(days=pl.col("id") % n) for n in (97, 61))
    rows = PEOPLE.with_columns(moved=one, left=other, end=pl.min_horizontal(one, other))
    assert_same(counts(rows, {**WIDE, "exit": "moved,left"}), counts(rows, {**WIDE, "exit": "end"}))
