"""Bands of births and ages, and settings that have no effect on an input."""

import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.cohorts.bands import band_origin, select
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file

from .helpers import ENROLL, assert_same, krf_rows, some_people
from .test_causes import cmr, summary, weekly_rows

HEADER, *CELLS = krf_rows(some_people())
PEOPLE = pl.DataFrame(CELLS, HEADER, orient="row")
ENROLLED = Settings(enroll=ENROLL[0])


def banded(source, settings):
    return select(read(source, settings), settings)


def labels(table):
    return [stratum.label for stratum in table.enrollments[0].strata]


@pytest.mark.parametrize(("written", "asked"), [(10, 20), (5, 20), (5, 15), (1, 7), (10, 40)])
def test_records_and_their_counts_have_the_same_bands(tmp_path, written, asked):
    settings, narrow = ENROLLED.replace(band=asked), ENROLLED.replace(band=written)
    aggregate_to_file(PEOPLE, out := tmp_path / "counts.csv", "counts", narrow)
    direct = banded(PEOPLE, settings)
    assert labels(direct)[0] == f"{1930 - 1930 % asked}-{1929 - 1930 % asked + asked}"
    assert_same(banded(out, settings), direct)
    assert_same(select(read(PEOPLE, narrow), settings), direct)


@pytest.mark.parametrize(
    ("first", "width", "origin"), [(1925, 10, 1925), (1935, 20, 1925), (1930, 5, 1930)]
)
def test_bands_keep_those_of_the_input_whole(first, width, origin):
    assert band_origin([(year, year + 9) for year in range(first, 1980, 10)], width) == origin


@pytest.mark.parametrize(("last", "name"), [(1952, "1950-1952"), (1946, "1940-1946")])
def test_a_bands_name_ends_with_the_birth_years(last, name):
    table = banded(PEOPLE, ENROLLED.replace(birth_years=(1930, last)))
    assert (labels(table)[0], labels(table)[-1]) == ("1930-1939", name)


@pytest.mark.parametrize("name", ["AgeAtEntry", "ageatentry", "AGE_AT_ENTRY"])
@pytest.mark.parametrize("by", [(), ("Sex",), ("Sex", "age at entry")])
def test_ages_at_entry_are_banded_in_any_case_and_position(name, by):
    rows = summary(weekly_rows(), {"death": "dead"})
    ages = pl.col("YearOfBirth").replace_strict({1930: "70-79", 1940: "60-69"})
    table = banded(
        rows.with_columns(ages.alias(name)).drop("YearOfBirth"), Settings(band=20, by=by)
    )
    assert (table.group_names, labels(table)) == (("AgeAtEntry", "Sex"), ["60-79/F", "60-79/M"])
    assert not table.provenance.warnings


BY_TOWN = {"death": "DeathDate", "group": "Town"}
UNDOSED = PEOPLE.select("DeathDate", "Town", start=pl.lit("2020-40"), born="YearOfBirth")
AT_ENTRY = {"enroll": "entry", "columns": BY_TOWN | {"entry": "start"}}


@pytest.mark.parametrize(
    ("setting", "idle", "acting"),
    [
        ({"band": 20}, (UNDOSED, {"columns": BY_TOWN}), (PEOPLE, {})),
        ({"birth_years": "1930:1949"}, (UNDOSED, {"columns": BY_TOWN}), (PEOPLE, {})),
        (
            {"birth_years": "1930:1949"},
            (UNDOSED, AT_ENTRY),
            (UNDOSED, AT_ENTRY | {"columns": AT_ENTRY["columns"] | {"birth": "born"}}),
        ),
        ({"dose_gap": 0}, (UNDOSED, {"columns": BY_TOWN}), (PEOPLE, {})),
        ({"dose_gap": 7}, (cmr(weekly_rows()), {"enroll": "2021-10"}), (PEOPLE, {})),
        ({"time_unit": "day"}, (PEOPLE, {}), (summary(weekly_rows(), {"death": "dead"}), {})),
        ({"cause_groups": "covid=U07"}, (PEOPLE, {}), (cmr(weekly_rows()), {"enroll": "2021-10"})),
    ],
)
def test_a_flag_without_effect_says_so(setting, idle, acting):
    def said(source, settings):
        warnings = read(source, ENROLLED.replace(**setting, **settings)).provenance.warnings
        return [each for each in warnings if "no effect" in each]

    (warning,) = said(*idle)
    assert next(iter(setting)).replace("_", "-").removesuffix("s") in warning
    assert not said(*acting)


def test_a_presets_settings_may_be_idle():
    settings = Settings(preset="czech", enroll="2021-10", by="Sex")
    assert not read(cmr(weekly_rows((1930,))).drop("YearOfBirth"), settings).provenance.warnings
