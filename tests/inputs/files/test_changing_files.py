"""An input that changes while it is read is refused, and never read in part."""

import gzip
import os
from contextlib import nullcontext

import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files import dataframes, delimited
from kcor_fast.runtime import progress

from ..helpers import ENROLL, krf_rows, refusal, some_people

HEADER, *ROWS = krf_rows(some_people(4000))
PEOPLE = pl.DataFrame(ROWS, schema=HEADER, orient="row")


def write(rows, path):
    if path.suffix == ".parquet":
        rows.write_parquet(path, row_group_size=100)
    else:
        text = rows.write_csv().encode()
        path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)


def once_reading_has_begun(change):
    waiting = [change]

    def advance(amount):
        while waiting:
            waiting.pop()()

    return progress.shown_on(lambda description, total: nullcontext(advance))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(dataframes, "BLOCK_ROWS", 100)


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet"])
@pytest.mark.parametrize("rows", [PEOPLE.head(900), PEOPLE.reverse(), PEOPLE.vstack(PEOPLE)])
def test_a_file_that_is_replaced(tmp_path, capfd, suffix, rows):
    write(PEOPLE, path := tmp_path / f"people{suffix}")
    write(rows, other := tmp_path / f"other{suffix}")
    os.utime(path, (0, 0))
    assert read(path, Settings(enroll=ENROLL)).provenance.rows_read == len(PEOPLE)

    def overwrite():
        with path.open("r+b") as file:
            file.write(other.read_bytes())
            file.truncate()

    change = (lambda: other.replace(path)) if suffix == ".parquet" else overwrite
    with once_reading_has_begun(change):
        assert refusal(path, enroll=ENROLL).startswith(f"{path} changed while it was read.")
    assert "panic" not in capfd.readouterr().err


def test_a_joined_table_that_changes(tmp_path):
    people, deaths = tmp_path / "people.csv", tmp_path / "deaths.csv"
    write(PEOPLE.select("ID", "YearOfBirth", "V1Date"), people)
    write(dead := PEOPLE.select("ID", "DeathDate").filter(pl.col("DeathDate") != ""), deaths)
    roles = {"id": "ID", "birth": "YearOfBirth", "dose1": "V1Date", "death": "DeathDate"}
    with once_reading_has_begun(lambda: write(dead.head(50), deaths)):
        message = refusal(people, enroll=ENROLL, join=[deaths], columns=roles)
    assert message.startswith(f"{deaths} changed while it was read.")
