"""Durations, status codes, groups of causes, and labels that change in a person's life."""

from datetime import date, timedelta

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from kcor_fast import Settings
from kcor_fast.inputs.causes import grouped
from kcor_fast.inputs.dispatch import read

from .helpers import assert_same, by_cell, refusal
from .registers import (
    BIRTHS,
    DEATHS,
    DOSES,
    FLAGGED,
    LONG,
    PEOPLE,
    WIDE,
    changed,
    counts,
    saved,
    warned,
    with_status,
)

ID = pl.col("id")
TRIAL = pl.DataFrame({"id": range(300)}).with_columns(
    days=ID * 37 % 400, dead=ID % 3 == 0, arm=ID % 2, age=60 + ID % 25, start=date(2021, 1, 4)
)
TIMED = {"time": "days", "event": "dead", "group": "arm", "age": "age"}
ASKED = {"enroll": "entry", "columns": TIMED, "time_unit": "day"}


@pytest.mark.parametrize(
    ("time", "asked"),
    [
        (pl.col("days"), {}),
        (pl.col("days"), {"columns": {**TIMED, "id": "id"}}),
        (pl.col("days") / 7, {"time_unit": "week"}),
        (pl.duration(days="days", hours=23), {}),
        (pl.col("days") / 365.25, {"time_unit": "year"}),
        (pl.format("{} days 00:00:00", "days"), {"time_unit": "month"}),
        (
            ((pl.col("days") + 0.5) / 30.4375).cast(str).str.replace(r"\.", ","),
            {"time_unit": "month"},
        ),
    ],
)
def test_durations_give_what_dates_from_one_monday_give(time, asked):
    table = read(TRIAL.with_columns(days=time), Settings(**ASKED | asked))
    dated = TRIAL.with_columns(stop=pl.col("start") + pl.duration(days="days"))
    roles = {"entry": "start", "exit": "stop"} | {x: TIMED[x] for x in ("event", "group", "age")}
    assert_same(table, read(dated, Settings(enroll="entry", columns=roles)))
    weekly = table.enrollments[0].counts.deaths.sum(axis=(0, 1))
    assert weekly[3] == len(TRIAL.filter("dead", pl.col("days").is_between(21, 27))) > 0
    assert not table.provenance.warnings


@pytest.mark.parametrize(
    ("asked", "remedy"),
    [
        ({"enroll": "2021-24"}, "Give --enroll entry"),
        ({"time_unit": None}, "Name its unit"),
        ({"birth_years": "1920:1960"}, "choose ages"),
        ({"end": "2021-40"}, "as a number of weeks"),
        ({"columns": {**TIMED, "entry": "start"}}, "Leave out"),
        ({"columns": {"time": "days", "group": "arm"}}, "event"),
    ],
)
def test_durations_have_no_calendar(asked, remedy):
    message = refusal(TRIAL, **ASKED | asked)
    assert "without a calendar" in message
    assert remedy in message


@pytest.mark.parametrize("days", [None, -1, pl.duration(days=-1)])
def test_a_duration_that_is_none_is_refused_and_can_be_left_out(days):
    others = pl.duration(days="days") if isinstance(days, pl.Expr) else "days"
    rows = TRIAL.with_columns(days=pl.when(ID == 5).then(days).otherwise(others))
    assert "is no time of follow-up" in refusal(rows, **ASKED)
    table = read(rows, Settings(**ASKED, where="days>=0"))
    assert_same(table, read(TRIAL.filter(ID != 5), Settings(**ASKED)))


def test_the_roles_of_durations_are_proposed():
    flags = "time=days --column event=dead --column group=arm --enroll entry --time-unit UNIT"
    assert flags in refusal(TRIAL.drop("start"))


def test_whole_months_are_warned_of():
    table = read(TRIAL.with_columns(days=ID % 13), Settings(**ASKED | {"time_unit": "month"}))
    assert "has whole months" in table.provenance.warnings[0]


def deaths_by_cause(table):
    return {cause: each.sum() for cause, each in table.enrollments[0].counts.causes.items()}


FOLLOWED = DEATHS.filter(pl.col("died") >= date(2021, 6, 14))


@pytest.mark.parametrize("kind", ["frame", "spells", "labelled"])
def test_one_status_is_both_event_and_cause(kind, tmp_path):
    rows = with_status(1, 0).with_columns(pl.col("status") * (1 + ID % 2))
    roles, names = {**FLAGGED, "cause": "status"}, ["1", "2"]
    if kind == "spells":
        rows = pl.concat([rows.with_columns(status=ID * 0, end=date(2021, 1, 4)), rows])
        roles["id"] = "id"
    elif kind == "labelled":
        cells = pd.DataFrame(rows.cast({pl.Date: str}).fill_null("").to_dict(as_series=False))
        labels = {"status": dict(enumerate(["censored", *(names := ["cancer", "heart"])]))}
        pyreadstat.write_sav(cells, rows := tmp_path / "people.sav", variable_value_labels=labels)
    table = counts(rows, roles, event_codes="1,2" if kind == "labelled" else ())
    assert deaths_by_cause(table) == {
        name: len(FOLLOWED.filter(odd == ID % 2)) for odd, name in enumerate(names)
    }


@pytest.mark.parametrize(("dead", "alive"), [(2, 1), (9, 0)])
def test_a_status_that_does_not_number_its_causes_from_0_needs_event_codes(dead, alive):
    roles = {**FLAGGED, "cause": "status"}
    assert "not 0 for censoring" in refusal(
        with_status(dead, alive), enroll="2021-24", columns=roles
    )


def test_beside_durations_births_make_birth_bands():
    rows = TRIAL.with_columns(born=1995 + ID % 20)
    roles = {"time": "days", "event": "dead", "group": "arm", "birth": "born"}
    table = read(rows, Settings(**ASKED | {"columns": roles}, birth_years="1995:2009"))
    (enrollment,) = table.enrollments
    assert [x.label for x in enrollment.strata] == ["1995-1999", "2000-2004", "2005-2009"]
    assert enrollment.counts.at_risk[..., 0].sum(axis=1).tolist() == [75] * 3
    assert not table.provenance.warnings


def test_a_flag_beside_two_exits_is_warned_of_if_it_may_date_a_death_by_a_censoring():
    rows = with_status(1, 0).with_columns(
        moved=pl.when(ID % 5 == 0).then(date(2021, 7, 1)), closed=date(2022, 7, 31)
    )
    assert "have two exits" in warned(rows, FLAGGED | {"exit": "end,moved"})
    assert "have two exits" not in warned(rows, FLAGGED | {"exit": "closed,end"})


def test_the_age_at_entry_is_by_the_calendar_year_if_all_enter_on_new_years_day():
    born = pl.when(ID % 2 == 0).then(2021).otherwise(1951)
    rows = TRIAL.with_columns(start=date(2021, 1, 1), born=born, stop=date(2021, 9, 9))
    roles = {"entry": "start", "exit": "stop", "event": "dead", "group": "arm", "birth": "born"}
    rows = rows.with_columns(pl.col("stop") - pl.duration(days=pl.col("dead") * ID % 200))
    (enrollment,) = read(rows, Settings(enroll="entry", columns=roles)).enrollments
    assert [stratum.label for stratum in enrollment.strata] == ["0-4", "70-74"]


def test_row_names_without_quotes_may_stand_before_ids(tmp_path):
    header, *lines = PEOPLE.with_columns(ID * 7, sex=ID % 2).write_csv(separator="\t").splitlines()
    rows = (f"{number}\t{line}" for number, line in enumerate(lines, 1))
    (path := tmp_path / "people.tsv").write_text("\n".join([header, *rows]))
    assert_same(counts(path), counts(PEOPLE))


def test_a_text_among_the_codes_is_warned_of():
    rows = changed(with_status("2", "0"), ID == 1, status="#REF!")
    assert "'#ref!' among its numbers" in warned(rows, FLAGGED, event_codes="2")


def test_groups_take_prefixes_and_ranges_in_any_spelling():
    groups = Settings(
        cause_groups=["covid=U07", "heart=I00-I5A,r96.0,BA4", "old=390-459"]
    ).cause_groups
    expected = {
        "covid": ["U07", "u07.1", "U072 "],
        "heart": ["I00", "I21.9", "i529", "I10X", "R960", "BA41.Z"],
        "old": ["410.9", "4599"],
        "other": ["U08", "I60", "H99", "R96.1", "41", "Influenza"],
    }
    by_code = {code: group for group, codes in expected.items() for code in codes}
    assert grouped(by_code, groups) == by_code


CERTIFIED = PEOPLE.with_columns(
    icd=pl.when(pl.col("died").is_not_null()).then(
        pl.format(
            "{}{}.{}",
            pl.when(ID % 3 == 0).then(pl.lit("I")).otherwise(pl.lit("c")),
            10 + ID % 89,
            ID % 7,
        )
    )
)
CAUSED = {**WIDE, "cause": "icd"}


def test_a_condition_that_drops_only_the_dead_is_warned_of_whatever_its_column():
    rows = CERTIFIED.with_columns(chapter=pl.col("icd").str.head(1))
    assert "values that only the dead have" in warned(rows, where="chapter!=I")
    assert "only the dead" not in warned(rows, where="id>100")


def test_many_codes_are_counted_in_groups():
    assert "--cause-group" in refusal(CERTIFIED, enroll="2021-24", columns=CAUSED)
    table = counts(CERTIFIED, CAUSED, cause_groups={"heart": "I00-I99", "covid": "U07"})
    heart = len(FOLLOWED.filter(ID % 3 == 0))
    assert deaths_by_cause(table) == {"heart": heart, "other": len(FOLLOWED) - heart}
    assert "covid holds no death" in table.provenance.warnings[0]


def test_an_outcome_censors_the_other_deaths():
    table = counts(CERTIFIED, CAUSED, cause_groups={"heart": "I"}, outcome="Heart")
    censored = PEOPLE.with_columns(end="died", died=pl.when(ID % 3 == 0).then("died"))
    assert_same(table, counts(censored, {**WIDE, "exit": "end"}))
    assert table.provenance.outcome == "heart"
    others = table.enrollments[0].accounts["deaths"].left_out["another outcome"]
    assert others == len(FOLLOWED.filter(ID % 3 > 0))
    uncertified = CERTIFIED.with_columns(icd=pl.when(ID % 5 > 0).then("icd"))
    assert "are censored" in warned(uncertified, CAUSED, cause_groups="heart=I", outcome="heart")
    assert "no death has" in refusal(CERTIFIED, enroll="2021-24", columns=CAUSED, outcome="lung")


def test_one_code_in_two_spellings_is_warned_of():
    spelled = pl.when(ID % 2 == 0).then(pl.lit("U07.1")).otherwise(pl.lit("U071"))
    rows = CERTIFIED.with_columns(icd=pl.when(pl.col("icd").is_not_null()).then(spelled))
    assert "'U07.1' and 'U071' seem to be one code" in warned(rows, CAUSED)
    assert not warned(rows, CAUSED, cause_groups={"covid": "U07.1"})


# Nothing comes from the future.

SWITCH = date(2021, 9, 1)
SPELLED = {"id": "id", "death": "died", "entry": "start", "exit": "stop", "group": "drug"}


@pytest.mark.parametrize("enroll", ["entry", ["2021-24", "2021-44"]])
def test_labels_are_those_of_the_spell_that_holds_the_enrollment(enroll, tmp_path):
    everyone = PEOPLE.select("id", "died", start=date(2021, 1, 4), stop=pl.lit(None, pl.Date))
    before = everyone.with_columns(drug=ID % 2 + 1, town=ID % 3 + 1, age=70 + ID % 2)
    switches = (ID % 4 < 2) & (pl.col("died") > SWITCH).fill_null(True)
    after = before.filter(switches).with_columns(drug=ID * 0, town=ID * 0, age=ID * 0 + 85)
    ended = before.with_columns(stop=pl.when(switches).then(SWITCH - timedelta(1)))
    spells = pl.concat([after.with_columns(start=SWITCH), ended]).drop("died")
    settings = Settings(enroll=enroll, columns={**SPELLED, "age": "age"}, by="town")
    table = read(PEOPLE.select("id", "died"), settings.replace(join=saved(tmp_path, s=spells)))
    later = before.update(after.drop("age"), on="id")
    for found, own in zip(table.enrollments, (before, later), strict=False):
        wanted = read(own, settings.replace(enroll=found.label or "entry")).enrollments[0]
        for name, values in wanted.counts.arrays.items():
            assert by_cell(found, found.counts.arrays[name]) == by_cell(wanted, values)
    assert not table.provenance.warnings


@pytest.mark.parametrize("asked", [{"by": "sex"}, {"columns": {**LONG, "group": "sex"}}])
def test_a_label_that_only_the_dead_have_is_warned_of(asked, tmp_path):
    join = saved(tmp_path, doses=DOSES, deaths=DEATHS.with_columns(sex=ID % 2))
    asked = {"columns": LONG, **asked}
    assert "tells the future" in warned(BIRTHS, **asked, join=join)
    people = BIRTHS.with_columns(sex=1 + ID % 2)
    table = counts(people, **asked, join=join)
    assert_same(table, counts(people, **asked, join=saved(tmp_path, doses=DOSES, deaths=DEATHS)))
    assert not table.provenance.warnings


def test_deaths_before_a_later_enrollment_are_not_before_the_entry():
    assert not warned(PEOPLE.with_columns(start=date(2020, 3, 2)), {**WIDE, "entry": "start"})


@pytest.mark.parametrize("linked", [{}, {"id": "id"}])
def test_age_at_entry_goes_by_the_calendar_year(linked):
    # The first of these days is in the ISO year before, and the second in the one after.
    entries = [date(2021, 1, 1), date(2019, 12, 31), date(2021, 1, 1)]
    rows = pl.DataFrame({"id": [1, 2, 3], "born": [2021, 1950, 1951], "start": entries})
    rows = rows.with_columns(died=pl.when(ID == 2).then(date(2021, 6, 9)), arm=ID)
    roles = {"birth": "born", "death": "died", "entry": "start", "group": "arm", **linked}
    (found,) = read(rows, Settings(enroll="entry", columns=roles, band=1)).enrollments
    members = by_cell(found, found.counts.at_risk[..., 0])
    assert members == {("0-0", "1"): 1, ("69-69", "2"): 1, ("70-70", "3"): 1}
