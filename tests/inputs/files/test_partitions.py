"""Folders of parts: partitioned CSV, what writers leave behind, and tables with a log."""

import shutil

import polars as pl
import pytest

from kcor_fast.inputs.dispatch import read

from ..helpers import assert_same, refusal, save
from ..test_causes import summary, weekly_rows
from . import test_typed_files
from .test_typed_files import SETTINGS

PEOPLE = test_typed_files.PEOPLE.with_columns(pl.col("YearOfBirth") // 10 * 10)
CLEAN = read(PEOPLE, SETTINGS)
ANY_ROUTE = ["folder", "glob", "zip", "shell", "above", "below", "file", "joined"]
ROUTES = pytest.mark.parametrize("route", ANY_ROUTE[:4])


def written(folder, rows, by, suffix):
    for values, part in rows.group_by(by):
        place = folder.joinpath(*(f"{name}={x}" for name, x in zip(by, values, strict=True)))
        place.mkdir(parents=True)
        getattr(part.drop(by), f"write_{suffix}")(place / f"part-0.{suffix}")
    return folder


def by_route(route, folder, suffix):
    if route == "zip":
        return shutil.make_archive(folder, "zip", folder.parent, folder.name)
    if route == "shell":
        return sorted(folder.rglob(f"*.{suffix}"))
    return folder if route == "folder" else folder / "**" / f"*.{suffix}"


@ROUTES
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_partitions_are_columns_and_unfinished_parts_are_skipped(tmp_path, route, suffix):
    folder = written(tmp_path / "people", PEOPLE, ["Town", "YearOfBirth"], suffix)
    written(folder / "_temporary" / "0", PEOPLE.head(50), ["Town"], suffix)
    save(folder / "_SUCCESS", "")
    table = read(by_route(route, folder, suffix), SETTINGS)
    assert_same(table, CLEAN)
    others = [x for x in table.provenance.warnings if "_temporary" not in x or route != "shell"]
    assert others == list(CLEAN.provenance.warnings)


@pytest.mark.parametrize("towns", [["Brno"], ["Brno", "Plzeň"]])
def test_a_folder_of_one_partition_and_a_glob_of_folders_are_read(tmp_path, towns):
    people = PEOPLE.filter(pl.col("Town").is_in(towns))
    folder = written(tmp_path / "people", people, ["Town"], "csv")
    assert_same(read(folder / "*" if towns[1:] else folder, SETTINGS), read(people, SETTINGS))


def test_joined_tables_may_each_have_their_own_layout(tmp_path):
    doses = PEOPLE.unpivot(["V1Date", "V2Date"], index="ID").drop_nulls()
    folder = written(tmp_path / "doses", doses, ["variable"], "csv")
    PEOPLE.select("ID", "DeathDate").write_csv(deaths := tmp_path / "deaths.csv")
    roles = {"id": "ID", "birth": "YearOfBirth", "death": "DeathDate", "dose": "value"}
    settings = SETTINGS.replace(join=[str(folder), str(deaths)], columns=roles)
    table = read(PEOPLE.select("ID", "YearOfBirth", "Town"), settings)
    assert_same(table, read(PEOPLE.drop("CensorDate", "V3Date"), SETTINGS))
    assert not table.provenance.warnings


def test_a_partition_of_text_chooses_rows_and_keeps_their_numbers(tmp_path):
    folder = written(tmp_path / "people", PEOPLE, ["Town"], "csv")
    part = folder / "Town=Brno" / "part-0.csv"
    save(part, part.read_text() + ",,,,,,\n")
    settings = SETTINGS.replace(where="Town=Brno")
    table = read(folder, settings)
    assert_same(table, read(PEOPLE, settings))
    save(part, part.read_text() + "9999,1940,soon,,,,\n")
    row = len(part.read_text().splitlines())
    assert f"{part}, row {row}, column 'DeathDate'" in refusal(folder, enroll=SETTINGS.enroll)


def test_partitions_whose_columns_are_not_used_are_not_decoded(tmp_path, monkeypatch):
    people = PEOPLE.with_columns(part=pl.int_range(pl.len()) % 2)
    folder = written(tmp_path / "people", people, ["part"], "csv")
    monkeypatch.setattr("kcor_fast.inputs.files.scanning.ScannedBlock.cells", None)
    assert_same(read(folder, SETTINGS), CLEAN)


def test_a_row_with_nothing_but_its_partition_is_a_person(tmp_path):
    people = PEOPLE.drop("ID")
    folder = written(tmp_path / "people", people, ["Town", "YearOfBirth"], "csv")
    assert any(",,,,\n" in part.read_text() for part in folder.rglob("*.csv"))
    assert_same(read(folder, SETTINGS), CLEAN)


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


@pytest.mark.parametrize(
    ("route", "log", "name"),
    [
        *((route, "_delta_log/0.json", "Delta Lake") for route in ANY_ROUTE),
        *((route, "metadata/v1.metadata.json", "Iceberg") for route in ("below", "zip")),
    ],
)
def test_a_table_with_a_log_is_refused_by_any_route(tmp_path, route, log, name):
    folder = written(tmp_path / "people", PEOPLE, ["Town"], "parquet")
    (folder / log).parent.mkdir()
    save(folder / log, "{}")
    below = folder / "Town=Brno"
    others = {"above": tmp_path, "below": below, "file": below / "part-0.parquet", "joined": PEOPLE}
    source = others[route] if route in others else by_route(route, folder, "parquet")
    assert name in refusal(source, join=[str(below)] * (route == "joined"))
