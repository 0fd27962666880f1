"""Compressed streams, archives and workbooks: nothing is counted twice or dropped in silence."""

import bz2
import gc
import gzip
import io
import lzma
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from datetime import date

import openpyxl
import polars as pl
import pytest
import zstandard

from kcor_fast import Settings
from kcor_fast.core import limits
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files.sources import joined_tables

from .helpers import ENROLL, as_day, assert_same, csv_text, krf_rows, refusal, save, some_people

SETTINGS = Settings(enroll=ENROLL, by="Town")
ROWS = krf_rows(some_people(120, exits=True), as_day)
HEADER, *BODY = ROWS
TEXT = csv_text(ROWS).encode()
FIRST, SECOND = [HEADER, *BODY[:50]], [HEADER, *BODY[50:]]
PACKERS = {"gz": gzip.compress, "xz": lzma.compress, "bz2": bz2.compress, "zst": zstandard.compress}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read(save(tmp_path_factory.mktemp("clean") / "people.csv", TEXT), SETTINGS)


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, csv_text(content) if isinstance(content, list) else content)
    return data.getvalue()


def workbook(sheets, hidden=(), epoch=None):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(data)
    return data.getvalue()


def with_xml(book, change):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    return zipped({name: change(x) if "worksheets/" in name else x for name, x in parts.items()})


@pytest.mark.parametrize("kind", PACKERS)
def test_every_stream_is_read_or_the_file_is_refused(tmp_path, clean, kind):
    cut = TEXT.index(b"\n60,") + 1
    first, second = PACKERS[kind](TEXT[:cut]), PACKERS[kind](TEXT[cut:])
    path = tmp_path / f"people.csv.{kind}"
    for padding in (b"", bytes(4), bytes(9000)):
        assert_same(read(save(path, first + padding + second + padding), SETTINGS), clean)
    for damaged in (b"??" + second[2:], second[:12] + bytes(40) + second[52:], second[:-9], b"?"):
        assert f"{path} is damaged" in refusal(save(path, first + damaged), enroll=ENROLL)


def test_zstd_may_start_with_a_frame_to_skip(tmp_path, clean):
    data = b"\x5e\x2a\x4d\x18\3\0\0\0abc" + zstandard.compress(TEXT)
    assert_same(read(save(tmp_path / "people.zst", data), SETTINGS), clean)


@pytest.mark.parametrize(
    "copy",
    [
        *("people.csv.bak", "people.csv~", "people.old.csv", "backup/people.csv", "old/people.csv"),
        *("people - Copy (2).csv", "Copy of people.csv", "people_backup_2021-06-14.csv"),
        *(".ipynb_checkpoints/people-checkpoint.csv", "~$people.xlsx", "people.tsv"),
        "people.csv.md5",
    ],
)
def test_an_archives_copies_are_skipped_aloud(tmp_path, clean, copy):
    table = read(save(tmp_path / "a.zip", zipped({copy: FIRST, "people.csv": TEXT})), SETTINGS)
    assert_same(table, clean)
    assert f"a.zip: read people.csv. Skipped {copy} (" in table.provenance.notes[0]


def test_parts_are_told_from_copies(tmp_path, clean):
    def table_of(members):
        return read(save(tmp_path / "a.zip", zipped(members)), SETTINGS)

    for names in (("young.csv", "old.csv"), ("a/x.csv", "b/x.csv"), ("x.csv.001", "x.csv.002")):
        table = table_of(dict(zip(names, (FIRST, SECOND), strict=True)))
        assert_same(table, clean)
        assert table.provenance.warnings == clean.provenance.warnings
    twice = table_of({"x.csv": TEXT, "final.csv": TEXT})
    assert_same(twice, clean)
    assert "final.csv is skipped: it has the same content as x.csv" in twice.provenance.warnings[0]
    numbered = table_of({"x.csv": FIRST, "x (2).csv": SECOND})
    assert_same(numbered, clean)
    assert any("both are counted" in each for each in numbered.provenance.warnings)
    headless = table_of({"x1.csv": TEXT, "x2.csv": BODY})
    assert any("x2.csv is skipped: it has no header" in x for x in headless.provenance.warnings)


def test_an_archive_holds_any_format_and_leaves_no_copy_behind(tmp_path, clean, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    parquet = io.BytesIO()
    pl.DataFrame(BODY[50:], HEADER, orient="row").write_parquet(parquet)
    members = {"a.xlsx": workbook({"people": FIRST}), "b.parquet": parquet.getvalue(), "c.pdf": "?"}
    table = read(save(tmp_path / "a.zip", zipped(members)), SETTINGS)
    assert_same(table, clean)
    assert "read a.xlsx, sheet 'people', b.parquet. Skipped c.pdf" in table.provenance.notes[0]
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_members_own_companion_comes_first(tmp_path):
    save(tmp_path / "all.yaml", "of: archive")
    members = {"x/a.csv.gz": gzip.compress(TEXT), "x/a.sidecar.yaml": "of: a", "b.csv": FIRST}
    settings = Settings(join=str(save(tmp_path / "all.zip", zipped(members))))
    companions = [sheet.companion() for sheet in joined_tables((), settings, [])]
    assert [each.content["of"] for each in companions] == ["archive", "a"]
    assert companions[1].name.endswith("all.zip: x/a.sidecar.yaml")


def test_hidden_sheets_are_skipped_unless_named(tmp_path, clean):
    sheets = {"one": FIRST, "deaths_summary": SECOND, "draft": ROWS, "blank": []}
    path = save(tmp_path / "a.xlsx", workbook(sheets, hidden=["draft"]))
    table = read(path, SETTINGS)
    assert_same(table, clean)
    assert table.provenance.notes[0] == (
        f"{path}: read sheet 'one', sheet 'deaths_summary'. "
        "Skipped sheet 'draft' (it is hidden); sheet 'blank' (empty)."
    )
    assert_same(read(path, SETTINGS.replace(sheet="Draft")), clean)
    assert read(path, SETTINGS.replace(sheet="one")).provenance.rows_read == 50
    assert "sheet 'draft'" in refusal(path, enroll=ENROLL, sheet="two")
    assert "named 'two'" in refusal(path, enroll=ENROLL, sheet=["one", "two"])


def test_members_can_be_named(tmp_path):
    members = {"x/a.csv": FIRST, "x/a_old.csv": SECOND, "b.xlsx": workbook({"all": ROWS})}
    path = save(tmp_path / "a.zip", zipped(members))
    for name, rows in {"a_old.csv": 70, "x/a.csv": 50, "all": 120, "b.xlsx": 120}.items():
        assert read(path, SETTINGS.replace(sheet=name)).provenance.rows_read == rows


def test_a_summary_of_counts_is_not_added_to_them(tmp_path):
    rows = [["ISOweekDied", "YearOfBirth", "Dose", "Alive", "Dead"], ["2021-24", 1940, 0, 90, 2]]
    path = save(tmp_path / "a.xlsx", workbook({"counts": rows, "counts_summary": rows}))
    assert read(path, Settings(enroll="2021-24")).enrollments[0].counts.deaths.sum() == 2


def test_a_formula_needs_its_saved_value(tmp_path, clean):
    def read_as(column, saved):
        rows = [*ROWS, ["=1" if name == column else "" for name in HEADER]]
        cell = re.compile(r'(<c r="\w+")[^>]*><f>1</f><v ?/?>(</v>)?')
        book = with_xml(workbook({"people": rows}), lambda xml: cell.sub(rf"\1{saved}", xml))
        return save(tmp_path / "a.xlsx", book)

    for saved in ("><f>1</f><v/>", "><f>1</f>", ' t="n"><f t="shared" si="0"/><v></v>'):
        message = refusal(read_as("DeathDate", saved), enroll=ENROLL)
        assert "row 122, column 'DeathDate': a formula has no saved value" in message
    assert_same(read(read_as("DeathDate", ' t="str"><f>1</f><v></v>'), SETTINGS), clean)
    assert (
        read(read_as("YearOfBirth", "><f>1</f><v>1940</v>"), SETTINGS).provenance.rows_read == 121
    )
    assert read(read_as("Town", "><f>1</f>"), Settings(enroll=ENROLL)).provenance.rows_read == 120


def test_days_count_from_1904_where_the_workbook_says_so(tmp_path, clean):
    def cell(text, number):
        day = date.fromisoformat(text)
        return day if number % 2 else (day - date(1904, 1, 1)).days

    rows = [[*row[:3], *(x and cell(x, i) for x in row[3:])] for i, row in enumerate(BODY)]
    book = workbook({"people": [HEADER, *rows]}, epoch=openpyxl.utils.datetime.MAC_EPOCH)
    assert_same(read(save(tmp_path / "a.xlsx", book), SETTINGS), clean)


STRAYS = {
    "far corner": '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>',
    "last row": "<row r='1048576'><c t='n' r='Z1048576'><v>1</v></c></row>",
    "no place": f'<row r="1048576">{"<c/>" * 9000}<c><v>1</v></c></row>',
}


def with_row(row):
    def change(xml):
        return re.sub("<dimension[^>]*>", "", xml).replace("</sheetData>", f"{row}</sheetData>")

    return with_xml(workbook({"people": ROWS}), change)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
def test_far_cells_and_far_dates_are_refused_under_a_cap_on_memory(tmp_path):
    paths = [save(tmp_path / f"{name}.xlsx", with_row(row)) for name, row in STRAYS.items()]
    for far in (
        pl.Series([-(2**31) + 1]).cast(pl.Date),
        pl.Series([-(2**62)]).cast(pl.Datetime("ms")),
    ):
        paths.append(tmp_path / f"{len(paths)}.parquet")
        pl.DataFrame({"YearOfBirth": [1940], "DeathDate": far}).write_parquet(paths[-1])
    code = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (700 << 20, 700 << 20))
from kcor_fast import KcorError, Settings, read
for path in sys.argv[1:]:
    try:
        read(path, Settings(enroll="2021-02"))
    except KcorError as error:
        print(error)
"""
    few_threads = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-c", code, *paths]
    said = subprocess.check_output(command, text=True, env=os.environ | few_threads).splitlines()
    assert ["Delete stray cells" in line for line in said] == [True] * 3 + [False] * 2
    assert all("row 1, column 'DeathDate'" in line for line in said[3:])


def test_a_far_cell_that_has_only_a_format_is_harmless(tmp_path, clean):
    book = with_row('<row r="1048576"><c r="XFD1048576" s="0"/></row>')
    assert_same(read(save(tmp_path / "a.xlsx", book), SETTINGS), clean)


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    assert "unpacks to" in refusal(save(tmp_path / "a.xlsx", workbook({"people": ROWS})))


def test_an_ods_workbook_is_named(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "people.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", "<office:document-content/>")
    assert "is an ods workbook. Save it as xlsx" in refusal(path)
