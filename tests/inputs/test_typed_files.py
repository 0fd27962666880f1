"""SAS, Stata, SPSS, Arrow and Parquet files give what the same people give as CSV."""

import gzip
from datetime import date
from types import SimpleNamespace

import polars as pl
import pyreadstat
import pytest

from kcor_fast import Settings
from kcor_fast.inputs import read
from kcor_fast.inputs.files import dataframes, stat_files
from kcor_fast.inputs.files.source_table import Request
from kcor_fast.inputs.files.sources import joined_tables

from .helpers import ENROLL, as_day, assert_same, csv_text, krf_rows, refusal, save, some_people

SETTINGS = Settings(enroll=ENROLL, by="Town")
TEXT = csv_text(krf_rows(some_people(exits=True), as_day))
PEOPLE = pl.read_csv(TEXT.encode(), try_parse_dates=True)
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given, **options: pyreadstat.write_sav(*given, compress=True, **options),
    "xpt": pyreadstat.write_xport,
    "sas7bdat": getattr(pyreadstat, "write_sas7bdat", None),
    "arrow": pl.DataFrame.write_ipc,
    "arrows": pl.DataFrame.write_ipc_stream,
    "parquet": pl.DataFrame.write_parquet,
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read(save(tmp_path_factory.mktemp("clean") / "people.csv", TEXT), SETTINGS)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(stat_files, "CHUNK_CELLS", 800)
    monkeypatch.setattr(dataframes, "BLOCK_ROWS", 110)


def write(folder, kind, frame, **options):
    if WRITERS[kind] is None:
        pytest.skip("this pyreadstat cannot write the format")
    WRITERS[kind](frame, path := folder / f"people.{kind}", **options)
    return path


def table_in(path):
    (sheet,) = joined_tables((), Settings(join=str(path)), [])
    return sheet


def cells_of(sheet, request):
    return pl.concat(block.cells for block in sheet.blocks(request, lambda share: None))


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_plain_packed_and_cut_short(tmp_path, clean, kind):
    path = write(tmp_path, kind, PEOPLE)
    data = path.read_bytes()
    for source in (path, save(tmp_path / "packed", gzip.compress(data))):
        table = read(source, SETTINGS)
        assert_same(table, clean)
        assert table.provenance.left_out == clean.provenance.left_out
    for size in (90, len(data) * 2 // 3 | 1):
        assert str(path) in refusal(save(path, data[:size]), enroll=ENROLL)


@pytest.mark.parametrize("kind", ["dta", "arrows", "parquet"])
def test_a_row_is_empty_only_if_its_unread_columns_are(tmp_path, kind):
    frame = pl.DataFrame(
        {"a": [None, 1] * 100, **dict.fromkeys("bcde", ""), "f": ["", "", "x", ""] * 50}
    )
    sheet = table_in(write(tmp_path, kind, frame))
    assert cells_of(sheet, Request.of([0]))["0"].to_list() == [1, None, 1] * 50
    assert sheet.empty_rows == 50


@pytest.mark.parametrize(
    ("kind", "shown_as", "origin", "per_day"),
    [
        ("dta", "%tdDD/NN/CCYY", date(1960, 1, 1), 1),
        ("dta", "%tcCCYY-NN-DD_HH:MM", date(1960, 1, 1), 86_400_000),
        ("xpt", "WORDDATE18.", date(1960, 1, 1), 1),
        ("xpt", "MONYY7.", date(1960, 1, 1), 1),
        ("xpt", "DTDATE9.", date(1960, 1, 1), 86_400),
        ("sas7bdat", "DATETIME20.", date(1960, 1, 1), 86_400),
        ("sav", "EDATE10", date(1582, 10, 14), 86_400),
    ],
)
def test_a_display_format_marks_dates(tmp_path, kind, shown_as, origin, per_day):
    days = [date(1944, 10, 31), None, date(2021, 6, 13)]
    numbers = [day and ((day - origin).days + 0.75) * per_day for day in days]
    path = write(
        tmp_path, kind, pl.DataFrame({"x": numbers, "id": 1}), variable_format={"x": shown_as}
    )
    assert cells_of(table_in(path), Request.of([0]))["0"].to_list() == days


def test_statas_weeks_and_months_are_not_days(tmp_path):
    frame = pl.DataFrame({"w": [61 * 52 + 23, -1], "m": [61 * 12 + 5, -1]})
    path = write(tmp_path, "dta", frame, variable_format={"w": "%tw", "m": "%tm"})
    rows = cells_of(table_in(path), Request.of([0, 1])).rows()
    assert rows == [("2021-W24", "Jun 2021"), ("1959-W52", "Dec 1959")]


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labels_stand_for_codes_only_where_asked(tmp_path, kind):
    labels = {1: "Brno", 2: "Plzeň"}
    frame = pl.DataFrame({"a": [1, 2, 3], "b": [1, 2, 3]})
    sheet = table_in(write(tmp_path, kind, frame, variable_value_labels={"a": labels, "b": labels}))
    rows = cells_of(sheet, Request.of([0, 1], labelled=[0])).rows()
    assert rows == [("Brno", 1), ("Plzeň", 2), ("3", 3)]
    assert sheet.value_labels(1) == {"1": "Brno", "2": "Plzeň"}


def test_strata_take_their_value_labels(tmp_path, clean):
    coded = PEOPLE.with_columns(pl.col("Town").replace_strict({"Brno": 7, "Plzeň": 3}))
    labels = {"Town": {7: "Brno", 3: "Plzeň"}}
    assert_same(read(write(tmp_path, "sav", coded, variable_value_labels=labels), SETTINGS), clean)


def test_sas_takes_its_labels_from_a_catalog(tmp_path, monkeypatch):
    frame = pl.DataFrame({"a": [1, 2]})
    path = write(tmp_path, "sas7bdat", frame, variable_format={"a": "TOWN8."})
    save(tmp_path / "formats.sas7bcat", "not a catalog")
    assert "formats.sas7bcat cannot be read" in table_in(path).warnings[0]
    catalog = SimpleNamespace(value_labels={"TOWN": {1.0: "Brno"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *given, **options: ({}, catalog))
    assert cells_of(table_in(path), Request.of([0], labelled=[0])).rows() == [("Brno",), ("2",)]


def test_missing_codes_are_empty_cells_and_are_named(tmp_path, clean):
    days = (pl.col("DeathDate") - date(1960, 1, 1)).dt.total_days()
    tagged = PEOPLE.with_columns(days).to_dict(as_series=False)
    tagged["DeathDate"] = pl.Series([day or "b" for day in tagged["DeathDate"]], dtype=pl.Object)
    options = {"missing_user_values": {"DeathDate": ["b"]}, "variable_format": {"DeathDate": "%td"}}
    table = read(write(tmp_path, "dta", pl.DataFrame(tagged), **options), SETTINGS)
    assert_same(table, clean)
    assert "column 'DeathDate': the missing code .b is read as" in table.provenance.notes[0]

    coded = pl.DataFrame({"born": [1940, 9998, 9999], "id": 1})
    ranges = {"born": [{"lo": 9998, "hi": 9999}]}
    sheet = table_in(write(tmp_path, "sav", coded, missing_ranges=ranges))
    assert cells_of(sheet, Request.of([0]))["0"].to_list() == [1940, None, None]
    assert "the missing code 9998 to 9999" in sheet.notes[0]


def test_a_transport_file_of_two_tables_is_refused(tmp_path):
    data = write(tmp_path, "xpt", PEOPLE).read_bytes()
    assert "several tables" in refusal(save(tmp_path / "two.xpt", data + data[240:]))


def test_typed_columns_stay_typed(tmp_path):
    frame = PEOPLE.cast({"Town": pl.Categorical, "DeathDate": pl.Datetime})
    sheet, request = table_in(write(tmp_path, "parquet", frame)), Request.of([1, 2, 3])
    assert cells_of(sheet, request).dtypes == [pl.Int64, pl.Categorical, pl.Date]
    assert cells_of(sheet, request).rows() == PEOPLE[:, 1:4].rows()
