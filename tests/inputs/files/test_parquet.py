"""Parquet as other programs write it: their types, their folders, and copies among files."""

import gzip
import shutil
import sys
import zipfile
from datetime import date, datetime

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files.source_table import Request

from ..helpers import ENROLL, assert_same, refusal, save
from .test_typed_files import PEOPLE, SETTINGS, TEXT, cells_of, table_in

CLEAN = read(PEOPLE, SETTINGS)


def by_duckdb(folder, query, target, options=""):
    people = save(folder / "source.csv", TEXT)
    duckdb.sql(f"COPY ({query} FROM '{people}') TO '{folder / target}' (FORMAT parquet {options})")
    people.unlink()
    return folder / target


def test_uuids_are_ids_that_match_their_text(tmp_path):
    uuid = "md5(ID::TEXT)::UUID AS ID"
    people = by_duckdb(tmp_path, f"SELECT {uuid}, * EXCLUDE (ID, DeathDate)", "people.parquet")
    deaths = by_duckdb(tmp_path, "SELECT md5(ID::TEXT)::UUID::TEXT AS ID, DeathDate", "d.parquet")
    linked = SETTINGS.replace(join=str(deaths), columns={"id": "ID", "death": "DeathDate"})
    assert_same(read(people, linked), CLEAN)


@pytest.mark.parametrize(
    ("stored", "text"),
    [
        ("Plzeň is 16 long".encode()[:16], "Plzeň is 16 lon"),
        (bytes(15) + b"\1", "00000000-0000-0000-0000-000000000001"),
        (b"\xff" * 32, "ff" * 32),
    ],
)
def test_bytes_are_text_or_else_an_id(tmp_path, stored, text):
    pl.DataFrame({"x": [None, stored], "y": 1}).write_parquet(path := tmp_path / "x.parquet")
    assert cells_of(table_in(path), Request.of([0]))["0"].to_list() == [None, text]


@pytest.mark.parametrize("frequency", ["W", "W-SAT", "D"])
@pytest.mark.parametrize("writer", ["to_parquet", "to_feather"])
def test_the_periods_of_pandas(tmp_path, frequency, writer):
    frame = PEOPLE.to_pandas()
    for name in frame.columns[3:]:
        frame[name] = frame[name].dt.to_period(frequency)
    getattr(frame, writer)(tmp_path / "people")
    assert_same(read(tmp_path / "people", SETTINGS), CLEAN)


def test_longer_periods_are_not_taken_for_weeks(tmp_path):
    frame = pd.DataFrame({each: pd.PeriodIndex(["1969-06-14"], freq=each) for each in "MQYh"})
    frame.to_parquet(path := tmp_path / "periods.parquet")
    assert cells_of(table_in(path), Request.of(range(3))).row(0) == ("Jun 1969", "1969Q2", 1969)
    message = refusal(path, enroll=ENROLL, columns={"death": "h", "dose1": "M"})
    assert "column 'h': values of type" in message


@pytest.mark.parametrize("as_int96", [True, False])
def test_time_stamps_in_nanoseconds_keep_their_day(tmp_path, as_int96):
    stamps = [datetime(1969, 12, 31, 23, 59, 59, 999999), datetime(2021, 6, 13, 23, 59)]
    stamps += [datetime(9999, 12, 31), datetime(1, 1, 1)] if as_int96 else []
    column = pa.array(stamps, pa.timestamp("us" if as_int96 else "ns"))
    options = {"use_deprecated_int96_timestamps": as_int96, "store_schema": False}
    pq.write_table(pa.table({"x": column}), path := tmp_path / "x.parquet", **options)
    assert cells_of(table_in(path), Request.of([0]))["0"].to_list() == [x.date() for x in stamps]


def test_the_year_9999_in_int96_stands_for_no_date(tmp_path):
    filled = PEOPLE.with_columns(pl.col(pl.Date).fill_null(date(9999, 12, 31)).cast(pl.Datetime))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(filled.to_arrow(), path := tmp_path / "people.parquet", **options)
    assert_same(read(path, SETTINGS.replace(missing="9999-12-31")), CLEAN)


def test_zstd_with_a_long_window(tmp_path):
    long = zstandard.ZstdCompressionParameters(window_log=31, enable_ldm=True, ldm_hash_log=10)
    packer = zstandard.ZstdCompressor(compression_params=long).compressobj()
    data = packer.compress(TEXT.encode()) + packer.flush()
    assert zstandard.get_frame_parameters(data).window_size == 1 << 31
    assert_same(read(save(tmp_path / "people.csv.zst", data), SETTINGS), CLEAN)


def test_gzip_is_read_without_isal(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "isal", None)
    data = gzip.compress(TEXT.encode())
    assert_same(read(save(tmp_path / "people.csv.gz", data), SETTINGS), CLEAN)
    assert "is damaged" in refusal(save(tmp_path / "cut.csv.gz", data[:-9]), enroll=ENROLL)


@pytest.mark.parametrize("given", ["folder", "glob", "zip"])
def test_partitions_are_columns(tmp_path, given):
    folder = by_duckdb(tmp_path, "SELECT *", "people", ", PARTITION_BY (Town, YearOfBirth)")
    save(folder / "_SUCCESS", "")
    save(folder / ".part.crc", "crc")
    source = folder / "**" / "*.parquet" if given == "glob" else folder
    if given == "zip":
        with zipfile.ZipFile(source := tmp_path / "people.zip", "w") as archive:
            for path in folder.rglob("*.parquet"):
                archive.write(path, path.relative_to(tmp_path))
    table = read(source, SETTINGS)
    assert_same(table, CLEAN)
    assert table.provenance.warnings == CLEAN.provenance.warnings


def test_partitions_without_a_value_or_with_the_same_rows(tmp_path):
    for town in ("Brno", "__HIVE_DEFAULT_PARTITION__"):
        (tmp_path / f"Town={town}").mkdir()
        PEOPLE.drop("Town", "ID").write_parquet(tmp_path / f"Town={town}" / "000000_0")
    both = pl.concat(
        PEOPLE.drop("ID").with_columns(Town=pl.lit(x, pl.String)) for x in ("Brno", None)
    )
    assert_same(read(tmp_path, SETTINGS), read(both, SETTINGS))


def test_a_folder_that_is_not_one_table_is_refused(tmp_path):
    PEOPLE.write_parquet(tmp_path / "people.parquet")
    PEOPLE.drop("DeathDate").write_parquet(tmp_path / "other.parquet")
    assert "more than one table" in refusal(tmp_path)
    save(tmp_path / "more.csv", TEXT)
    assert "Name its files" in refusal(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    assert "Delta Lake" in refusal(tmp_path)


@pytest.mark.parametrize("as_glob", [True, False])
def test_an_identical_copy_counts_once(tmp_path, as_glob):
    people = save(tmp_path / "people.csv", TEXT)
    copy = shutil.copy(people, tmp_path / "a later export.csv")
    table = read(tmp_path / "*.csv" if as_glob else [copy, people], SETTINGS)
    assert_same(table, CLEAN)
    assert f"{copy} is skipped: it has the same content as {people}." in table.provenance.warnings


def test_files_that_differ_only_late_both_count_and_a_copys_name_gives_a_warning(tmp_path):
    assert len(TEXT) > 8000
    save(tmp_path / "people.csv", TEXT + "901,1940,Brno,,,,,\n")
    save(tmp_path / "people - Copy.csv", TEXT + "902,1940,Brno,,,,,\n")
    provenance = read(tmp_path / "*.csv", SETTINGS).provenance
    assert provenance.rows_read == 2 * (len(PEOPLE) + 1)
    assert any(
        "Copy.csv is counted, although it is named as a copy" in x for x in provenance.warnings
    )


@pytest.mark.parametrize("writer", [pl.DataFrame.write_parquet, pl.DataFrame.write_csv])
def test_empty_parts_are_no_copies_to_warn_of(tmp_path, writer):
    for number, part in enumerate([PEOPLE, PEOPLE.clear(), PEOPLE.clear()]):
        writer(part, tmp_path / f"part-{number}")
    assert read(tmp_path / "*", SETTINGS).provenance.warnings == CLEAN.provenance.warnings


def test_a_copy_among_joined_tables_is_named(tmp_path):
    for name in ("deaths.csv", "deaths again.csv"):
        PEOPLE.select("ID", "DeathDate").write_csv(tmp_path / name)
    linked = Settings(
        enroll=ENROLL,
        by="Town",
        join=str(tmp_path / "*.csv"),
        columns={"id": "ID", "death": "DeathDate"},
    )
    table = read(PEOPLE.drop("DeathDate"), linked)
    assert_same(table, CLEAN)
    assert any("again.csv is skipped" in each for each in table.provenance.warnings)
