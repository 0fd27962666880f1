"""Dates that another program moved, dates that were mistyped, and dates that only look wrong."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pyreadstat
import pytest

from kcor_fast import KcorError, Settings

from .helpers import assert_same
from .registers import (
    BIRTHS,
    DEATHS,
    DOSES,
    FLAGGED,
    LONG,
    LONG_ROWS,
    PEOPLE,
    changed,
    counts,
    register,
    saved,
    warned,
    with_status,
)
from .test_cells import days

DATES = pl.col(pl.Date)


def at_midnight_in_utc(zone):
    local = DATES.cast(pl.Datetime("us")).dt.replace_time_zone(zone, non_existent="null")
    return PEOPLE.with_columns(local.dt.convert_time_zone("UTC"))


def naive(frame):
    return frame.with_columns(pl.col(pl.Datetime).dt.replace_time_zone(None))


def written(form):
    return lambda frame, path: frame.with_columns(pl.col(pl.Datetime).dt.strftime(form))


def in_file(write):
    def save(frame, path):
        write(frame, path)
        return path

    return save


FORMS = {
    "ISO": written("%Y-%m-%dT%H:%M:%S.000Z"),
    "offset": written("%Y-%m-%d %H:%M:%S+00"),
    "SAS": written("%d%b%Y:%H:%M:%S"),
    "twelve hours": written("%d.%m.%Y %I:%M %p"),
    "typed": lambda frame, path: frame,
    "Parquet": in_file(lambda frame, path: naive(frame).write_parquet(path)),
    "Stata": in_file(lambda frame, path: pyreadstat.write_dta(naive(frame), path)),
    "SPSS": in_file(lambda frame, path: pyreadstat.write_sav(naive(frame), path)),
    "pandas": lambda frame, path: frame.to_pandas(),
}


@pytest.mark.parametrize(
    ("form", "zone"),
    [
        *((form, "Europe/Prague") for form in FORMS),
        *(("SAS", x) for x in ("Europe/London", "Asia/Kolkata", "Asia/Tokyo", "Pacific/Auckland")),
        ("Parquet", "Europe/London"),
    ],
)
def test_local_midnight_stored_as_utc(tmp_path, form, zone):
    source = FORMS[form](at_midnight_in_utc(zone), tmp_path / "a")
    assert "--time-zone" in warned(source)
    table = counts(source, time_zone=zone.lower())
    assert_same(table, counts(PEOPLE))
    assert not table.provenance.warnings
    assert not warned(source, time_zone="UTC")


@pytest.mark.parametrize("clock", ["00:00:00", "00:00:00Z", "12:00", "23:59:59", "05:00:00Z"])
def test_other_fixed_times_raise_no_alarm(clock):
    assert not warned(PEOPLE.with_columns(DATES.dt.strftime(f"%Y-%m-%d {clock}")))


@pytest.mark.parametrize("zone", ["America/St_Johns", "Asia/Kathmandu"])
@pytest.mark.parametrize("is_text", [True, False])
def test_any_time_falls_on_its_local_day(zone, is_text):
    seconds = np.random.default_rng(0).integers(1, 40 * 86_400, 6000).tolist()
    stamps = [datetime(2021, 3, 1, tzinfo=UTC) + timedelta(seconds=each) for each in seconds]
    cells = [each.isoformat() for each in stamps] if is_text else stamps
    expected = [each.astimezone(ZoneInfo(zone)).date() for each in stamps]
    assert days(cells, time_zone=zone)[0] == expected


def test_plain_dates_and_placeholders_keep_their_day_in_any_zone():
    cells = [datetime(2021, 6, 14), datetime(9999, 12, 31, 23, 59), None]
    for column in (cells, [each and str(each) for each in cells]):
        for zone in ("America/New_York", "Asia/Tokyo"):
            assert days(column, time_zone=zone)[0] == [date(2021, 6, 14), None, None]
    with pytest.raises(KcorError, match="Europe/Prague"):
        Settings(time_zone="Prague")


def half_swapped(frame, name, later_form):
    day = pl.col(name)
    swapped = pl.when(day.dt.day() <= 12).then(day.dt.strftime("%Y-%d-%m"))
    return frame.with_columns(swapped.otherwise(day.dt.strftime(later_form)))


@pytest.mark.parametrize("name", ["died", "d1", "d2"])
def test_days_swapped_with_months(name):
    with pytest.raises(KcorError, match="swaps day and month"):
        counts(half_swapped(PEOPLE, name, "%d/%m/%Y"))
    assert f"'{name}': dates up to the 12th" in warned(half_swapped(PEOPLE, name, "%Y-%m-%d"))


def test_both_orders_in_one_column():
    day = pl.col("died")
    spelled = pl.when(day.dt.day() <= 12).then(day.cast(pl.String))
    spelled = spelled.when(pl.col("id") % 2 == 0).then(day.dt.strftime("%m/%d/%Y"))
    people = PEOPLE.with_columns(spelled.otherwise(day.dt.strftime("%d/%m/%Y")))
    people = changed(people, pl.col("id") == 1, died="2021-08-20")
    assert "with the month first" in warned(people)
    with pytest.raises(KcorError, match="in the order dmy") as caught:
        counts(people, date_order="dmy")
    assert "--missing" not in str(caught.value)


@pytest.mark.parametrize("seed", range(12))
def test_ordinary_registers_raise_no_alarm(seed):
    assert not warned(register([40, 150, 1000][seed % 3], seed))


@pytest.mark.parametrize("name", ["d2", "died"])
def test_one_mistyped_date_prolongs_the_follow_up(tmp_path, name):
    survivor = PEOPLE.filter(pl.col("died").is_null())["id"][0]
    people = changed(PEOPLE, pl.col("id") == survivor, **{name: date(2023, 9, 8)})
    assert f"The last date is '2023-09-08' in data frame, column '{name}'" in warned(people)
    assert "give --end 2022-" in warned(people)
    assert not warned(people, end="2022-30")


def test_a_long_table_whose_doses_outlast_its_deaths():
    people = changed(LONG_ROWS, pl.col("died") > date(2021, 5, 31), died=None)
    assert "Nobody dies" in warned(people, LONG)


def test_exits_after_the_last_death_of_a_dwindling_cohort_raise_no_alarm():
    people = changed(
        with_status(1, 0), (pl.col("id") < 4) & (pl.col("status") == 0), end=date(2024, 1, 9)
    )
    assert not warned(people, FLAGGED)


def test_iso_weeks_with_the_calendar_year():
    people = changed(PEOPLE, pl.col("id") < 4, died=date(2022, 1, 1))
    assert not warned(people.with_columns(pl.col("died").dt.strftime("%G-%V")))
    assert "calendar year" in warned(people.with_columns(pl.col("died").dt.strftime("%Y-%V")))


def test_a_distant_day_is_real_for_one_person_or_if_that_is_said(tmp_path):
    def with_visits(*ids):
        visits = pl.DataFrame({"id": ids, "given": date(2009, 11, 9)})
        return saved(tmp_path, doses=pl.concat([DOSES, visits]), deaths=DEATHS)

    once = counts(BIRTHS, LONG, join=with_visits(2))
    assert_same(counts(BIRTHS, LONG, join=with_visits(2, 2, 2)), once)
    with pytest.raises(KcorError, match="--real-date 2009-11-09"):
        counts(BIRTHS, LONG, join=with_visits(2, 3, 4))
    assert not warned(BIRTHS, LONG, join=with_visits(2, 3, 4), real_dates="9.11.2009")


def test_a_crowded_birthday_is_real_if_that_is_said():
    people = changed(PEOPLE, pl.col("id") < 150, born=date(1960, 1, 1))
    assert "--real-date 1960-01-01" in warned(people)
    assert not warned(people, real_dates=date(1960, 1, 1))
