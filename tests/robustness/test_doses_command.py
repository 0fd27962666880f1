"""`kcor doses`, from files of every kind to its folder, its page and the run's report."""

import gzip
import json
import re

import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import KcorError, Settings, doses
from kcor_fast.results.result import load_beside, tables_of
from tests.inputs.helpers import as_day, csv_text, krf_rows, save, some_people

from .test_commands import LABEL, invoke

TEXT = csv_text(krf_rows(some_people(2000, exits=True), as_day)).replace("Brno", LABEL)
COHORTS = ["--enroll", "2021-02", "--by", "Town"]
METHOD = ["--quiet-window", "2:25", "--replicates", "0"]
SETTINGS = Settings(enroll="2021-02", by="Town")
WRITERS = {
    "csv.gz": lambda frame, path: path.write_bytes(gzip.compress(TEXT.encode())),
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "xlsx": pl.DataFrame.write_excel,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    return save(tmp_path_factory.mktemp("input") / "people.csv", TEXT)


def assert_same_tables(result, expected):
    assert list(tables_of(result)) == ["since", "spans", "crossover"]
    for name, table in tables_of(expected).items():
        assert_frame_equal(tables_of(result)[name], table, check_exact=True)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_file_format_gives_the_same_tables(records, tmp_path, kind):
    WRITERS[kind](pl.read_csv(records, try_parse_dates=True), path := tmp_path / f"people.{kind}")
    assert_same_tables(doses(path, SETTINGS), doses(records, SETTINGS))


def test_the_command_writes_what_python_saves_and_both_load_again(records, tmp_path):
    result, out = doses(records, SETTINGS), tmp_path / "command"
    result.save(tmp_path / "python")
    named = ["--level-name", f"1={LABEL}"]
    output = invoke("doses", records, *COHORTS, *named, "--figures", "svg", "--out", out)
    for folder in (out, tmp_path / "python"):
        assert_same_tables(load_beside(folder, "doses"), result)
    since = (out / "doses_since.csv").read_text("utf-8")
    assert since.startswith("dose,stratum,weeks_since,at_risk,deaths,expected,ratio,lower,upper\n")
    assert json.loads((out / "doses.json").read_text("utf-8"))["rows"]["read"] == 2000

    span = result.spans.filter(dose=2, stratum="all", first_week=3).row(0, named=True)
    ratio = f"{span['ratio']:.2f} [{span['lower']:.2f}, {span['upper']:.2f}]"
    share = result.crossover.filter(stratum="all", cohort="1", t=4)["share"].item()
    assert re.search(rf"(?m)^3 to 4 .*\]  {re.escape(ratio)}", output)
    assert re.search(rf"(?m)^{re.escape(LABEL)} +\d+ +{int(1000 * share) / 10}%", output)
    assert len(output.splitlines()) <= 40 and max(map(len, output.splitlines()[:-2])) <= 100
    page = (out / "doses.html").read_text("utf-8")
    assert ratio in page and "<b>" not in page and f"/{LABEL}".replace("<b>", "&lt;b&gt;") in page
    assert "dose 3: " in (out / "doses_since.svg").read_text("utf-8")

    invoke("doses", records, *COHORTS, "--no-report", "--out", out)
    assert {path.suffix for path in out.iterdir()} == {".csv", ".json"}


@pytest.mark.parametrize("order", [("run", "doses"), ("doses", "run")])
def test_the_runs_page_shows_the_figures_in_any_order(records, tmp_path, order):
    for command in order:
        method = [*METHOD, "--skip", 4] if command == "run" else []
        invoke(command, records, *COHORTS, *method, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        "since each dose, dose 2: " in page
        and "Crossover to a later dose, enrollment 2021-02" in page
    )
    assert "flat from week 4" in page


def test_a_run_on_the_counts_of_the_records_shows_them_too(records, tmp_path):
    invoke("aggregate", records, *COHORTS, "--out", tmp_path / "counts.csv")
    invoke("doses", records, *COHORTS, "--out", tmp_path)
    invoke("run", tmp_path / "counts.csv", *COHORTS, *METHOD, "--out", tmp_path)
    assert "since each dose" in (tmp_path / "report.html").read_text("utf-8")


def test_doses_of_other_strata_or_people_stay_off_the_runs_page(records, tmp_path):
    def page_after(*arguments):
        invoke(*arguments, *COHORTS, "--out", tmp_path)
        return (tmp_path / "report.html").read_text("utf-8")

    assert "<h2>Doses" not in page_after("run", records, *METHOD)
    page = page_after("doses", records, "--band", 20)
    assert "other settings (band)" in page and "since each dose" not in page
    page = page_after("doses", save(tmp_path / "fewer.csv", "".join(TEXT.splitlines(True)[:900])))
    assert "another input" in page and "since each dose" not in page


def test_counts_are_refused_and_nothing_is_written(records, tmp_path):
    invoke("aggregate", records, *COHORTS, "--out", tmp_path / "counts.csv")
    with pytest.raises(KcorError, match=r"counts\.csv holds weekly values.*no dates of doses"):
        invoke("doses", tmp_path / "counts.csv", "--preset", "czech", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("enroll", ["2021-02", "entry"])
def test_three_people_without_strata_or_deaths_since_a_dose_give_a_page(tmp_path, enroll):
    rows = "entered,died,first\n2020-50,2021-05,\n2020-51,,2021-01\n2020-52,,2021-09\n"
    roles = [f"--column={each}" for each in ("entry=entered", "death=died", "dose1=first")]
    flags = ["--enroll", enroll, *roles, "--figures", "svg", "--out", tmp_path]
    output = invoke("doses", save(tmp_path / "three.csv", rows), *flags)
    assert re.search(r"(?m)^3 to 4 +–$", output)
    assert pl.read_csv(tmp_path / "doses_since.csv")["stratum"].unique().to_list() == ["all"]
    assert "dose 1: 0 deaths" in (tmp_path / "doses.html").read_text("utf-8")
