"""What `kcor aggregate` writes is read back as the same cohorts."""

from dataclasses import replace

import numpy as np
import openpyxl
import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.cohorts.bands import regroup
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file
from kcor_fast.simulation.synthetic import synthetic_registry

from .helpers import ENROLL, Person, assert_same, krf_rows, refusal, save, some_people

SETTINGS = Settings(enroll=ENROLL, by="Town")
SUFFIXES = ["csv", "parquet", "xlsx"]


@pytest.fixture
def records(tmp_path):
    return save(tmp_path / "people.csv", krf_rows(some_people(exits=True)))


def there_and_back(source, out, layout, settings):
    written = aggregate_to_file(source, out, layout, settings)
    assert_same(written, regroup(read(source, settings), settings))
    return written, regroup(read(out, settings), settings)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("layout", ["counts", "outcomes"])
def test_counts_come_back(records, tmp_path, layout, suffix):
    written, back = there_and_back(records, tmp_path / f"out.{suffix}", layout, SETTINGS)
    assert written.enrollments[0].counts.exits.any()
    assert_same(back, written)
    assert not back.provenance.warnings


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_hazards_come_back(records, tmp_path, suffix):
    written, back = there_and_back(records, tmp_path / f"out.{suffix}", "hazards", SETTINGS)
    for counted, each in zip(written.enrollments, back.enrollments, strict=True):
        assert (each.week, each.strata, each.levels) == (
            counted.week,
            counted.strata,
            counted.levels,
        )
        at_risk, deaths = counted.counts.at_risk, counted.counts.deaths
        lives = at_risk > deaths
        assert (np.isnan(each.hazards) == ~lives).all()
        expected = np.log(at_risk[lives] / (at_risk - deaths)[lives])
        np.testing.assert_allclose(each.hazards[lives], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        {"band": 20},
        {"band": 1},
        {"band": 7},
        {"band": 50},
        {"birth_years": "1933:1955"},
        {"by": []},
    ],
)
def test_any_bands_come_back(records, tmp_path, changes):
    written, back = there_and_back(
        records, tmp_path / "o.csv", "counts", SETTINGS.replace(**changes)
    )
    assert_same(back, written)


def test_bands_with_gaps_keep_their_width(tmp_path):
    rows = krf_rows([Person(year, death=30) for year in (1921, 1941, 1961)])
    source = save(tmp_path / "people.csv", rows)
    written, back = there_and_back(source, tmp_path / "out.csv", "counts", SETTINGS)
    assert_same(back, written)


@pytest.mark.parametrize("layout", ["counts", "outcomes"])
def test_the_control_outcome_comes_back(tmp_path, layout):
    settings = Settings(preset="czech", enroll="2021-24", outcome="non-covid")
    out = tmp_path / "out.csv"
    written, back = there_and_back(synthetic_registry(5000), out, layout, settings)
    assert_same(back, written)
    with pytest.raises(KcorError, match="non-covid"):
        read(out, settings.replace(outcome="all-cause"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_strata_without_births_and_spread_counts_come_back(tmp_path, suffix):
    text = "age,t,cohort_id,n_at_risk,outcome,n_events\nold,0,a,900,x,17\nold,3,a,883,x,5\n"
    settings = Settings(enroll="2021-24", by="age")
    source = save(tmp_path / "summary.csv", text)
    written, back = there_and_back(source, tmp_path / f"out.{suffix}", "counts", settings)
    assert_same(back, written, rtol=1e-14)
    np.testing.assert_allclose(back.enrollments[0].counts.interval_lengths, 3)
    assert back.provenance.outcome == "x"


def test_months_stay_marked_and_are_not_spread_twice(tmp_path):
    text = "t,cohort_id,n_at_risk,outcome,n_events\n0,a,900,death,17\n1,a,883,death,5\n"
    monthly, out = Settings(time_unit="month"), tmp_path / "out.csv"
    written = aggregate_to_file(save(tmp_path / "summary.csv", text), out, "outcomes", monthly)
    assert_same(back := read(out), written)
    np.testing.assert_allclose(back.enrollments[0].counts.interval_lengths, 365.25 / 84, rtol=1e-6)
    assert "in weeks already" in refusal(out, time_unit="month")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("layout", ["counts", "outcomes", "hazards"])
@pytest.mark.parametrize("levels", [("0", "2/CO01", "=x", "None", "smoker"), ("01", "1", "2")])
def test_any_levels_and_one_band_come_back(tmp_path, levels, layout, suffix):
    rows = [("YearOfBirth", "t", "cohort_id", "n_at_risk", "outcome", "n_events")]
    rows += [("1940-1959", t, x, 50 - t, "death", 1) for x in levels for t in range(2)]
    out = tmp_path / f"out.{suffix}"
    aggregate_to_file(save(tmp_path / "s.csv", rows), out, layout, Settings(enroll="2021-24"))
    (back,) = read(out).enrollments
    assert (set(back.levels), [x.label for x in back.strata]) == (set(levels), ["1940-1959"])


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_labels_stay_text_in_spreadsheets(tmp_path, suffix):
    labels = ["=1+1", "{=A1}", "@x", "007"]
    people = [replace(x, group=labels[i % 4]) for i, x in enumerate(some_people())]
    out = tmp_path / f"out.{suffix}"
    written, back = there_and_back(
        save(tmp_path / "p.csv", krf_rows(people)), out, "counts", SETTINGS
    )
    assert_same(back, written)
    if suffix == "csv":
        assert set(pl.read_csv(out, infer_schema=False)["Town"]) == {"'=1+1", "{=A1}", "'@x", "007"}
    else:
        cells = openpyxl.load_workbook(out)["2021_02"]["C"][1:]
        assert {(cell.value, cell.data_type) for cell in cells} == {(x, "s") for x in labels}


def test_the_workbook_has_the_references_sheets(records, tmp_path):
    table = aggregate_to_file(records, tmp_path / "out.xlsx", "counts", Settings(enroll=ENROLL))
    sheets = pl.read_excel(tmp_path / "out.xlsx", sheet_id=0)
    assert list(sheets) == ["2021_02", "2021_02_summary", "2021_14", "2021_14_summary"]
    assert sheets["2021_02"].columns[:5] == ["ISOweekDied", "YearOfBirth", "Sex", "DCCI", "Dose"]
    enrolled = table.enrollments[0].counts.at_risk[..., 0].sum(axis=0)
    assert sheets["2021_02_summary"]["Alive"].to_list() == enrolled.tolist()


def test_the_command_accounts_for_rows_and_later_doses(kcor, tmp_path):
    people = [Person(1940, (8, None, None)), Person(1940, death=9), Person(None)]
    source = save(tmp_path / "people.csv", krf_rows(people))
    done = kcor("aggregate", source, "--enroll", "2021-02", "--out", tmp_path / "out.csv")
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert lines[0] == "3 rows read (KRF); 2 used; 1 left out: unknown birth year"
    assert "2021-02 0 2 1 50.0%" in lines


def test_a_failure_leaves_earlier_files_as_they_were(kcor, records, tmp_path):
    out = save(tmp_path / "out.csv", "earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments, cause in [
        (["--out", out], "--enroll"),
        (["--out", records, "--enroll", "2021-02"], "would replace the input"),
        (["--out", tmp_path / "out.txt"], "must end in"),
    ]:
        done = kcor("aggregate", records, *arguments)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert cause in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t,cohort_id,outcome,hazard\n0,a,x,0.1\n", "no counts"),
        ("Dead,t,cohort_id,n_at_risk,outcome,n_events\na,0,a,9,x,1\n", "cannot be a stratifier"),
    ],
)
def test_what_a_layout_cannot_hold_is_refused(tmp_path, text, expected):
    source = save(tmp_path / "summary.csv", text)
    with pytest.raises(KcorError, match=expected):
        aggregate_to_file(source, tmp_path / "out.csv", "counts", Settings(enroll="2021-24"))
