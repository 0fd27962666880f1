"""Records become the counts that a plain loop gives, and every row is accounted for."""

import csv
import lzma
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from kcor_fast import Settings
from kcor_fast.cohorts.bands import regroup
from kcor_fast.core import limits
from kcor_fast.core.weeks import parse_week
from kcor_fast.inputs.dispatch import read, read_with_censoring
from kcor_fast.inputs.files import delimited
from kcor_fast.inputs.formats import CZECH, ENGLISH
from kcor_fast.simulation.synthetic import synthetic_registry

from .helpers import (
    ENROLL,
    START,
    Person,
    as_week,
    assert_same,
    by_cell,
    count_by_loop,
    counted,
    krf_rows,
    refusal,
    save,
    some_people,
)

weeks = st.none() | st.integers(0, 30)
persons = st.builds(
    Person,
    st.none() | st.integers(1938, 1952),
    st.tuples(weeks, weeks, weeks),
    weeks,
    weeks,
    st.sampled_from("ab"),
)
WITNESS = Person(1940, death=31)


def frame_of(people):
    header, *rows = krf_rows(people)
    return pl.DataFrame(rows, schema=header, orient="row")


def band_and_group(person):
    if person.birth is None:
        return None
    first = person.birth // 5 * 5
    return f"{first}-{first + 4}/{person.group}"


def assert_agrees_with_loop(table, people, last_of):
    for each in table.enrollments:
        week = each.week - START
        *expected, later_dosed = count_by_loop(people, week, last_of(week), band_and_group)
        assert counted(each) == expected
        assert by_cell(each, each.later_dosed) == later_dosed
        censored = count_by_loop(people, week, last_of(week), band_and_group, censor=True)
        assert counted(each, each.until_next_dose) == list(censored[:3])


@given(st.lists(persons, max_size=25), st.sets(st.integers(0, 20), min_size=1, max_size=3), weeks)
def test_any_people_agree_with_a_plain_loop(people, enrollments, end):
    people = [*people, WITNESS]
    settings = Settings(enroll=map(as_week, enrollments), by="town", end=end)
    table = read_with_censoring(frame_of(people), settings)
    assert [each.week - START for each in table.enrollments] == sorted(enrollments)
    assert_agrees_with_loop(table, people, lambda week: 31 if end is None else min(31, week + end))
    rows = table.provenance
    assert rows.rows_read == len(people) == rows.rows_used + sum(rows.left_out.values())
    assert rows.rows_used == table.enrollments[0].counts.at_risk[..., 0].sum()


@given(st.lists(persons, min_size=2, max_size=12), st.data())
def test_order_and_splitting_of_rows_do_not_matter(people, data):
    people = [*people, WITNESS]
    shuffled = data.draw(st.permutations(people))
    assume(shuffled != people)
    settings = Settings(enroll=ENROLL, by="Town")
    parts = [frame_of(shuffled[:1]), frame_of(shuffled[1:])]
    assert_same(read(parts, settings), read(frame_of(people), settings))


def test_strata_levels_and_weeks_that_turn_up_in_later_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 300)
    people = sorted(some_people(exits=True), key=lambda x: (x.doses[2] or 0, x.death or 0))
    path = save(tmp_path / "people.csv", krf_rows(people))
    table = read_with_censoring(path, Settings(enroll=ENROLL, by="Town", end=as_week(35)))
    assert_agrees_with_loop(table, people, lambda week: 35)


def test_thousands_of_strata():
    people = [replace(x, group=f"g{i}") for i, x in enumerate(some_people(6000, exits=True))]
    table = read_with_censoring(frame_of(people), Settings(enroll=ENROLL[1], by="Town"))
    assert_agrees_with_loop(table, people, lambda week: 39)


def test_arrays_are_ready_for_the_kernels():
    table = read(frame_of(some_people()), Settings(enroll=ENROLL))
    for each in table.enrollments:
        assert each.until_next_dose is None
        for values in (*each.counts.arrays.values(), each.later_dosed):
            assert values.dtype == np.float64
            assert values.flags.c_contiguous and values.flags.writeable
    assert read(table) is table


@pytest.mark.parametrize(
    ("settings", "first_year", "first_stratum"),
    [
        ({}, 1930, (1930, 1934)),
        ({"band": 7}, 1925, (1930, 1930)),
        ({"birth_years": "1933:1950"}, 1933, (1933, 1937)),
    ],
)
def test_single_years_lie_on_a_fine_grid(settings, first_year, first_stratum):
    table = read(frame_of(some_people()), Settings(enroll=ENROLL, **settings))
    assert table.first_birth_year == first_year
    assert table.enrollments[0].strata[0].births == first_stratum
    assert not table.provenance.warnings


CZECH_ROWS = """\
Infekce,Pohlavi,RokNarozeni,Umrti,Datum_Prvni_davka,OckovaciLatkaKod_Prvni_davka,DatumUmrtiLPZ,DCCI
,1,1940-1944,,2021-05,CO01,2021-30,0
1,2,1940-1944,2021-26,,,2021-26,0
2,2,1940-1944,2021-27,,,2021-27,0
,1,1940-1944,,2021-28,CO01,2021-27,0
,,-,,,,,0
,1,2015-2019,,,,,0
,1,1940-1944,,2021-29,CO03,,0
,1,1940-1944,,,,2021-23,0
,,,,,,,
1,,1940-1944,2021-25,,,,0
"""


@pytest.fixture
def czech_file(tmp_path):
    return save(tmp_path / "czech.csv", CZECH_ROWS)


def test_each_row_left_out_has_one_reason(czech_file):
    rows = read(czech_file, Settings(preset="czech-reference", enroll="2021-24")).provenance
    assert (rows.rows_read, rows.rows_used) == (10, 3)
    assert rows.left_out == {
        "reinfection": 1,
        "dose after death": 1,
        "unknown birth year": 1,
        "outside the birth years": 1,
        "brand": 1,
        "died or left before enrollment": 1,
        "empty row": 1,
    }


def test_covid_deaths_become_exits_for_the_control_outcome(czech_file):
    table = read(czech_file, Settings(enroll="2021-24", outcome="non-covid"))
    _, deaths, exits = counted(table.enrollments[0])
    assert deaths == {("1940-1944", "1", 6): 1}
    assert exits == {("1940-1944", "0", 2): 1}
    assert "reinfection rows" in table.provenance.warnings[0]


def test_sex_is_named_and_dcci_gets_a_warning(czech_file):
    table = read(czech_file, Settings(preset="czech", enroll="2021-24", by=["Sex", "dcci"]))
    labels = [stratum.label for stratum in table.enrollments[0].strata]
    assert labels == ["1940-1944/F/0", "1940-1944/M/0", "1940-1944/unknown/0"]
    assert "DCCI is recorded at infection" in table.provenance.warnings[0]


def test_bands_that_cut_through_the_inputs_own_get_a_warning(czech_file):
    (warning,) = read(czech_file, Settings(enroll="2021-24", band=3)).provenance.warnings
    assert "1940-1944" in warning


def test_english_names_give_the_same_counts():
    czech = synthetic_registry(3000)
    roles = ("birth", "death", "covid_death", "infection", "coded_sex")
    names = {getattr(CZECH, role): getattr(ENGLISH, role) for role in roles}
    names |= zip(CZECH.doses + CZECH.brands, ENGLISH.doses + ENGLISH.brands, strict=True)
    settings = Settings(preset="czech-reference", by="Sex", outcome="non-covid")
    assert_same(read(czech.rename(names), settings), read(czech, settings))


def test_a_sidecar_ends_follow_up_and_widens_birth_years(tmp_path):
    people = [Person(1925, death=10), Person(1935, death=30), Person(1945)]
    path = save(tmp_path / "city.csv", krf_rows(people))
    save(tmp_path / "city.yaml", "observationEndDate: 2021-04-25\nbirthBandYears: 10\n")
    (enrollment,) = read(path, Settings(enroll="2021-02")).enrollments
    assert [x.label for x in enrollment.strata] == ["1925-1934", "1935-1944", "1945-1954"]
    assert (enrollment.weeks, enrollment.counts.deaths.sum()) == (15, 1)
    save(tmp_path / "city.yaml", "observationEndDate: soon\n")
    assert "city.yaml: observationEndDate" in refusal(path, enroll="2021-02")


def test_a_file_of_dates_alone_keeps_its_empty_rows(tmp_path):
    settings = Settings(enroll="2021-02", columns=["death=died", "dose1=jab"])
    table = read(save(tmp_path / "a.csv", "died,jab\n,\n2021-05,2021-01\n,\n"), settings)
    assert table.enrollments[0].counts.at_risk[0, :, 0].tolist() == [2, 1]
    table = read(save(tmp_path / "b.csv", "id,died,jab\n1,,\n2,2021-05,2021-01\n,,\n"), settings)
    assert table.enrollments[0].counts.at_risk[0, :, 0].tolist() == [1, 1]


def test_an_exit_in_9999_is_no_exit(tmp_path):
    text = "YearOfBirth,DeathDate,CensorDate\n1940,2021-03-03,9999-12-31\n"
    (enrollment,) = read(save(tmp_path / "a.csv", text), Settings(enroll="2021-08")).enrollments
    assert enrollment.counts.deaths.tolist() == [[[0, 1]]]


def test_an_enrollment_after_the_data_is_left_out_with_a_warning():
    table = read(frame_of(some_people()), Settings(enroll=["2021-02", "2023-01"]))
    assert [each.label for each in table.enrollments] == ["2021-02"]
    assert "2023-01 is left out" in table.provenance.warnings[0]


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("YearOfBirth,DeathDate\n1940,2021-30\n", {"enroll": []}, "--enroll"),
        ("YearOfBirth,DeathDate\n1940,\n1940,2021-30\n", {"enroll": "2022-01"}, "end in 2021-30"),
        ("YearOfBirth,DeathDate\n1940,2999-12-31\n", {}, "row 2, column 'DeathDate': '2999-12-31'"),
        ("YearOfBirth,DeathDate\n1940,2150-01-04\n", {}, f"limit is {limits.MAX_WEEKS:,}"),
        ("YearOfBirth,DeathDate\n40,2021-30\n", {}, "'40' is not a birth year"),
        ("YearOfBirth,DeathDate\n", {}, "no rows"),
        ("YearOfBirth,DeathDate\n,2021-30\n", {}, "unknown birth year: 1"),
        ("YearOfBirth,died\n1940,2021-30\n", {}, "death=died --column dose1=NAME"),
        ("YearOfBirth,DeathDate,V2Date\n1940,,\n", {}, "none for dose 1"),
        ("YearOfBirth,DeathDate,deathdate\n1940,,\n", {}, "both named"),
        ("YearOfBirth,DeathDate,Town\n1940,,a\n", {"by": "twon"}, "Did you mean 'Town'"),
        ("YearOfBirth,DeathDate\n1940,\n", {"outcome": "non-covid"}, "Date_COVID_death"),
        ("YearOfBirth,DeathDate\n1940,\n", {"outcome": "noncovd"}, "Did you mean 'non-covid'"),
        ("RokNarozeni,Datum_Prvni_davka,Umrti\n1940,,\n", {}, "no column 'DatumUmrtiLPZ'"),
        ("died,jab\n,\n", {"columns": "death=died"}, "--column dose1=NAME"),
        ("died,jab\n,\n", {"columns": ["death=deid", "dose1=jab"]}, "Did you mean 'died'"),
        ("d,j,x\n2021-30,,all\n", {"columns": ["death=d", "dose1=j"], "by": "x"}, "value 'all'"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, settings, expected):
    message = refusal(save(tmp_path / "bad.csv", text), **{"enroll": "2021-24", **settings})
    assert "bad.csv" in message
    assert expected in message


def test_too_many_cohorts_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_COHORTS", 20)
    assert "too many cohorts" in refusal(frame_of(some_people()), enroll=ENROLL, by="ID")


def test_the_czech_sample_gives_the_references_counts(reference_dir):
    expected = pl.read_csv(reference_dir / "expected/czech_sample_counts.csv")
    settings = Settings(preset="czech-reference", enroll=expected["enrollment"].to_list())
    table = regroup(read(reference_dir / "data/czech_records_sample.csv.gz", settings), settings)
    found = {
        (each.label, stratum.label, int(level), people, each.counts.deaths[s, index].sum())
        for each in table.enrollments
        for s, stratum in enumerate(each.strata)
        for index, level in enumerate(each.levels)
        if (people := each.counts.at_risk[s, index, 0])
    }
    assert found == set(expected.rows())


def test_the_toyokawa_records_agree_with_a_plain_loop(reference_dir, monkeypatch):
    # Its ragged rows must not need the slow parser.
    monkeypatch.delattr(delimited.TextTable, "_parse_with_csv_module")
    path = reference_dir / "data/toyokawa_records.csv.xz"
    doses = [f"date_dose{dose}" for dose in range(1, 10)]
    roles = {"death": "date_death"} | {name.removeprefix("date_"): name for name in doses}
    settings = Settings(enroll="2022-17", by="age", columns=roles, end=8)
    (enrollment,) = read(path, settings).enrollments

    @cache
    def week(text):
        return (date.fromisoformat(text).toordinal() - 1) // 7 if text else None

    with lzma.open(path, "rt", encoding="utf-8") as file:
        people = [
            Person(None, tuple(week(x[n]) for n in doses), week(x["date_death"]), None, x["age"])
            for x in csv.DictReader(file)
        ]
    start = parse_week("2022-17")
    *expected, later_dosed = count_by_loop(people, start, start + 8, lambda x: x.group)
    assert counted(enrollment) == expected
    assert by_cell(enrollment, enrollment.later_dosed) == later_dosed
