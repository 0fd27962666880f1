"""The same people give the same cohorts as wide rows, long rows, linked tables or survival rows."""

import shlex
from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest
from hypothesis import given
from hypothesis import settings as limited
from hypothesis import strategies as st

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.dispatch import read, read_with_censoring
from kcor_fast.inputs.records import linking

from .helpers import (
    ENROLL,
    Person,
    as_day,
    assert_same,
    by_cell,
    count_by_loop,
    counted,
    krf_rows,
    refusal,
    save,
    some_people,
)

LINKED = ["id=pid", "birth=born", "death=died", "dose=given"]
LAST = 45


def day(week):
    return "" if week is None else str(as_day(week))


def dose_days(person):
    """Doses of one week fall on different days."""
    weeks = [week for week in person.doses if week is not None]
    return [str(as_day(week) + timedelta(k - 1)) for k, week in enumerate(weeks)]


def frame(header, rows):
    return pl.DataFrame(rows, schema=dict.fromkeys(header.split(), pl.String), orient="row")


@st.composite
def persons(draw):
    weeks = st.integers(0, 30)
    doses = sorted(draw(st.lists(weeks, max_size=3)))
    birth = draw(st.none() | st.integers(1938, 1952))
    ends = st.none() | weeks
    doses = (*doses, *[None] * (3 - len(doses)))
    return Person(birth, doses, draw(ends), draw(ends), draw(st.sampled_from("ab")))


@limited(max_examples=25)
@given(st.lists(persons(), max_size=15), st.randoms(), st.sampled_from(["{}", "{:04}", "x-{}"]))
def test_every_shape_gives_the_same_cohorts(tmp_path_factory, people, random, spelling):
    people = [*people, Person(1940, (1, 2, 3), death=LAST)]
    # Survival rows cannot hold a death after the exit.
    people = [
        replace(x, death=None) if (x.exit or 0) < (x.death or 0) and x.exit is not None else x
        for x in people
    ]
    header, *rows = krf_rows(people, as_day)
    common = {"enroll": ENROLL, "by": "town"}
    expected = read_with_censoring(frame(" ".join(header), rows), Settings(**common))

    def check(sources, columns, **more):
        found = read_with_censoring(sources, Settings(columns=columns, **common, **more))
        assert_same(found, expected)
        for one, other in zip(found.enrollments, expected.enrollments, strict=True):
            assert one.later_dosed.tolist() == other.later_dosed.tolist()
            assert counted(one, one.until_next_dose) == counted(other, other.until_next_dose)
        return found.provenance

    named = [(spelling.format(number), x) for number, x in enumerate(people)]
    long = [
        [pid, str(x.birth or ""), x.group, day(x.death), day(x.exit), given]
        for pid, x in named
        for given in [*dose_days(x), *dose_days(x)[:1]] or [""]
    ]
    random.shuffle(long)
    parts = [frame("pid born town died left given", each) for each in (long[:1], long[1:])]
    assert check(parts, [*LINKED, "exit=left"]).rows_read == len(long)

    folder = tmp_path_factory.mktemp("linked")
    doses = [[pid, given] for pid, x in named for given in dose_days(x)]
    deaths = [[day(x.death), pid] for pid, x in named if x.death is not None]
    random.shuffle(doses)
    frame("pid given", doses).write_parquet(folder / "doses.parquet")
    join = [folder / "doses.parquet", save(folder / "deaths.csv", [["died", "pid"], *deaths])]
    register = [[pid, str(x.birth or ""), x.group, day(x.exit)] for pid, x in named]
    check(frame("pid born town left", register), [*LINKED, "exit=left"], join=map(str, join))

    survival = [
        [
            str(2021 - x.birth) if x.birth else "",
            x.group,
            day(x.exit if x.death is None else x.death),
            random.choice(["0", "no", "FALSE"] if x.death is None else ["1", "Yes", "true"]),
            *map(day, x.doses),
        ]
        for x in people
    ]
    roles = ["age=age", "exit=end", "event=dead", "dose1=a", "dose2=b", "dose3=c"]
    check(frame("age town end dead a b c", survival), roles)


def test_a_label_alone_is_the_cohort():
    people = some_people(exits=True)
    rows = [[x.group, day(x.death), day(x.exit)] for x in people] + [["NA", day(39), ""]]
    settings = Settings(enroll=ENROLL[1], columns=["group=town", "death=died", "exit=left"])
    (found,) = read(frame("town died left", rows), settings).enrollments
    assert found.levels == ("Brno", "Plzeň", "unknown")
    assert found.later_dosed is None
    undosed = [replace(x, doses=()) for x in people] + [Person(None, (), 39, group="unknown")]
    expected = count_by_loop(undosed, 19, 39, lambda x: x.group)
    for cells, by_loop in zip(counted(found), expected, strict=False):
        assert {(level, "0", t): n for (_, level, t), n in cells.items()} == by_loop


def test_a_label_splits_every_level_but_0():
    people = some_people()
    header, *rows = krf_rows(people)
    table = frame(" ".join(header), rows).drop("YearOfBirth")
    settings = Settings(enroll=ENROLL[0], columns=["group=Town", "death=DeathDate"])
    (found,) = read(table, settings).enrollments
    assert found.levels[:3] == ("0", "1/Brno", "1/Plzeň")
    at_risk, *_ = count_by_loop(people, 7, 7, lambda x: x.group)
    expected = {
        ("all", f"{level}/{town}"): n for (town, level, _), n in at_risk.items() if level != "0"
    }
    expected["all", "0"] = at_risk["Brno", "0", 0] + at_risk["Plzeň", "0", 0]
    assert by_cell(found, found.counts.at_risk[..., 0]) == expected


@pytest.fixture
def linked(tmp_path):
    """Reads a register with a table of doses, and gives the members by level, and the account."""

    def run(people, doses, columns=(), **more):
        main, joined = save(tmp_path / "people.csv", people), save(tmp_path / "doses.csv", doses)
        roles = dict(each.split("=") for each in [*LINKED, *columns])
        table = read(main, Settings(enroll="2021-24", columns=roles, join=str(joined), **more))
        (found,) = table.enrollments
        members = by_cell(found, found.counts.at_risk[..., 0])
        return {level: n for (_, level), n in members.items()}, table.provenance

    return run


PEOPLE = "pid,born,died\n007,1940,2021-08-02\n008,1940,\n"


def test_leading_zeros_do_not_hide_a_match(linked):
    members, rows = linked(PEOPLE, "pid,given\n7,2021-03-01\n7.0,2021-03-02\n 8 ,2021-03-01\n")
    assert members == {"1": 1, "2": 1}
    assert not rows.warnings
    assert any("leading zeros of" in note for note in rows.notes)


@pytest.mark.parametrize("spelled", ["1.001E+03", '"1,001"', "1 001", "１００１", "1001.00"])
def test_an_id_is_matched_without_its_number_format(linked, spelled):
    members, _ = linked(PEOPLE + "1001,1940,\n", f"pid,given\n{spelled},2021-03-01\nx,\n")
    assert members == {"0": 2, "1": 1}


def test_an_id_of_one_digit_with_an_exponent(linked):
    members, _ = linked(PEOPLE, "pid,given\n7E+00,2021-03-01\n")
    assert members == {"0": 1, "1": 1}
    with pytest.raises(KcorError, match="lost its last digits"):
        linked(PEOPLE, "pid,given\n7E+11,2021-03-01\n")


def test_a_register_may_tell_007_from_7(linked):
    members, rows = linked(PEOPLE + "7,1940,\n", "pid,given\n7,2021-03-01\n8,2021-03-01\n")
    assert members == {"0": 2, "1": 1}
    assert "differ only in leading zeros" in rows.warnings[0]
    assert rows.left_out == {"ID without a match": 1}


def test_every_row_is_accounted_for(linked, monkeypatch):
    monkeypatch.setattr(linking, "ROWS_A_PART", 2)
    people = PEOPLE + "009,1940,2021-04-01\n,1940,\n"
    doses = "pid,given\n8,2021-03-01\n8,2021-03-01\n9,2021-01-04\n5,2021-03-01\n5,2021-04-01\nNA,\n"
    members, rows = linked(people, doses)
    assert members == {"0": 1, "1": 1}
    assert (rows.rows_read, rows.rows_used) == (10, 4)
    assert rows.left_out == {
        "ID without a match": 2,
        "died or left before enrollment": 2,
        "no ID": 2,
    }
    assert any("2 of 5 rows, with 1 IDs, have no match" in each for each in rows.warnings)


def test_conflicts_are_counted_and_settled_in_any_order():
    rows = [["1", "1950", day(30), ""], ["1", "1940", day(25), ""], ["2", "1940", day(40), ""]]
    rows += [["2", "", "", day(3)], ["3", "1940", day(26), ""], ["3", "1940", day(36), ""]]
    for order in (rows, rows[::-1]):
        table = read(
            frame("pid born died given", order), Settings(enroll=ENROLL[1], columns=LINKED)
        )
        _, deaths, _ = counted(table.enrollments[0])
        assert deaths == {("1940-1944", *cell): 1 for cell in [("0", 6), ("0", 7), ("1", 21)]}
        assert table.provenance.warnings[:2] == (
            "The rows of 1 person conflict in their birth. The earliest counts.",
            "The rows of 2 people conflict in their death. The earliest counts.",
        )


def test_the_group_is_that_of_the_first_dose(linked):
    doses = "pid,given,brand\n7,2021-04-01,A\n7,2021-03-01,B\n8,2021-03-01,\n8,2021-07-01,A\n"
    members, rows = linked(PEOPLE + "009,1940,\n", doses, ["group=brand"])
    assert members == {"0": 1, "1/unknown": 1, "2/B": 1}
    assert not rows.warnings


def test_strata_from_a_table_of_doses_get_a_warning(linked):
    _, rows = linked(PEOPLE, "pid,given,brand\n7,2021-07-01,A\n", by="brand")
    assert "depend on events after enrollment" in rows.warnings[0]


def test_the_proposal_takes_in_joined_tables(tmp_path):
    doses = save(tmp_path / "doses.csv", "pid,given\n7,2021-03-01\n7,2021-04-01\n")
    message = refusal(save(tmp_path / "people.csv", PEOPLE), enroll="2021-24", join=str(doses))
    assert shlex.split(message.partition("suggest:")[2])[1::2] == LINKED


def test_a_joined_table_without_rows_gets_a_warning(linked):
    members, rows = linked(PEOPLE, "pid,given,brand\n", ["group=brand"])
    assert members == {"0": 2}
    assert rows.warnings[0].endswith("doses.csv has a header but no rows.")


def test_a_role_may_name_its_file_and_tables_their_own_ids(linked):
    people = "pid,born,date\n1,1940,2021-08-02\n2,1940,\n"
    roles = ["id=pid,patient", "death=people:date", "dose=doses.csv:date"]
    members, rows = linked(people, "patient,date\n2,2021-03-01\n", roles)
    assert (members, rows.warnings) == ({"0": 1, "1": 1}, ())


def test_long_ids_match_across_types(tmp_path):
    ids = [2**62 + 1, 2**62 + 2, 10**15]
    people = pl.DataFrame({"pid": ids, "born": 1940, "died": [None, None, "2021-30"]})
    doses = save(tmp_path / "doses.csv", f"pid,given\n{ids[0]},2021-05\n{ids[2]}.0,2021-05\n")
    table = read(people, Settings(enroll="2021-24", columns=LINKED, join=str(doses)))
    assert table.enrollments[0].counts.at_risk[0, :, 0].tolist() == [1, 2]
    people = people.with_columns(pid=pl.Series([1.0, None, 1e15]))
    table = read(people, Settings(enroll="2021-24", columns=LINKED, join=str(doses)))
    assert table.enrollments[0].counts.at_risk[0, :, 0].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("doses", "expected"),
    [
        ("pid,given\nx7,2021-03-01\n", "No ID of"),
        ("patient,given\n7,2021-03-01\n", "has no column 'pid'"),
        ("pid,when\n7,2021-03-01\n", "no role names a column"),
        ("pid,given\n1.2345E+11,2021-03-01\n", "row 2, column 'pid': '1.2345E+11' is an ID that"),
        ("pid,given\n7,soon\n", "row 2, column 'given'"),
        ("pid,given\n" + "".join(f"7,{day(week)}\n" for week in range(100)), "more than 99 doses"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_joins_are_refused(tmp_path, doses, expected):
    people, doses = save(tmp_path / "people.csv", PEOPLE), save(tmp_path / "doses.csv", doses)
    assert expected in refusal(people, enroll="2021-24", columns=LINKED, join=str(doses))


@pytest.mark.parametrize(
    ("row", "roles", "expected"),
    [
        ("70,2021-30,2,a", "exit=end event=dead", "'2' is not a flag"),
        ("70,,1,a", "exit=end event=dead", "row 2, column 'dead': '1' marks a death"),
        ("70,2021-30,1,a", "event=dead", "--column exit=NAME"),
        ("70,2021-30,1,a", "death=end event=dead", "both death and event"),
        ("999,2021-30,1,a", "death=end age=age", "--missing"),
        ("70,2021-30,1,a", "death=age dose=end", "--column id=NAME"),
    ],
)
def test_bad_survival_rows_are_refused(tmp_path, row, roles, expected):
    path = save(tmp_path / "a.csv", f"age,end,dead,arm\n{row}\n")
    assert expected in refusal(path, enroll="2021-24", columns=["group=arm", *roles.split()])


def test_ages_in_fractions_and_bands():
    rows = [[age, "2021-30", "a"] for age in ("7.19E+01", "77-81", "999")]
    settings = Settings(enroll="2021-24", columns=["age=age", "death=d", "group=g"], missing="999")
    table = read(frame("age d g", rows), settings)
    assert [x.label for x in table.enrollments[0].strata] == ["1940-1944", "1950-1954"]
    assert table.provenance.left_out == {"unknown birth year": 1}


def test_a_named_column_loses_the_role_that_its_format_gives_it():
    rows = [["1940", "2021-30", "1", ""], ["1940", "2021-31", "0", ""]]
    settings = Settings(enroll="2021-24", columns=["exit=DeathDate", "event=dead"])
    (found,) = read(frame("YearOfBirth DeathDate dead V1Date", rows), settings).enrollments
    assert (found.counts.deaths.sum(), found.counts.exits.sum()) == (1, 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "Year born,2nd vaccine,1st vaccine,DiedOn\n1940,2021-04-01,2021-03-01,2021-08-02\n",
            ["birth=Year born", "death=DiedOn", "dose1=1st vaccine", "dose2=2nd vaccine"],
        ),
        (
            "pid,dob,given,dod\n1,1940-02-03,2021-03-01,\n1,1940-02-03,2021-04-01,2021-08-02\n",
            ["id=pid", "birth=dob", "death=dod", "dose=given"],
        ),
        (
            "age,smoker,end_date,died\n71,yes,2021-08-02,1\n60,no,2021-09-02,0\n",
            ["age=age", "exit=end_date", "event=died", "group=smoker"],
        ),
    ],
)
def test_the_flags_that_an_error_proposes_read_the_file(tmp_path, text, expected):
    path = save(tmp_path / "a.csv", text)
    flags = shlex.split(refusal(path, enroll="2021-24").partition("suggest:")[2])
    assert flags[1::2] == expected
    (found,) = read(path, Settings(enroll="2021-24", columns=flags[1::2])).enrollments
    assert found.counts.deaths.sum() == 1
