"""SAS, Stata, SPSS, Arrow and Parquet files give what the same people give as CSV."""

import gzip
import shutil
import zipfile
from datetime import date, timedelta

import polars as pl
import pyreadstat
import pytest

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files import dataframes, stat_files
from kcor_fast.inputs.files.source_table import Request
from kcor_fast.inputs.files.sources import joined_tables

from ..helpers import ENROLL, as_day, assert_same, csv_text, krf_rows, refusal, save, some_people

SETTINGS = Settings(enroll=ENROLL, by="Town")
TEXT = csv_text(krf_rows(some_people(exits=True), as_day))
PEOPLE = pl.read_csv(TEXT.encode(), try_parse_dates=True)
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "packed.sav": lambda *given, **options: pyreadstat.write_sav(
        *given, row_compress=True, **options
    ),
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


@pytest.mark.parametrize("kind", ["xpt", "sas7bdat"])
@pytest.mark.parametrize("own", ["DTHFL.", "DTYPE8.", "DATEGRP.", "YYMMGRP.", "YEARS.", "AGEDFMY."])
def test_a_users_format_that_starts_like_a_dates_is_no_date(tmp_path, kind, own):
    sheet = table_in(
        write(tmp_path, kind, pl.DataFrame({"x": [1.0, 2.0]}), variable_format={"x": own})
    )
    assert cells_of(sheet, Request.of([0], labelled=[0]))["0"].to_list() == [1, 2]
    assert f"no catalog defines its format {own.rstrip('8.')}" in sheet.notes[0]


def spss_dates(folder, days):
    seconds = [day and 86_400.0 * (day - date(1582, 10, 14)).days for day in days]
    frame = pl.DataFrame({"x": seconds, "id": 1})
    sheet = table_in(write(folder, "sav", frame, variable_format={"x": "WKYR10"}))
    return cells_of(sheet, Request.of([0]))["0"].to_list(), sheet.warnings


def test_spss_week_n_is_iso_week_n(tmp_path):
    weeks = [(year, number) for year in range(2021, 2027) for number in range(1, 53)]
    starts = [date(year, 1, 1) + timedelta(weeks=number - 1) for year, number in weeks]
    days, warnings = spss_dates(tmp_path, [*starts, date(2021, 12, 31), None])
    assert [day.isocalendar()[:2] for day in days[:-1]] == [*weeks, (2021, 52)]
    assert days[-1] is None
    assert not warnings


def test_exact_dates_that_spss_shows_as_weeks_stay_exact(tmp_path):
    # Only a late row, in another chunk than the first, is not the start of a week.
    exact = [date(2021, 6, 11)] * 2000 + [date(2021, 6, 13), date(2020, 12, 30)]
    assert spss_dates(tmp_path, exact) == (exact, [])


def test_weeks_from_new_year_warn_of_the_iso_week_that_they_cannot_fill(tmp_path):
    (warning,) = spss_dates(tmp_path, [date(2020, 12, 23), date(2021, 1, 1)])[1]
    assert "column 'x' counts weeks from 1 January, so ISO week 2020-53 gets few" in warning
    frame = pl.DataFrame({"across": [60 * 52 + 51, 61 * 52], "later": [61 * 52, 62 * 52]})
    sheet = table_in(
        write(tmp_path, "dta", frame, variable_format=dict.fromkeys(frame.columns, "%tw"))
    )
    cells_of(sheet, Request.of([0, 1]))
    (warning,) = sheet.warnings
    assert "column 'across'" in warning
    assert "2020-53" in warning


@pytest.mark.parametrize("place", ["beside", "named", "gzip", "zip"])
def test_sas_takes_its_labels_from_a_real_catalog(tmp_path, reference_dir, place):
    folder = reference_dir / "cases" / "sas_catalog"
    if not folder.is_dir():
        pytest.skip("the reference folder has no SAS catalog")
    table, catalog = folder / "study.sas7bdat", folder / "formats.sas7bcat"
    if place == "zip":
        with zipfile.ZipFile(source := tmp_path / "both.zip", "w") as archive:
            archive.write(table, "sas/study.sas7bdat")
            archive.write(catalog, "sas/formats.sas7bcat")
    elif place == "gzip":
        source = save(tmp_path / "study.sas7bdat.gz", gzip.compress(table.read_bytes()))
    else:
        source = shutil.copy(table, tmp_path)
    if place != "zip":
        shutil.copy(catalog, tmp_path / f"{'formats' if place == 'beside' else 'study'}.sas7bcat")
    columns = {"birth": "born", "dose1": "dose", "exit": "end", "event": "status"}
    found = read(source, Settings(enroll="2021-24", columns=columns))
    assert found.enrollments[0].counts.deaths.sum() == 477
    assert any("value labels come from" in note for note in found.provenance.notes)


def test_a_catalog_that_is_not_used_is_not_said_to_be(tmp_path, reference_dir):
    catalog = reference_dir / "cases" / "sas_catalog" / "formats.sas7bcat"
    if not catalog.is_file():
        pytest.skip("the reference folder has no SAS catalog")
    shutil.copy(catalog, tmp_path)
    path = write(tmp_path, "xpt", pl.DataFrame({"a": [1, 2]}), variable_format={"a": "TOWN8."})
    assert not table_in(path).notes


def test_a_damaged_catalog_gives_a_warning(tmp_path):
    path = write(tmp_path, "xpt", pl.DataFrame({"a": [1, 2]}), variable_format={"a": "TOWN8."})
    save(tmp_path / "formats.sas7bcat", "not a catalog")
    assert "formats.sas7bcat cannot be read" in table_in(path).warnings[0]


@pytest.mark.parametrize(
    ("encoding", "town"),
    [
        *[(name, "Nîmes") for name in ("latin-1", "latin_1", "mac-roman", "cp850", "iso8859_15")],
        *[(name, "Plzeň") for name in ("utf-8-sig", "utf_8", "latin2", "mac_latin2", "cp1250")],
        *[(name, "豊川") for name in ("shift_jis", "euc_jp", "cp932")],
    ],
)
def test_pythons_names_for_encodings_work_on_stata_files(tmp_path, encoding, town):
    stored = town.encode(encoding.removesuffix("-sig"))
    path = write(tmp_path, "dta", pl.DataFrame({"town": ["Q" * len(stored)]}), version=13)
    save(path, path.read_bytes().replace(b"Q" * len(stored), stored))
    (sheet,) = joined_tables((), Settings(join=str(path), encoding=encoding), [])
    assert cells_of(sheet, Request.of([0])).item() == town


def test_an_unknown_encoding_is_named(tmp_path):
    assert "klingon" in refusal(write(tmp_path, "dta", PEOPLE), enroll=ENROLL, encoding="klingon")


def test_an_spss_portable_file_is_read(tmp_path):
    # The format allows names of eight letters, and few accents.
    names = {"YearOfBirth": "BORN", "DeathDate": "DIED", "V1Date": "DOSED"}
    frame = PEOPLE.select(*names).rename(names)
    pyreadstat.write_por(frame, path := tmp_path / "people.por")
    settings = Settings(enroll=ENROLL, columns={"birth": "born", "death": "died", "dose1": "dosed"})
    assert_same(read(path, settings.replace(encoding="cp1250")), read(frame, settings))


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
