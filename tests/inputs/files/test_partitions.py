"""Folders of parts: partitioned CSV, what writers leave behind, and tables with a log."""

import shutil

import polars as pl
import pytest

from kcor_fast.inputs.dispatch import read

from ..helpers import assert_same, refusal, save
from ..test_causes import summary, weekly_rows
from .test_typed_files import PEOPLE, SETTINGS

CLEAN = read(PEOPLE, SETTINGS)
ROUTES = pytest.mark.parametrize("route", ["folder", "glob", "zip"])


def written(folder, rows, by, suffix):
    for values, part in rows.group_by(by):
        place = folder.joinpath(*(f"{name}={x}" for name, x in zip(by, values, strict=True)))
        place.mkdir(parents=True)
        getattr(part.drop(by), f"write_{suffix}")(place / f"part-0.{suffix}")
    return folder


def by_route(route, folder, suffix):
    if route == "zip":
        return shutil.make_archive(folder, "zip", folder.parent, folder.name)
    return folder if route == "folder" else folder / "**" / f"*.{suffix}"


@ROUTES
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_partitions_are_columns_and_unfinished_parts_are_skipped(tmp_path, route, suffix):
    folder = written(tmp_path / "people", PEOPLE, ["Town", "YearOfBirth"], suffix)
    written(folder / "_temporary" / "0", PEOPLE.head(50), ["Town"], suffix)
    save(folder / "_SUCCESS", "")
    table = read(by_route(route, folder, suffix), SETTINGS)
    assert_same(table, CLEAN)
    assert table.provenance.warnings == CLEAN.provenance.warnings


def test_a_partition_of_text_chooses_rows_and_keeps_their_numbers(tmp_path):
    folder = written(tmp_path / "people", PEOPLE, ["Town"], "csv")
    part = folder / "Town=Brno" / "part-0.csv"
    save(part, part.read_text() + ",,,,,,\n")
    settings = SETTINGS.replace(where="Town=Brno")
    table = read(folder, settings)
    assert_same(table, read(PEOPLE, settings))
    assert table.provenance.left_out["empty row"] == 1
    save(part, part.read_text() + "9999,1940,soon,,,,\n")
    row = len(part.read_text().splitlines())
    assert f"{part}, row {row}, column 'DeathDate'" in refusal(folder, enroll=SETTINGS.enroll)


def test_a_folder_that_all_text_files_share_is_no_column(tmp_path):
    rows = summary(weekly_rows(), {"death": "dead"})
    folder = written(tmp_path / "x", rows.with_columns(study=pl.lit(3)), ["study", "Sex"], "csv")
    assert read(folder / "study=3/Sex=F/part-0.csv").group_names == ()
    assert read(folder).enrollments[0].counts.deaths.sum() == rows["n_events"].sum()


@ROUTES
@pytest.mark.parametrize("again", [["YearOfBirth"], ["YearOfBirth", "Town"], []])
def test_a_table_that_was_written_twice_gives_a_warning(tmp_path, route, again):
    people = PEOPLE.drop("ID")
    folder = written(tmp_path / "people", people, ["Town"], "parquet")
    if again:
        written(folder, people, again, "parquet")
    else:
        people.write_parquet(folder / "all.parquet")
    warnings = read(by_route(route, folder, "parquet"), SETTINGS).provenance.warnings
    assert sum("not partitioned alike" in each for each in warnings) == 1


@pytest.mark.parametrize("route", ["folder", "glob", "zip", "above", "below", "file", "joined"])
def test_a_delta_table_is_refused_by_any_route(tmp_path, route):
    folder = written(tmp_path / "people", PEOPLE, ["Town"], "parquet")
    (folder / "_delta_log").mkdir()
    save(folder / "_delta_log" / "0.json", "{}")
    below = folder / "Town=Brno"
    others = {"above": tmp_path, "below": below, "file": below / "part-0.parquet", "joined": PEOPLE}
    source = others[route] if route in others else by_route(route, folder, "parquet")
    assert "Delta Lake" in refusal(source, join=[str(below)] * (route == "joined"))
