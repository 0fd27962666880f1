"""Pieces in threads: neither the workers, the cuts nor the order of rows may change a result."""

import gzip
import os
import random
import subprocess
import sys
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files import dataframes, delimited

from .helpers import ENROLL, as_day, assert_same, csv_text, krf_rows, save, some_people

SETTINGS = Settings(enroll=ENROLL)
HEADER, *ROWS = krf_rows(some_people(), as_day)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 700)
    monkeypatch.setattr(dataframes, "BLOCK_ROWS", 20)


def refusal(source, settings):
    with pytest.raises(KcorError) as caught:
        read(source, settings)
    return str(caught.value)


def changed(*cells):
    """The rows, with other texts in the cells at (row of the file, column)."""
    rows = [list(row) for row in [HEADER, *ROWS]]
    for row, column, text in cells:
        rows[row - 1][column] = text
    return rows


def unquoted(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet"])
def test_workers_and_order_change_no_count_and_no_warning(tmp_path, small_pieces, form):
    draw, path = random.Random(1), tmp_path / f"a.{form}"
    rows = [[*row[:2], draw.choice(["Brno", "two\nlines", '5" x']), *row[3:]] for row in ROWS]
    rows = [[*row[:5], *(x and f"{x} 23:00" for x in row[5:])] for row in rows]
    rows += rows[:9:2]
    settings, tables = replace(SETTINGS, by=("Town",)), []
    for jobs in (1, 3, 8):
        draw.shuffle(rows)
        text = csv_text([HEADER, *rows]).encode()
        if form == "parquet":
            pl.read_csv(text).write_parquet(path, row_group_size=70)
        else:
            path.write_bytes(gzip.compress(text) if form == "csv.gz" else text)
        tables.append(read(path, replace(settings, jobs=jobs)))
    whole = read(pl.read_csv(text), settings)
    for table in tables:
        assert_same(table, whole)
        assert table.provenance == tables[0].provenance
    warnings = " ".join(tables[0].provenance.warnings)
    assert "5 rows repeat" in warnings and "the times are 23:00" in warnings


@pytest.mark.parametrize("jobs", [1, 4])
@pytest.mark.parametrize(
    ("cells", "place"),
    [
        ([(200, 3, "soon"), (41, 6, "never"), (42, 1, "old")], "row 41, column 'V2Date'"),
        ([(41, 6, "never"), (42, 7, "a,b")], "row 41, column 'V2Date'"),
        ([(41, 7, "a,b"), (42, 1, "old"), (290, 1, "old")], "row 41: more cells"),
        ([(299, 2, '"open')], "row 299: a cell's quotes"),
    ],
)
def test_an_error_names_the_first_bad_row(tmp_path, small_pieces, jobs, cells, place):
    path = save(tmp_path / "a.csv", unquoted(changed(*cells)))
    assert place in refusal(path, replace(SETTINGS, jobs=jobs))


@pytest.mark.parametrize("jobs", [1, 4])
def test_files_that_are_read_together_keep_their_own_notes_and_errors(tmp_path, jobs):
    parts = [[HEADER, *ROWS[k::6], [""], ["(50 rows affected)"]] for k in range(6)]
    parts[4].insert(1, ROWS[4])
    paths = [save(tmp_path / f"{k}.csv", unquoted(rows)) for k, rows in enumerate(parts)]
    settings = replace(SETTINGS, jobs=jobs)
    table = read(paths, settings)
    assert_same(table, read(save(tmp_path / "a.csv", unquoted([HEADER, *ROWS, ROWS[4]])), settings))
    assert table.provenance.left_out["note, not a person"] == 6
    assert any(x.startswith(f"{paths[4]}: 1 rows repeat") for x in table.provenance.warnings)
    save(paths[1], unquoted(changed((250, 6, "never"))))
    save(paths[2], unquoted(changed((2, 6, "never"))))
    assert "1.csv, row 250" in refusal(paths, settings)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_births_are_day_counts_in_any_order_of_rows(tmp_path, small_pieces, form):
    """The first of these days would pass for years."""
    days = pl.Series("YearOfBirth", [*range(1900, 2000), *range(-9000, -3000, 50)])
    people = days.to_frame().with_columns(DeathDate=22_430, V1Date=22_300)
    dates = people.select((pl.all() - 3653).cast(pl.Date))
    path = tmp_path / f"a.{form}"
    for rows in (people, people.reverse()):
        save(path, rows.write_csv() + "\n") if form == "csv" else rows.write_parquet(path)
        table = read(path, replace(SETTINGS, date_origin="1960-01-01"))
        assert_same(table, read(dates, SETTINGS))
        assert table.provenance.rows_read == len(days) + (form == "csv")


def test_many_days_of_birth_give_their_years_or_the_first_bad_row():
    days = [date(1930, 1, 1) + timedelta(7 * k) for k in random.Random(0).sample(range(1500), 900)]
    people = pl.DataFrame({"YearOfBirth": days, "DeathDate": "2021-20", "V1Date": ""})
    years = read(people.with_columns(pl.col("YearOfBirth").dt.year()), SETTINGS)
    assert_same(read(people, SETTINGS), years)
    texts = people.cast(pl.String)
    assert_same(read(texts, SETTINGS), years)
    texts[500, 0], texts[700, 0] = "1500-12-01", "1500-02-01"
    assert "row 501," in refusal(texts, SETTINGS)


@pytest.mark.parametrize("linked", [False, True])
def test_an_open_band_is_as_wide_in_any_order_of_rows(linked):
    ages = ["90+"] * 21_000 + ["80-89", "70-79"] * 50
    people = pl.DataFrame({"age": ages, "died": "2021-20", "arm": "a"}).with_row_index("id")
    roles = ["age=age", "death=died", "group=arm", *["id=id"] * linked]
    for rows in (people, people.reverse(), [people[:21_000], people[21_000:]]):
        table = read(rows, Settings(enroll="2021-02", columns=roles, band=10))
        assert [x.births for x in table.enrollments[0].strata] == [
            (1922, 1931),
            (1932, 1941),
            (1942, 1951),
        ]
        assert "90 or more is read as 90-99" in " ".join(table.provenance.notes)


@pytest.mark.parametrize("last", [42, 160])
@pytest.mark.parametrize("irregular", ["Brno", 'a 5" pipe'])
def test_stray_quotes_that_swallow_rows_give_a_warning(tmp_path, small_pieces, last, irregular):
    rows = changed((40, 2, irregular), (41, 2, '"cut off'), (last, 2, 'height 5 ft 9"'))
    found = read(save(tmp_path / "a.tsv", unquoted(rows, "\t")), SETTINGS).provenance
    (warning,) = found.warnings
    assert "row 41: a quoted cell holds lines" in warning and f" {last - 41} such" in warning
    assert found.rows_read == len(ROWS) - (last - 41)


def test_a_line_break_without_quotes_gives_a_warning_and_one_within_quotes_none(tmp_path):
    rows = changed((41, 2, "in hospital, ward 2\nsince 2021-01-04"))
    assert not read(save(tmp_path / "a.csv", rows), SETTINGS).provenance.warnings
    text = "born,note,died\n" + "1950,,2021-20\n" * 9 + "1950,in\n,2021-21\n"
    settings = Settings(enroll="2021-02", columns=["birth=born", "death=died", "group=note"])
    (warning,) = read(save(tmp_path / "b.csv", text), settings).provenance.warnings
    assert "2 rows have fewer cells than the header, first row 11" in warning


@pytest.mark.parametrize(("separator", "quote"), [("\t", '"'), (" ", '"'), (",", "")])
def test_the_row_names_of_r_shift_no_column(tmp_path, separator, quote):
    header = [f"{quote}{name}{quote}" for name in HEADER[1:]]
    rows = [[f"{quote}{k}{quote}", *(x or "NA" for x in row[1:])] for k, row in enumerate(ROWS, 1)]
    table = read(save(tmp_path / "a.txt", unquoted([header, *rows], separator)), SETTINGS)
    assert_same(table, read(save(tmp_path / "b.csv", [HEADER, *ROWS]), SETTINGS))


def test_a_last_column_without_a_name_is_not_taken_for_row_names(tmp_path):
    rows = [[str(k), *row[1:], "x"] for k, row in enumerate(ROWS, 1)]
    assert "more cells" in refusal(save(tmp_path / "a.csv", [HEADER, *rows]), SETTINGS)


@pytest.mark.parametrize("end", ["\n", ",\n"])
def test_in_a_file_of_dates_alone_a_blank_line_is_nobody(tmp_path, end):
    text = f"died,dosed{end}2021-20,{end},{end}\n,2021-01{end}\n"
    settings = Settings(enroll="2021-02", columns=["death=died", "dose1=dosed"])
    found = read(save(tmp_path / "a.csv", text), settings).provenance
    assert (found.rows_used, found.left_out) == (3, {"empty row": 2})


def test_an_unused_parquet_column_blocks_the_file_only_if_it_must(tmp_path):
    people = pl.DataFrame(
        {"YearOfBirth": [1950, None, 1951], "DeathDate": ["2021-20", None, None], "V1Date": None}
    ).cast({"V1Date": pl.String})
    path, stored = tmp_path / "a.parquet", people.to_arrow()
    duckdb.sql(f"COPY (SELECT INTERVAL 1 DAY AS stay, * FROM stored) TO '{path}'")
    assert read(path, SETTINGS).provenance.rows_used == 2
    not_text = pa.array([b"\xff"] * 3).view(pa.string())
    for unused in (not_text, pa.array([Decimal(1)] * 3, pa.decimal256(60, 2))):
        pq.write_table(stored.add_column(0, "x", unused), path)
        assert read(path, SETTINGS).provenance.rows_used == 2
    pq.write_table(stored.add_column(0, "x", pa.array([1] * 3, pa.timestamp("us", "+05:30"))), path)
    assert "type of one of its columns" in refusal(path, SETTINGS)


def test_jobs_sets_the_threads_of_polars(tmp_path):
    code = "import atexit; from kcor_fast.cli import main\n"
    code += "atexit.register(lambda: print(__import__('polars').thread_pool_size())); main()"
    words = ["aggregate", "absent.csv", "--out", "a.csv", "--jobs", "3"]
    environment = {**os.environ, "POLARS_MAX_THREADS": "7"}
    command = [sys.executable, "-c", code, *words]
    assert subprocess.run(command, capture_output=True, env=environment).stdout.split() == [b"3"]
