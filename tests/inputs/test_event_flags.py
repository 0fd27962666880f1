"""Flags for death that point either way, and events that have no date."""

from datetime import date

import polars as pl
import pyreadstat
import pytest

from kcor_fast import KcorError

from .helpers import assert_same
from .registers import (
    BIRTHS,
    DEATHS,
    DOSES,
    FLAGGED,
    LONG,
    LONG_ROWS,
    PEOPLE,
    WIDE,
    changed,
    counts,
    saved,
    warned,
    with_status,
)

EVERY_FIFTH = pl.col("id") % 5 == 0
UNDATED = len(DEATHS.filter(EVERY_FIFTH))


def assert_right_deaths(source, name="status", **settings):
    table = counts(source, FLAGGED | {"event": name}, **settings)
    expected = sum(day >= date(2021, 6, 14) for day in DEATHS["died"])
    assert (table.enrollments[0].counts.deaths.sum(), table.provenance.warnings) == (expected, ())


@pytest.mark.parametrize(
    ("dead", "alive"), [("Deceased", "Living"), ("DIED", "Survived"), (True, False), (1.0, 0.0)]
)
def test_ordinary_flags_need_no_setting(dead, alive):
    assert_right_deaths(with_status(dead, alive))


@pytest.mark.parametrize(
    ("name", "dead", "alive"),
    [
        *((name, 0, 1) for name in ("CNSR", "censored", "is_alive", "Survived", "os_cens")),
        ("still living", "no", "yes"),
        ("cens", 1, 0),
        ("status", 2, 1),
        ("status", 1.0, 2.0),
        ("state", "tot", "lebt"),
    ],
)
def test_other_flags_need_event_codes(name, dead, alive):
    people = with_status(dead, alive, name)
    with pytest.raises(KcorError, match="--event-codes"):
        assert_right_deaths(people, name)
    assert_right_deaths(people, name, event_codes=dead)


def test_words_say_what_they_mean_under_any_name():
    assert_right_deaths(with_status("dead", "alive", "alive"), "alive")


def test_several_codes_may_mean_death_and_each_must_occur():
    people = changed(with_status(2, 0), EVERY_FIFTH, status=pl.col("status") + 1)
    assert_right_deaths(people, event_codes="2,3")
    assert "never has '4'" in warned(people, FLAGGED, event_codes=[2, 3, 4])
    with pytest.raises(KcorError, match=r"never has '7'.* 0, 1, 2, 3"):
        counts(people, FLAGGED, event_codes=7)
    with pytest.raises(KcorError, match="--column event=NAME"):
        counts(PEOPLE, event_codes=1)


def test_a_vital_status_of_0_and_1_is_questioned():
    people = with_status(1, 0, "vital_status")
    assert "--event-codes 0" in warned(people, FLAGGED | {"event": "vital_status"})
    assert_right_deaths(with_status(0, 1, "vital_status"), "vital_status", event_codes=0)


@pytest.mark.parametrize(
    ("dead", "labels", "is_clear"),
    [
        (0, {0: "Dead", 1: "Living", 9: "Not known"}, True),
        (1, {1: "Dead"}, True),
        (0, {0: "Dead"}, False),
        (0, {0: "Dead", 1: "Under observation"}, False),
        (0, {0: "Died of any cause", 1: "Alive"}, False),
    ],
)
def test_value_labels_count_only_if_all_are_understood(tmp_path, dead, labels, is_clear):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(
        with_status(dead, 1 - dead), path, variable_value_labels={"status": labels}
    )
    if is_clear:
        assert_right_deaths(path)
    else:
        with pytest.raises(KcorError, match="--event-codes"):
            assert_right_deaths(path)
    for code in (dead, labels[dead]):
        assert_right_deaths(path, event_codes=code)


@pytest.mark.parametrize(
    ("name", "dead", "alive"),
    [
        ("cause of death", "I21.9", "none"),
        ("deceased", 1, 0),
        ("DTHFL", "Y", None),
        ("hospital_expire_flag", 1, 0),
        ("all_cause_death", "yes", "no"),
        ("alive", False, True),
        ("status", "Dead", "Moved"),
    ],
)
def test_the_dead_without_a_date_are_counted(tmp_path, name, dead, alive):
    people = PEOPLE.with_columns(with_status(dead, alive, name)[name])
    assert not warned(people)
    undated = changed(people, EVERY_FIFTH, died=None)
    expected = f"{UNDATED} people have no date of death"
    assert warned(undated).startswith(expected)
    assert_same(counts(undated), counts(undated.drop(name)))
    join = saved(tmp_path, doses=DOSES, deaths=DEATHS.filter(~EVERY_FIFTH))
    assert warned(people.select("id", "born", name), LONG, join=join).startswith(expected)


def test_a_flag_of_unknown_direction_raises_no_alarm():
    assert not warned(PEOPLE.with_columns(with_status(2, 1, "dead")["dead"]))
    assert not warned(PEOPLE.with_columns(status=1, deceased=pl.concat_list("id")))


def test_the_vaccinated_without_a_date_are_counted():
    people = PEOPLE.with_columns(vaccinated=pl.col("d1").is_not_null())
    assert not warned(people)
    count = people.filter(EVERY_FIFTH)["vaccinated"].sum()
    assert f"{count} people have no date of a dose" in warned(
        changed(people, EVERY_FIFTH, d1=None, d2=None)
    )


@pytest.mark.parametrize("are_joined", [True, False])
def test_rows_of_events_without_a_date_are_counted(tmp_path, are_joined):
    deaths, doses = changed(DEATHS, EVERY_FIFTH, died=None), changed(DOSES, EVERY_FIFTH, given=None)
    files = saved(tmp_path, people=BIRTHS, deaths=deaths, doses=doses)
    text = warned(files[0], LONG, join=files[1:]) if are_joined else warned(files, LONG)
    assert f"'died' has no date in {UNDATED} of {len(DEATHS)} rows" in text
    assert f"'given' has no date in {doses['given'].null_count()} of {len(DOSES)} rows" in text


def test_a_row_of_several_doses_without_any_date(tmp_path):
    doses = PEOPLE.select("id", "d1", "d2").drop_nulls("d1")
    join = saved(tmp_path, doses=changed(doses, EVERY_FIFTH, d1=None, d2=None))
    text = warned(PEOPLE.drop("d1", "d2"), WIDE | {"id": "id"}, join=join)
    assert f"has no date in {len(doses.filter(EVERY_FIFTH))} of" in text


def test_a_joined_table_may_list_those_without_the_event(tmp_path):
    doses = LONG_ROWS.select("id", "given")
    join = saved(tmp_path, deaths=PEOPLE.select("id", "died"), doses=doses)
    assert not warned(BIRTHS, LONG, join=join)
    saved(tmp_path, doses=pl.concat([doses, changed(DOSES.head(2), True, given=None)]))
    assert "has no date in 2 of" in warned(BIRTHS, LONG, join=join)


@pytest.mark.parametrize(
    ("cell", "known"),
    [
        *((x, "month") for x in ("20210800", "2021-08-00", "00.08.2021", "08/00/2021", "20210899")),
        *((x, "month") for x in ("2021-08-XX", "UNAUG2021", "2021-08-UN", "2021-08")),
        *((x, "year") for x in ("20210000", "2021-00-00", "00/00/2021", "2021")),
    ],
)
def test_a_partial_date_is_never_advised_to_be_missing(cell, known):
    with pytest.raises(KcorError, match=f"(only the|is a) {known}") as caught:
        counts(changed(PEOPLE.cast({"died": pl.String}), pl.col("id") == 7, died=cell))
    assert "--missing" not in str(caught.value)


@pytest.mark.parametrize("name", ["c", "survival", "active"])
def test_a_flag_that_marks_survivors_shows_in_its_dates(name):
    rows, columns = with_status(0, 1, name), {**FLAGGED, "event": name}
    with pytest.raises(KcorError, match=f"{len(PEOPLE) - len(DEATHS)} of its .* week 2022-30"):
        counts(rows, columns)
    assert "seems to mark the survivors" in warned(rows, columns, event_codes=1)
    assert_same(counts(rows, columns, event_codes=0), counts(with_status(1, 0), FLAGGED))


def test_a_week_of_many_deaths_is_no_reversed_flag():
    rows = changed(with_status(1, 0), EVERY_FIFTH, status=1, end=date(2022, 2, 2))
    assert "survivors" not in warned(rows, FLAGGED)


def test_a_dose_without_a_date_in_a_long_table():
    twice = LONG_ROWS.filter(EVERY_FIFTH, pl.len().over("id") == 2).unique("id")
    rows = pl.concat([LONG_ROWS, twice.with_columns(given=None, died=None)])
    assert f"{len(twice)} of the people with a dose also have a row" in warned(rows, LONG)
    with_a_row_for_everyone = pl.concat([PEOPLE.drop("d1", "d2"), DOSES], how="diagonal")
    assert not warned(with_a_row_for_everyone, LONG)
