"""Files as people save them give the clean file's result, or an error that names the cause."""

import bz2
import csv
import gzip
import lzma
import subprocess
import sys
import zipfile
from datetime import date, datetime, timedelta

import openpyxl
import pandas as pd
import polars as pl
import pytest
import zstandard

from kcor_fast import Settings
from kcor_fast.core import limits
from kcor_fast.core.weeks import parse_week
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files import dataframes, delimited

from .helpers import (
    ENROLL,
    as_day,
    as_week,
    assert_same,
    csv_text,
    krf_rows,
    refusal,
    save,
    some_people,
)

SETTINGS = Settings(enroll=ENROLL, by="Town")
PEOPLE = some_people(exits=True)
ROWS = krf_rows(PEOPLE)
HEADER, *BODY = ROWS
TEXT = csv_text(ROWS)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read(save(tmp_path_factory.mktemp("clean") / "people.csv", TEXT), SETTINGS)


@pytest.fixture(params=["one block", "many blocks"])
def any_block_size(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
        monkeypatch.setattr(dataframes, "BLOCK_ROWS", 70)


def new_warnings(table, clean):
    return [each for each in table.provenance.warnings if each not in clean.provenance.warnings]


def with_note(note):
    return [[*HEADER, "Note"], *([*row, note] for row in BODY)]


def with_cells(change):
    return [HEADER, *([change(cell) for cell in row] for row in BODY)]


def zstd(data):
    return zstandard.ZstdCompressor().compress(data)


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "byte-order mark and quotes": csv_text(ROWS, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-16 with tabs": csv_text(ROWS, delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "a stray byte in another column": csv_text(with_note("?")).encode().replace(b"?", b"\xe9"),
    "decomposed accents": TEXT.replace("ň", "n\u030c", 9),
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "doubled carriage returns": TEXT.replace("\n", "\r\r\n"),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip("\n"),
    "semicolons": csv_text(ROWS, delimiter=";"),
    "a sep line": "sep=|\n" + csv_text(ROWS, delimiter="|"),
    "a title": 'Residents, 2021; "final"\n\n# exported today\n' + TEXT,
    "an index column": [["", *HEADER], *([str(i), *row] for i, row in enumerate(BODY))],
    "empty rows": TEXT.replace("\n1", "\n\n   \n,,,,,,,\n1") + "\n\n",
    "short rows": "\n".join(line.rstrip(",") for line in TEXT.splitlines()),
    "trailing separators": TEXT.replace("\n", ",,,\n").replace(",,,\n", "\n", 1),
    "spaces": csv_text(ROWS, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "a space before a quoted separator": "\n".join(
        ", ".join([row[0], '"Main St, 5"', *row[1:]]).rstrip(", ") for row in ROWS
    ),
    "a carriage return within a row": TEXT.replace("Brno,", "Brno\r,"),
    "padded cells": with_cells(lambda cell: f" {cell} "),
    "header in words": [["id", "Year of birth ", *map(str.upper, HEADER[2:])], *BODY],
    "reversed": [row[::-1] for row in [HEADER, *BODY[::-1]]],
    "line breaks in cells": with_note('a "long"\nnote,\n' * 3),
    "inch marks in cells": csv_text(with_note("?")).replace("?", '5" tall', 2),
    "12.0 for 12": with_cells(lambda cell: f"{cell}.0" if cell.isdecimal() else cell),
    **{f"{na} for none": with_cells(lambda x, na=na: x or na) for na in ("NA", "null", "#N/A")},
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "xz": lzma.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "zstd in two frames": zstd(TEXT.encode()[:999]) + zstd(TEXT.encode()[999:]),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_files(tmp_path, clean, any_block_size, form):
    table = read(save(tmp_path / "people [1].dat", FORMS[form]), SETTINGS)
    assert_same(table, clean)
    assert table.provenance.rows_used == clean.provenance.rows_used
    assert len(new_warnings(table, clean)) == ("stray byte" in form)


def test_a_legacy_code_page_is_named_or_guessed_aloud(tmp_path, clean):
    path = save(tmp_path / "people.csv", TEXT.encode("cp1250"))
    assert_same(read(path, SETTINGS.replace(encoding="windows-1250")), clean)
    guessed = read(path, SETTINGS)
    assert "--encoding" in guessed.provenance.warnings[0]
    assert (guessed.enrollments[0].counts.deaths == clean.enrollments[0].counts.deaths).all()
    assert "not a text encoding" in refusal(path, enroll=ENROLL, encoding="zip")
    assert "not valid ascii" in refusal(path, enroll=ENROLL, encoding="ascii")


@pytest.mark.parametrize("spelling", ["BRNO", "Brno.", "Ｂｒｎｏ"])
def test_labels_that_look_alike_get_a_warning(tmp_path, clean, spelling):
    path = save(tmp_path / "people.csv", TEXT.replace("Brno", spelling, 20))
    (warning,) = new_warnings(read(path, SETTINGS), clean)
    assert f"'{spelling}'" in warning


def test_a_stray_byte_in_a_label_makes_no_second_stratum(tmp_path):
    data = TEXT.replace("Brno", "Lürî").encode().replace("ü".encode(), b"\xfc", 1)
    strata = read(save(tmp_path / "people.csv", data), SETTINGS).enrollments[0].strata
    assert {stratum.groups for stratum in strata} == {("Lürî",), ("Plzeň",)}


def as_excel_keeps(week, month):
    """Excel takes 2021-06 for June, and leaves 2021-24 alone."""
    year, number = map(int, as_week(week).split("-"))
    return as_week(week) if number > 12 else month(date(year, number, 1))


DATES = {
    "2021-W24": (lambda week: as_week(week).replace("-", "-W"), None),
    "2021_24": (lambda week: as_week(week).replace("-", "_"), None),
    "2021-06-14": (as_day, None),
    "with a time": (lambda week: f"{as_day(week)}T23:59:59.5+02:00", None),
    "14.6.2021": (lambda week: "{0.day}.{0.month}.{0.year}".format(as_day(week)), None),
    "20210614": (lambda week: f"{as_day(week):%Y%m%d}", None),
    "14JUN2021": (lambda week: f"{as_day(week):%d%b%Y}".upper(), None),
    "June 14, 2021": (lambda week: f"{as_day(week):%B %d, %Y}", None),
    "day count": (lambda week: (as_day(week) - date(1899, 12, 30)).days, None),
    "day first": (lambda week: f"{as_day(week):%d/%m/%Y}", "dmy"),
    "month first": (lambda week: f"{as_day(week):%m/%d/%Y} 1:05 PM", "mdy"),
    "as months": (lambda week: as_excel_keeps(week, str), "year-week"),
    "as Jun-21": (lambda week: as_excel_keeps(week, "{:%b-%y}".format), "year-week"),
    "as 06/01/2021": (lambda week: as_excel_keeps(week, "{:%m/%d/%Y}".format), "year-week"),
}


@pytest.mark.parametrize("form", DATES)
def test_dates(tmp_path, clean, form):
    write, order = DATES[form]
    path = save(tmp_path / "people.csv", krf_rows(PEOPLE, write))
    assert_same(read(path, SETTINGS.replace(date_order=order)), clean)
    if order:
        assert "--date-order" in refusal(path, enroll=ENROLL)


def test_real_dates_are_not_taken_for_mangled_weeks(tmp_path):
    path = save(tmp_path / "people.csv", krf_rows(PEOPLE, as_day))
    assert "among real dates" in refusal(path, enroll=ENROLL, date_order="year-week")


def test_more_distinct_cells_than_the_cache_holds():
    moments = [datetime(2021, 3, 1) + timedelta(seconds=97 * i) for i in range(90_000)]
    births = [date(1900, 1, 1) + timedelta(days=i % 40_000) for i in range(90_000)]
    typed = pl.DataFrame({"YearOfBirth": [day.year for day in births], "DeathDate": moments})
    texts = pl.DataFrame({"YearOfBirth": births, "DeathDate": moments}).cast(pl.String)
    assert_same(read(texts, Settings(enroll=ENROLL)), read(typed, Settings(enroll=ENROLL)))


@pytest.mark.parametrize("cell", ["2022-53", "2021-02-30", "soon", "?", "0", "18792", "3/4/21"])
@pytest.mark.parametrize("column", ["DeathDate", "V3Date"])
def test_an_unreadable_date_is_never_taken_for_none(tmp_path, any_block_size, column, cell):
    rows = [["Title"], [], *(list(row) for row in ROWS)]
    rows[10] = []
    rows[250][HEADER.index(column)] = rows[260][HEADER.index(column)] = cell
    message = refusal(save(tmp_path / "people.csv", rows), enroll=ENROLL)
    assert f"people.csv, row 251, column '{column}': '{cell}'" in message


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "is empty"),
        (bytes(range(256)) * 9, "not a table"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save it as plain xlsx"),
        (b"PAR1 and no more", "cannot be read"),
        (b"PK\x03\x04 and no more", "damaged"),
        (gzip.compress(TEXT.encode())[:-99], "damaged"),
        (lzma.compress(TEXT.encode())[:-99], "damaged"),
        (zstd(TEXT.encode())[:-99], "damaged"),
        (TEXT + "9,1940,Brno,,,,,,2021-05\n", "row 302: more cells"),
        (TEXT + "9,1940\n9,1940,Brno,,,,,,,,,,,2021-05\n", "row 303: more cells"),
        ("YearOfBirth,DeathDate,ID\n1940\n1940,,2,,2021-05\n", "row 3: more cells"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "Git LFS"),
        ("<!DOCTYPE html>\n<html>", "a web page"),
        (TEXT.replace("\n7,", '\n"7,'), "row 9: a cell's quotes"),
        (TEXT.replace("\n7,", '\n"7,').replace("\n9,", '\n"9,'), "row 9: a cell's quotes"),
        ("x" * 2 * limits.MAX_LINE_BYTES, "a line of more than"),
        ("YearOfBirth,DeathDate" + "," * limits.MAX_COLUMNS, "columns, and the limit"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_broken_files(tmp_path, any_block_size, content, expected):
    message = refusal(save(tmp_path / "people.csv", content), enroll=ENROLL)
    assert "people.csv" in message
    assert expected in message


def test_sources_that_are_no_file(tmp_path):
    assert "no such file" in refusal(tmp_path / "*.csv")
    assert "is a folder" in refusal(tmp_path)
    assert "no input" in refusal([])
    assert "Cannot read a dict" in refusal({"a": [1]})


def test_globs_lists_and_archives_make_one_registry(tmp_path, clean):
    first = save(tmp_path / "part1.csv", [HEADER, *BODY[:100]])
    second = save(tmp_path / "part2.csv", csv_text([x[::-1] for x in [HEADER, *BODY[100:]]]))
    assert_same(read(str(tmp_path / "part*.csv"), SETTINGS), clean)
    assert_same(read([second, tmp_path / "part?.csv"], SETTINGS), clean)
    with zipfile.ZipFile(tmp_path / "parts.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Two parts.")
        archive.writestr("__MACOSX/._part1.csv", b"\0\5")
        archive.write(first, "data/part1.csv")
        archive.writestr("part2.csv.gz", gzip.compress(second.read_bytes()))
    table = read(tmp_path / "parts.zip", SETTINGS)
    assert_same(table, clean)
    assert "README.txt is skipped" in table.provenance.warnings[0]
    summary = save(tmp_path / "other.csv", "t,cohort_id,outcome,hazard\n0,a,death,0.1\n")
    assert "one format" in refusal([first, summary], enroll=ENROLL)


def test_frames_and_parquet(tmp_path, clean, any_block_size):
    path = save(tmp_path / "days.csv", [*krf_rows(PEOPLE, as_day), [""] * len(HEADER)])
    typed = pl.read_csv(path, try_parse_dates=True).cast({"Town": pl.Categorical})
    typed.write_parquet(tmp_path / "people.parquet")
    sources = [
        typed,
        typed.lazy(),
        typed.cast({pl.Date: pl.Datetime, pl.Int64: pl.Float32}),
        tmp_path / "people.parquet",
        pd.read_csv(path),
        pd.read_csv(path, parse_dates=HEADER[3:], index_col="YearOfBirth"),
        pd.read_csv(path).convert_dtypes().astype({"Town": "category"}),
    ]
    for source in sources:
        table = read(source, SETTINGS)
        assert_same(table, clean)
        assert table.provenance.left_out["empty row"] == 1
    assert "row 2, column 'DeathDate'" in refusal(
        pd.DataFrame({"YearOfBirth": [1940, 1941], "DeathDate": [None, "x"]}), enroll=ENROLL
    )


def workbook(path, rows, first_row=1, first_column=1):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("people")
    for row, cells in enumerate(rows, first_row):
        for column, cell in enumerate(cells, first_column):
            sheet.cell(row, column, None if cell == "" else cell)
    book.save(path)
    return path


def test_a_worksheet_with_real_dates_anywhere_on_it(tmp_path, clean):
    header, *body = krf_rows(PEOPLE, as_day)
    typed = [
        [int(x[0]), int(x[1]), x[2], *(y and date.fromisoformat(y) for y in x[3:])] for x in body
    ]
    path = workbook(tmp_path / "people.xlsx", [["Title"], [], header, *typed], 3, 2)
    assert_same(read(path, SETTINGS), clean)


def test_a_worksheets_error_cell_is_not_taken_for_none(tmp_path):
    rows = [["YearOfBirth", "DeathDate"], [1940, "2021-30"], [1940, "#VALUE!"]]
    message = refusal(workbook(tmp_path / "people.xlsx", rows, 3, 2), enroll=ENROLL)
    assert "sheet 'people', row 5, column 'DeathDate': '#VALUE!'" in message


def test_a_worksheets_numbers_keep_their_digits_beside_text(tmp_path):
    rows = [["t", "cohort_id", "outcome", "hazard"]]
    rows += [[t, "a", "death", x] for t, x in enumerate([1.23456789012e-7, "n/a", "0.25"])]
    hazards = read(workbook(tmp_path / "hazards.xlsx", rows, 2, 3)).enrollments[0].hazards
    assert hazards[0, 0, ::2].tolist() == [1.23456789012e-7, 0.25]


def test_line_ends_may_change_far_into_a_file(tmp_path, any_block_size, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 20_000)
    text = csv_text(with_note("x" * 400))
    path = save(tmp_path / "people.csv", text[:80_000] + text[80_000:].replace("\n", "\r"))
    assert read(path, SETTINGS).provenance.rows_read == len(BODY)


@pytest.mark.parametrize("separator", ",; ")
@pytest.mark.parametrize("settings", [{}, {"columns": {"death": "died", "dose1": "first"}}])
def test_a_persons_row_is_never_quoted_as_the_columns(tmp_path, separator, settings):
    rows = [["Jana", "Nováková", "F", *row] for row in krf_rows(PEOPLE, as_day)[1:]]
    path = save(tmp_path / "people.csv", csv_text(rows, delimiter=separator))
    message = refusal(path, enroll=ENROLL, **settings)
    assert "has no header" in message
    assert "Jana" not in message


def test_a_header_with_a_nameless_column_beats_a_fuller_row(tmp_path):
    path = save(tmp_path / "people.csv", ",town,gone\n0,Brno,2021-06-14\n")
    assert "no header" not in refusal(path, enroll=ENROLL)


def test_reading_needs_neither_pandas_nor_the_analysis(tmp_path):
    code = (
        "import sys; from kcor_fast import Settings; from kcor_fast.inputs.dispatch import read;"
        "print(read(sys.argv[1], Settings(enroll='2021-02')).enrollments[0].week,"
        "{'pandas', 'pyarrow', 'kcor_fast.analysis'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, save(tmp_path / "people.csv", TEXT)]
    assert subprocess.check_output(command, text=True) == f"{parse_week('2021-02')} set()\n"
