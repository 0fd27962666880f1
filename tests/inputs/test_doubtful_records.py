"""Rows that are no people, records that cannot be true, and files that end on different dates."""

import gzip
import re
import zipfile
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.core.weeks import parse_week
from kcor_fast.inputs.dispatch import read, read_with_censoring
from kcor_fast.inputs.files import dataframes, delimited
from kcor_fast.inputs.files.contents import Contents
from kcor_fast.inputs.records import ids

from .helpers import (
    ENROLL,
    Person,
    as_week,
    assert_same,
    count_by_loop,
    counted,
    csv_text,
    krf_rows,
    refusal,
    save,
    some_people,
)

SETTINGS = Settings(enroll=ENROLL)
NO_BIRTH = Settings(enroll=ENROLL, columns=["death=DeathDate", "dose1=V1Date"])


def warnings_of(source, settings=SETTINGS):
    return "\n".join(read(source, settings).provenance.warnings)


@pytest.mark.parametrize("name", ["ID", "patient_id", "Person Number", "mrn", "Rodné číslo"])
def test_repeated_ids_are_counted(tmp_path, name):
    header, *rows = krf_rows(some_people())
    rows[5][0] = rows[6][0] = "NA"
    path = save(tmp_path / "a.csv", [[name, *header[1:]], *rows, *rows[20:27]])
    assert warnings_of(path).startswith(f"{path}: 7 rows repeat an earlier row's '{name}'")


def test_the_id_of_a_place_may_repeat(tmp_path):
    header, *rows = krf_rows(some_people())
    assert not warnings_of(save(tmp_path / "a.csv", [["region_id", *header[1:]], *rows, *rows]))


def test_a_sample_of_ids_estimates_the_repeats(monkeypatch):
    monkeypatch.setattr(ids, "_SAMPLE", 4000)
    numbers = np.r_[0:40_000, 0:10_000]
    people = pl.DataFrame({"id": numbers, "YearOfBirth": 1940, "V1Date": "2021-20"})
    count = re.search(r"about ([\d,]+) rows repeat", warnings_of(people))[1]
    assert int(count.replace(",", "")) == pytest.approx(10_000, rel=0.15)
    assert "repeat" not in warnings_of(people.head(40_000))
    assert "rows repeat" in warnings_of(pl.concat([people[:700], people[699:40_000]]))


def test_files_may_each_number_their_people_from_one(tmp_path):
    one, other = (save(tmp_path / f"{k}.csv", krf_rows(some_people(seed=k))) for k in (0, 1))
    assert not warnings_of([one, other])
    resaved = save(tmp_path / "again.csv", one.read_bytes().replace(b"\n", b"\r\n"))
    assert "300 rows repeat" in warnings_of([one, resaved])


def without_births(people, first):
    header, *rows = krf_rows(people)
    order = [header.index(name) for name in dict.fromkeys([first, "ID", "DeathDate", "V1Date"])]
    return csv_text([[row[at] for at in order] for row in [header, *rows]])


@pytest.mark.parametrize("first", ["ID", "Town", "DeathDate"])
@pytest.mark.parametrize(
    "footer", ["\n(300 rows affected)\n", "Total,,\n", "Source: the register\nprovisional\n"]
)
def test_a_note_under_the_table_is_nobody(tmp_path, monkeypatch, first, footer):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1000)
    text = without_births(some_people(), first)
    clean = read(save(tmp_path / "clean.csv", text), NO_BIRTH)
    table = read(save(tmp_path / "a.csv", text + footer), NO_BIRTH)
    assert_same(table, clean)
    assert "note, not a person" not in clean.provenance.left_out
    assert table.provenance.left_out["note, not a person"] == len(footer.strip().splitlines())
    assert "looks like a note" in table.provenance.warnings[0]


@pytest.mark.parametrize(
    "footer", ["Mean,1954.3", "Total,300,,150,0,210", "Min,1930\nMax,1959", "Exported,,,2025-01-01"]
)
def test_statistics_under_the_table_are_nobody(tmp_path, footer):
    text = csv_text(krf_rows(some_people()))
    table = read(save(tmp_path / "a.csv", f"{text}{footer}\n"), SETTINGS)
    assert_same(table, read(save(tmp_path / "clean.csv", text), SETTINGS))
    assert table.provenance.left_out["note, not a person"] == len(footer.splitlines())


def test_a_note_may_fill_a_block_of_its_own(monkeypatch):
    monkeypatch.setattr(dataframes, "BLOCK_ROWS", 300)
    header, *rows = krf_rows(some_people())
    frame = pl.DataFrame([*rows, ["Mean", "1954.3", *[""] * 6]], header, orient="row")
    assert_same(read(frame, SETTINGS), read(frame.head(300), SETTINGS))


def test_a_row_of_units_is_nobody(tmp_path):
    text = without_births(some_people(), "ID")
    table = read(save(tmp_path / "a.csv", text.replace("\n", "\n-,,\n", 1)), NO_BIRTH)
    assert_same(table, read(save(tmp_path / "clean.csv", text), NO_BIRTH))
    assert "row 2 looks like a note" in table.provenance.warnings[0]


@pytest.mark.parametrize("town", ["Ústí nad Labem", "End", "St. John's"])
def test_a_last_person_without_dates_is_no_note(tmp_path, town):
    text = without_births([*some_people(), Person(None, group=town)], "Town")
    rows = read(save(tmp_path / "a.csv", text), NO_BIRTH).provenance
    assert "note, not a person" not in rows.left_out


@pytest.mark.parametrize(
    ("people", "expected"),
    [
        (map(Person, (1850, 1875, 1903)), "3 people have a birth year before 1906"),
        (map(Person, (2021, 2030, 2048)), "2 people have a birth year after 2021"),
        ([Person(1940, (9, 5, 2))], "1 person has a dose dated before the one before it"),
        (
            [Person(1940, death=22, exit=21)],
            "1 person has an exit up to 4 weeks before",
        ),
        ([Person(1908, (None, 5, 5), death=30, exit=21)], ""),
    ],
)
def test_impossible_records_are_counted(tmp_path, people, expected):
    said = warnings_of(save(tmp_path / "a.csv", krf_rows([*some_people(), *people])))
    assert said.startswith(expected) and bool(said) == bool(expected)


def test_a_death_for_everyone_gets_a_warning(tmp_path):
    people = [x for x in some_people() if x.death is not None]
    said = warnings_of(save(tmp_path / "a.csv", krf_rows(people)))
    assert f"All {len(people)} people have a date of death" in said
    said = warnings_of(save(tmp_path / "a.csv", krf_rows([*people, Person(1940)])))
    assert f"{len(people)} of {len(people) + 1} people have a date of death" in said


def test_a_second_header_is_named_as_the_cause(tmp_path):
    rows = krf_rows(some_people())
    assert "repeats the header" in refusal(save(tmp_path / "a.csv", rows + rows), enroll=ENROLL)


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64"])
def test_long_ids_of_a_pandas_frame_keep_their_digits(dtype):
    pandas = pytest.importorskip("pandas")
    header, *rows = krf_rows(some_people())
    frame = pandas.DataFrame(rows, columns=header)
    expected = read(frame, SETTINGS)
    frame["ID"] = pandas.array([10**18 + i for i in range(len(rows))], dtype)
    assert not warnings_of(frame)
    assert_same(read(frame, Settings(enroll=ENROLL, columns=["id=ID"])), expected)


def test_a_sheet_that_is_named_as_a_copy_gets_a_warning():
    contents = Contents("a.xlsx")
    contents.warn_of_copies(["North", "Copy of North", "north_old", "South old", "Old"], "a.xlsx")
    assert [each.split("'")[1] for each in contents.warnings] == ["Copy of North", "north_old"]


@pytest.fixture
def towns(tmp_path):
    """Two files, of which the first has no date after week 24."""
    short = [
        replace(x, death=None if (x.death or 0) > 24 else x.death, doses=x.doses[:2])
        for x in some_people(seed=1)
    ]
    full = some_people(seed=2)
    files = (
        save(tmp_path / "short.csv", krf_rows(short)),
        save(tmp_path / "full.csv", krf_rows(full)),
    )
    return files, short, full


@pytest.mark.parametrize("end", [3, 12, 24])
@pytest.mark.parametrize("columns", [[], ["id=ID"]])
def test_people_leave_at_the_end_of_their_own_file(tmp_path, towns, end, columns):
    files, short, full = towns
    save(files[1], krf_rows([*short, *full])[:1] + krf_rows([*short, *full])[301:])
    save(tmp_path / "short.sidecar.yaml", f"observationEndDate: {as_week(end)}\n")
    table = read_with_censoring(files, Settings(enroll=ENROLL, by="Town", columns=columns))
    people = [replace(x, exit=end) for x in short] + full

    def stratum(x):
        return f"{x.birth // 5 * 5}-{x.birth // 5 * 5 + 4}/{x.group}"

    for each, week in zip(table.enrollments, (7, 19), strict=True):
        assert counted(each) == list(count_by_loop(people, week, 39, stratum)[:3])
        censored = count_by_loop(people, week, 39, stratum, censor=True)
        assert counted(each, each.until_next_dose) == list(censored[:3])
    assert table.provenance.rows_used == table.enrollments[0].counts.at_risk[..., 0].sum()
    assert not table.provenance.warnings


def test_a_file_that_ends_early_is_named(towns):
    files, _, _ = towns
    assert f"The last date in {files[0]} is in {as_week(24)}" in warnings_of(files)
    assert not warnings_of(files, Settings(enroll=ENROLL, end=as_week(24)))


def test_a_sidecar_in_a_zip_that_ends_too_late(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("city.csv", csv_text(krf_rows(some_people())))
        archive.writestr("city.yaml", f"observationEndDate: {as_week(60)}\n")
    table = read(tmp_path / "a.zip", SETTINGS)
    assert table.enrollments[0].weeks == 54
    assert f"city.csv is in {as_week(39)}. Nobody dies" in table.provenance.warnings[0]


def test_strata_by_id_are_refused_at_once():
    people = pl.DataFrame({"ID": np.arange(30_000), "YearOfBirth": 1940, "V1Date": "2021-20"})
    assert "30,000 values in 30,000 rows" in refusal(people, enroll=ENROLL, by="ID")


DATE_FORMS = ["%Y-%m-%d", "%G-W%V", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d%b%Y:00:00:00", "%Y%m%d"]
NO_DATES = ["", "NA", ".", ".a", "NULL", "9999-12-31", "1900-01-01", "1899-12-30", "0"]


def generated_registry(random, size=200):
    def days(share, first, span):
        drawn = [first + timedelta(int(each)) for each in random.integers(0, span, size)]
        return pl.Series(
            [each if random.random() < share else None for each in drawn], dtype=pl.Date
        )

    first = days(0.7, date(2021, 1, 1), 200)
    return pl.DataFrame(
        {
            "ID": np.arange(size),
            "YearOfBirth": random.integers(1930, 1960, size),
            "DeathDate": days(0.4, date(2021, 8, 1), 500).fill_null(
                days(0.1, date(2021, 4, 1), 99)
            ),
            "V1Date": first,
            "V2Date": first + timedelta(28),
        }
    )


def count_by_polars(people, enrollment):
    """People by band, level and week of death."""
    death, *doses = (pl.col(name).cast(pl.Int32).add(719_162) // 7 for name in people.columns[2:])
    return {
        (f"{band}-{band + 4}", str(level), t): count
        for band, level, t, count in people.filter(
            (death >= enrollment).fill_null(True) & (doses[0] <= death).fill_null(True)
        )
        .group_by(
            band=pl.col("YearOfBirth") // 5 * 5,
            level=pl.sum_horizontal(dose < enrollment for dose in doses),
            t=death - enrollment,
        )
        .len()
        .rows()
    }


def respelled(people, random, folder):
    form, none = random.choice(DATE_FORMS), random.choice(NO_DATES)
    texts = people.with_columns(pl.col(pl.Date).dt.strftime(form).fill_null(pl.lit(str(none))))
    texts = texts.select(random.permutation(texts.columns).tolist())
    path = folder / f"people.{random.choice(['csv', 'csv.gz', 'zip', 'parquet'])}"
    text = texts.write_csv(
        separator=str(random.choice(list(",;\t"))),
        line_terminator=str(random.choice(["\n", "\r\n"])),
    )
    data = (text + random.choice(["", "\n\n", "(200 rows)\n"])).encode(
        random.choice(["utf-8", "utf-16"])
    )
    if path.suffix == ".parquet":
        texts.write_parquet(path)
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("people.csv", data)
    else:
        save(path, gzip.compress(data) if path.suffix == ".gz" else data)
    hints = {"missing": str(none) or None, "date_order": "mdy" if form.startswith("%m") else "dmy"}
    return path, hints


@pytest.mark.parametrize("seed", range(40))
def test_any_spelling_gives_the_counts_of_a_group_by_or_is_refused(tmp_path, seed):
    random = np.random.default_rng(seed)
    people = generated_registry(random)
    path, hints = respelled(people, random, tmp_path)
    try:
        table = read(path, Settings(enroll="2021-24"))
    except KcorError:
        table = read(path, Settings(enroll="2021-24", **hints))
    (found,) = table.enrollments
    at_risk, deaths, exits = counted(found)
    survivors = {
        (band, level, None): count
        for (band, level, t), people_left in at_risk.items()
        if t == found.weeks - 1 and (count := people_left - deaths.get((band, level, t), 0))
    }
    assert deaths | survivors == count_by_polars(people, parse_week("2021-24"))
    assert not exits
