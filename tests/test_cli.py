import json
import os
import signal
import subprocess
import sys
import time

import polars as pl
import pytest

import kcor_fast
from kcor_fast.core.weeks import format_week, parse_week
from tests.cohorts import WINDOWS, registry

FLAGS = ["--enroll", "2021-24", "--no-report", *(f"--quiet-window={each}" for each in WINDOWS)]
CONTRACT = {
    "curves": "enrollment stratum numerator denominator week t kcor lower upper ratio ratio_lower",
    "summary": "week kcor lower upper verdict reasons theta_numerator status_denominator",
    "fits": "enrollment stratum cohort k theta theta_raw status reason iterations quiet_deaths",
    "hazards": "cohort week t at_risk deaths hazard cumulative neutralized neutralized_hazard",
    "diagnostics": "enrollment stratum cohort pair check value threshold passed",
}


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    weekly = registry().enrollments[0].counts
    rows = [
        (
            format_week(parse_week("2021-24") + t),
            1930 + 10 * s,
            dose,
            int(weekly.at_risk[s, dose, t] // scale),
            int(weekly.deaths[s, dose, t] // scale),
        )
        for s, dose, scale in ((0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 10**5))
        for t in range(150)
    ]
    path = tmp_path_factory.mktemp("input") / "counts.csv"
    pl.DataFrame(
        rows, ["ISOweekDied", "YearOfBirth", "Dose", "Alive", "Dead"], orient="row"
    ).write_csv(path)
    return path


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def earlier(kcor, counts, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    (out / "report.html").write_text("an earlier page")
    return out, kcor("run", counts, *FLAGS, "--out", out, "--jobs", 1, "-v"), snapshot(out)


def test_run_writes_the_tables_and_marks_what_is_uncorrected(earlier):
    out, done, _ = earlier
    assert done.returncode == 0, done.stderr
    for name, columns in CONTRACT.items():
        assert set(pl.read_csv(out / f"{name}.csv", infer_schema=False).columns) >= set(
            columns.split()
        )
    run = json.loads((out / "run.json").read_text())
    assert (run["format_version"], run["seed"], run["rows"]["read"]) == (4, 0, 600)
    tiny = [line for line in done.stdout.splitlines() if line.startswith("1940-1949")]
    assert any(line.endswith("not identified: frailty not fitted") for line in tiny)
    assert "earlier run, and not part of this one: report.html" in " ".join(done.stderr.split())


def test_the_files_do_not_depend_on_jobs(kcor, counts, earlier, tmp_path):
    (tmp_path / "report.html").write_text("an earlier page")
    kcor("run", counts, *FLAGS, "--out", tmp_path, "--jobs", 3)
    assert snapshot(tmp_path) == earlier[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--wave", "10:20"], "lies in the wave"),
        (["--pair", "5:0"], "level 5"),
        (["--set", "gama=0.1"], "Did you mean 'gamma'"),
        (["--skip", "two"], "whole number"),
        (["missing.csv"], "missing.csv"),
    ],
)
def test_bad_input_gives_status_2_and_leaves_results_alone(kcor, counts, earlier, flags, message):
    out, _, before = earlier
    done = kcor("run", counts, *FLAGS, "--out", out, *flags)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr
    assert snapshot(out) == before


def test_a_result_never_replaces_an_input(kcor, counts, tmp_path):
    (tmp_path / "summary.csv").write_bytes(counts.read_bytes())
    done = kcor("run", tmp_path / "summary.csv", *FLAGS, "--out", tmp_path)
    assert (done.returncode, "would replace the input" in done.stderr) == (2, True)
    assert snapshot(tmp_path) == {"summary.csv": counts.read_bytes()}


def test_ctrl_c_leaves_results_alone(counts, earlier):
    out, _, before = earlier
    command = [sys.executable, "-m", "kcor_fast", "run", counts, *FLAGS, "--out", out]
    with subprocess.Popen(
        [*command, "--replicates", "1000000"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert (process.returncode, b"Traceback" in errors) == (130, False)
    assert snapshot(out) == before


def test_a_closed_pipe_or_a_plain_terminal_loses_no_results(kcor, counts, tmp_path):
    command = [sys.executable, "-m", "kcor_fast", "run", counts, *FLAGS, "--out", tmp_path / "a"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    ascii_only = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = kcor("run", counts, *FLAGS, "--out", tmp_path / "b", env=ascii_only)
    assert (process.returncode, done.returncode) == (0, 0)
    assert snapshot(tmp_path / "a") == snapshot(tmp_path / "b")


def test_the_demo_finds_its_truth(kcor, tmp_path):
    done = kcor("demo", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary, truth = (pl.read_csv(tmp_path / f"{name}.csv") for name in ("summary", "truth"))
    pooled = summary.filter(stratum="pooled").join(truth, on=["numerator", "t"])
    assert list(
        pooled.select(pl.col("truth").is_between("wide_lower", "wide_upper")).to_series()
    ) == [
        True,
        True,
    ]
    shown = pooled.select("truth", "kcor", "wide_lower", "robust_lower").to_numpy().ravel()
    assert all(f"{value:.2f}" in done.stdout for value in shown)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["run", "--help"]])
def test_help_loads_no_heavy_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "kcor_fast", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "polars", "matplotlib", "numpy"}


def test_every_public_name_loads():
    assert all(getattr(kcor_fast, name) for name in kcor_fast.__all__)
