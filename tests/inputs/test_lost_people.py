"""Columns that one file lacks, IDs that merge people, doses recorded twice, and late starts."""

import inspect
import random
from datetime import date

import numpy as np
import polars as pl
import pytest

from kcor_fast import KcorError
from kcor_fast.inputs.checks import records
from kcor_kernels.records.people import NEVER_DAY, merge_doses

from .helpers import assert_same, refusal
from .registers import (
    BIRTHS,
    DEATHS,
    DOSES,
    FLAGGED,
    LAST_DAY,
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

BY_ID = WIDE | {"id": "id"}
IS_NORTH, EVERY_FIFTH = pl.col("id") <= 200, pl.col("id") % 5 == 0


@pytest.mark.parametrize(
    ("frame", "columns", "role"),
    [
        *((PEOPLE, BY_ID, role) for role in WIDE),
        *((LONG_ROWS, LONG, role) for role in ("death", "dose")),
        *((with_status(1, 0), FLAGGED | {"id": "id"}, role) for role in ("event",)),
    ],
)
def test_a_column_that_one_file_of_the_population_lacks(tmp_path, frame, columns, role):
    name, north, south = columns[role], frame.filter(IS_NORTH), frame.filter(~IS_NORTH)
    for other in (south.drop(name), south.rename({name: "x"})):
        files = saved(tmp_path, north=north, south=other)
        with pytest.raises(KcorError, match=f"south.csv has no column '{name}'"):
            counts(files, columns)
    assert_same(counts(files, columns | {role: f"{name},x"}), counts(frame, columns))


def test_a_stratifier_that_one_file_lacks(tmp_path):
    people = PEOPLE.with_columns(sex=pl.col("id") % 2)
    south = people.filter(~IS_NORTH).rename({"sex": "gender"})
    files = saved(tmp_path, north=people.filter(IS_NORTH), south=south)
    with pytest.raises(KcorError, match="has no column 'sex'"):
        counts(files, BY_ID, by="sex")
    assert_same(counts(files, BY_ID, by="sex,gender"), counts(people, by="sex"))


def test_a_renamed_column_in_the_same_peoples_next_file(tmp_path):
    is_early = (pl.col("given") < date(2021, 5, 1)).fill_null(True)
    late = LONG_ROWS.filter(~is_early).rename({"given": "dose_date"})
    with pytest.raises(KcorError, match="--column dose=given,dose_date"):
        counts(saved(tmp_path, early=LONG_ROWS.filter(is_early), late=late), LONG)


def test_a_column_of_dates_under_an_unknown_name(tmp_path):
    deaths = [DEATHS.filter(IS_NORTH), DEATHS.filter(~IS_NORTH).rename({"died": "when"})]
    with pytest.raises(KcorError, match="--column death=died,when"):
        counts([BIRTHS, DOSES, *deaths], LONG)
    doses, is_early = DOSES.with_columns(brand=1), pl.col("given") < date(2021, 5, 1)
    late = doses.filter(~is_early).rename({"given": "when"})
    join = saved(tmp_path, a=doses.filter(is_early), b=late, deaths=DEATHS)
    assert "--column dose=given,when" in warned(BIRTHS, LONG | {"group": "brand"}, join=join)


def test_a_population_without_rows(tmp_path):
    with pytest.raises(KcorError, match="has a header but no rows"):
        counts(BIRTHS.clear(), LONG, join=saved(tmp_path, doses=DOSES, deaths=DEATHS))


def test_a_column_that_one_joined_file_lacks(tmp_path):
    events = PEOPLE.drop("born")
    join = saved(tmp_path, a=events.filter(IS_NORTH), b=events.filter(~IS_NORTH).drop("died"))
    with pytest.raises(KcorError, match=r"b\.csv has no column 'died'"):
        counts(BIRTHS, BY_ID, join=join)


def test_files_may_differ_in_columns_for_a_good_reason(tmp_path):
    is_alive, is_undosed = pl.col("died").is_null(), pl.col("d1").is_null()
    for columns, frames in (
        (LONG, [BIRTHS, DOSES, DEATHS]),
        (BY_ID, [BIRTHS, PEOPLE.drop("born")]),
        (BY_ID, [PEOPLE.filter(is_alive).drop("died"), PEOPLE.filter(~is_alive)]),
        (BY_ID, [PEOPLE.filter(is_undosed).drop("d1", "d2"), PEOPLE.filter(~is_undosed)]),
    ):
        assert_same(counts(frames, columns), counts(PEOPLE))
        has_other_people = not set(frames[0]["id"]) & set(frames[1]["id"])
        assert ("has no column" in warned(frames, columns)) == has_other_people


def test_none_of_the_dead_need_have_had_a_dose():
    assert not warned([BIRTHS, DOSES.join(DEATHS, on="id", how="anti"), DEATHS], LONG)


def test_a_misnamed_column_in_one_krf_file():
    krf = PEOPLE.rename({"born": "YearOfBirth", "died": "DeathDate", "d1": "V1Date"})
    south = krf.filter(~IS_NORTH).rename({"DeathDate": "dod"})
    assert "If 'dod' is that column" in warned([krf.filter(IS_NORTH), south], {})


@pytest.mark.parametrize("frame", [PEOPLE, LONG_ROWS], ids=["wide", "long"])
def test_a_placeholder_id_is_told(frame):
    frame, columns = frame.cast({"id": pl.String}), LONG if "given" in frame else BY_ID
    is_last = pl.col("id").cast(int) > 380
    rows = len(frame.filter(is_last))
    for placeholder in ("0", "-1", "999999", "anonymous"):
        assert f"1 ID has {rows} rows" in warned(changed(frame, is_last, id=placeholder), columns)
    unknown = counts(changed(frame, is_last, id="Unknown"), columns)
    assert unknown.provenance.left_out["no ID"] == rows
    assert_same(unknown, counts(frame.filter(~is_last), columns))


def test_ids_that_were_stored_as_singles_are_refused(tmp_path):
    singles = LONG_ROWS.with_columns((pl.col("id") * 3 + 123_456_000).cast(pl.Float32))
    as_text = singles.with_columns(pl.col(pl.Date).cast(pl.String).fill_null("")).to_pandas()
    as_text.to_stata(tmp_path / "a.dta", write_index=False)
    for source in (tmp_path / "a.dta", as_text, singles.cast({"id": pl.Float64})):
        with pytest.raises(KcorError, match="lost its last digits"):
            counts(source, LONG)
    for ids in (pl.col("id").cast(pl.Float32), pl.col("id") * 1000.0 + 2e7, pl.col("id") + 1e9):
        assert_same(counts(LONG_ROWS.with_columns(ids), LONG), counts(PEOPLE))


@pytest.mark.parametrize("name", ["lex.id", "ENROLID", "pat_nr", "client_id"])
def test_more_names_of_ids(name):
    assert f"9 rows repeat an earlier row's '{name}'" in warned(
        pl.concat([PEOPLE, PEOPLE.head(9)]).rename({"id": name})
    )


@pytest.mark.parametrize("days", [0, 1])
def test_a_dose_recorded_twice_in_a_wide_table(days):
    again = pl.col("d1") + pl.duration(days=days)
    people = changed(
        PEOPLE.with_columns(d3=pl.lit(None, pl.Date)), EVERY_FIFTH, d2=again, d3=pl.col("d2")
    )
    count, columns = PEOPLE.filter(EVERY_FIFTH)["d1"].count(), WIDE | {"dose3": "d3"}
    for own in (columns, columns | {"id": "id"}):
        assert f"{count} people have two doses whose dates" in warned(people, own)
        table = counts(people, own, dose_gap=days)
        assert_same(table, counts(PEOPLE))
        assert not table.provenance.warnings
        assert f"{count} records repeat a dose" in "".join(table.provenance.notes)


def test_a_dose_recorded_twice_in_a_long_table():
    def with_repeats(days):
        again = LONG_ROWS.filter(EVERY_FIFTH).with_columns(pl.col("given") + pl.duration(days=days))
        return pl.concat([again, LONG_ROWS])

    assert "--dose-gap 1" in warned(with_repeats(1), LONG)
    assert_same(counts(with_repeats(7), LONG, dose_gap=7), counts(PEOPLE))
    assert len(counts(with_repeats(7), LONG, dose_gap=6).enrollments[0].levels) == 5


@pytest.mark.parametrize("gap", [0, 1, 6])
def test_doses_are_merged_as_a_plain_loop_does(gap):
    draw = random.Random(gap)
    people = [draw.choices([*range(12), NEVER_DAY], k=5) for _ in range(300)]
    expected, merged = [], 0
    for days in people:
        kept = []
        for day in days:
            last = max((k for k, each in enumerate(kept) if each != NEVER_DAY), default=None)
            if last is not None and abs(day - kept[last]) <= gap:
                kept[last], merged = min(day, kept[last]), merged + 1
            else:
                kept.append(day)
        expected.append(kept + [NEVER_DAY] * (5 - len(kept)))
    doses = np.array(people, np.int32).T.copy()
    assert (merge_doses(doses, gap), doses.T.tolist()) == (merged, expected)


def test_a_dose_without_the_one_before_is_told_only_where_it_is_common():
    count = PEOPLE.filter(EVERY_FIFTH)["d2"].count()
    assert f"{count} people have a dose without" in warned(changed(PEOPLE, EVERY_FIFTH, d1=None))
    assert not warned(changed(PEOPLE, pl.col("id") % 40 == 0, d1=None))


def test_a_column_of_doses_without_any_date():
    assert "everyone is at level 0" in warned(changed(LONG_ROWS, True, given=None), LONG)


@pytest.mark.parametrize(
    ("name", "early", "late"),
    [
        ("index_date", date(2020, 1, 5), date(2021, 11, 1)),
        ("RegistrationStart", "05/01/2020", "21/11/2021"),
        ("RANDDT", "2021-24", "2021-44"),
        ("t0", "2021-24", "2021-44"),
        ("moved_in", None, date(2021, 11, 1)),
        ("immigration_year", None, 2022),
    ],
)
def test_a_start_after_enrollment_that_no_role_names(tmp_path, name, early, late):
    start = pl.when(EVERY_FIFTH).then(pl.lit(late)).otherwise(pl.lit(early)).alias(name)
    people = PEOPLE.with_columns(start)
    is_member = pl.col("died").fill_null(date.max) >= date(2021, 6, 14)
    expected = f"{len(PEOPLE.filter(EVERY_FIFTH, is_member))} people have a date after enrollment"
    assert warned(people).startswith(expected)
    assert f"--column entry={name}" in warned(people)
    assert not warned(people.filter(~EVERY_FIFTH))
    spells = people.select("id", name, end=pl.lit(None, pl.Date))
    join = saved(tmp_path, spells=spells)
    assert warned(PEOPLE, BY_ID | {"exit": "end"}, join=join).startswith(expected)


def test_other_columns_with_such_names_raise_no_alarm(tmp_path):
    late = date(2022, 1, 5)
    people = PEOPLE.with_columns(
        index=pl.col("id") + 20_211_000, baseline_income=50_000, death_registered=late
    )
    assert not warned(people)
    join = saved(
        tmp_path, doses=DOSES.with_columns(start=late), deaths=DEATHS.with_columns(registered=late)
    )
    assert not warned(BIRTHS, LONG, join=join)


@pytest.mark.parametrize("top", ["90+", ">=90", "≥ 90", ">89", "90 and over", "90 years or older"])
def test_an_open_band_of_ages_is_as_wide_as_the_others(top):
    people = PEOPLE.with_columns(age=(2021 - pl.col("born").dt.year()).clip(upper_bound=90))
    columns = {"age": "age", "death": "died", "dose1": "d1"}
    decade = pl.col("age") // 10 * 10
    for ages in (pl.col("age").cast(pl.String), pl.format("{}-{}", decade, decade + 9)):
        closed = people.with_columns(age=ages)
        table = counts(changed(closed, pl.col("age").str.starts_with("9"), age=top), columns)
        assert_same(table, counts(closed, columns))
        assert "90 or more is read as 90" in "".join(table.provenance.notes)


def test_the_columns_proposed_for_omop_tables_give_the_right_counts(tmp_path):
    def stamp(name):
        return pl.col(name).cast(pl.Datetime)

    person, *join = saved(
        tmp_path,
        person=PEOPLE.select(
            person_id="id", year_of_birth=pl.col("born").dt.year(), birth_datetime=stamp("born")
        ),
        death=DEATHS.select(person_id="id", death_date="died", death_datetime=stamp("died")),
        drug_exposure=DOSES.select(
            drug_exposure_id=pl.int_range(pl.len()),
            person_id="id",
            drug_concept_id=37003436 + pl.col("id") % 2,
            drug_exposure_start_date="given",
            drug_exposure_start_datetime=stamp("given"),
            drug_exposure_end_date="given",
            verbatim_end_date=None,
            stop_reason=None,
            dose_unit_source_value=None,
        ),
        observation_period=PEOPLE.select(
            person_id="id",
            observation_period_start_date=date(2010, 1, 1),
            observation_period_end_date=pl.col("died").fill_null(LAST_DAY),
        ),
    )
    words = refusal(person, join=join).partition("suggest: ")[2].split()
    assert words[-2:] == ["--where", "drug_concept_id=CODES"]
    columns = dict(each.split("=") for each in words[1:-2:2])
    assert columns["entry"] == "observation_period_start_date"
    assert_same(counts(person, columns, join=join, end="2022-20"), counts(PEOPLE, end="2022-20"))


@pytest.mark.parametrize("name", ["died", "d2"])
def test_a_column_that_one_of_two_overlapping_files_lacks(tmp_path, name):
    files = saved(tmp_path, first=PEOPLE[:250], second=PEOPLE[150:].drop(name))
    assert f"second.csv has no column '{name}'" in warned(files, {**WIDE, "id": "id"})


def test_deaths_that_are_known_only_for_those_with_a_dose(tmp_path):
    files = saved(tmp_path, everyone=BIRTHS, dosed=LONG_ROWS.drop_nulls("given"))
    assert "everyone.csv has no column 'died'" in warned(files, LONG)


def test_open_spells_in_a_table_of_doses_are_told():
    moved = BIRTHS.select("id", until=pl.when(pl.col("id") % 4 == 0).then(date(2021, 9, 9)))
    rows, columns = LONG_ROWS.join(moved, on="id"), {**LONG, "exit": "until"}
    assert "open spell" not in warned(rows, columns)
    rows = pl.concat([rows, rows.drop_nulls("until").with_columns(until=date(9999, 12, 31))])
    assert "100 of the people have an exit in one row" in warned(rows, columns)


def test_only_a_partition_with_many_deaths_can_end_early(tmp_path):
    PEOPLE.with_columns(year=pl.col("born").dt.year()).write_parquet(
        tmp_path / "years", partition_by="year"
    )
    assert not warned(tmp_path / "years")
    late = (pl.col("id") % 2 == 0) & (pl.col("died") > date(2021, 10, 1))
    towns = changed(PEOPLE, late, died=None).with_columns(town=pl.col("id") % 2)
    towns.write_parquet(tmp_path / "towns", partition_by="town")
    assert "town=0" in warned(tmp_path / "towns")


def test_every_check_is_in_the_list():
    written = {
        function
        for name, function in inspect.getmembers(records, inspect.isfunction)
        if not name.startswith("_") and list(inspect.signature(function).parameters) == ["records"]
    }
    assert written == set(records.CHECKS)
