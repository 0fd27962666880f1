"""The three commands, from a file to their folders and pages."""

import json
import shlex

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from kcor_fast import KcorError, control, sensitivity
from kcor_fast.cli import app
from kcor_fast.report.page import write_page
from kcor_fast.report.study import document

from .made_up import SETTINGS, during, hazard_summary, registry

FLAGS = ["--quiet-window", "2:14", "--quiet-window", "55:85", "--replicates", "64"]
LABEL = "=<b>[red]$x_$"


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


@pytest.fixture(scope="module")
def summary_file(tmp_path_factory):
    counts = registry(during(range(25, 41), 1.5)).enrollments[0].counts
    level, t = np.indices(counts.deaths.shape[1:]).reshape(2, -1)
    path = tmp_path_factory.mktemp("input") / "outcomes.csv"
    pl.DataFrame(
        {
            "t": t,
            "cohort_id": np.array(["0", "1", LABEL])[level],
            "n_at_risk": counts.at_risk[0].ravel().astype(int),
            "outcome": "death",
            "n_events": counts.deaths[0].ravel().astype(int),
        }
    ).write_csv(path)
    return path


@pytest.mark.parametrize(("command", "main"), [("sensitivity", "ranges"), ("control", "summary")])
def test_a_command_writes_beside_a_run_and_keeps_labels_text(summary_file, tmp_path, command, main):
    others = [tmp_path / name for name in ("run.json", "summary.csv", "curves.csv", "report.html")]
    for path in others:
        path.write_text("kept")
    own = ["--enroll", "2021-24", "--flat", "2021-24"] if command == "control" else []
    output = invoke(command, summary_file, *FLAGS, *own, "--out", tmp_path)
    assert command != "control" or "levels that are dose counts" in " ".join(output.split())
    assert (
        "270 rows read" in output and f"{LABEL} against cohort 0" in output and "left out" in output
    )
    assert {path.read_text() for path in others} == {"kept"}

    record = json.loads((tmp_path / f"{command}.json").read_text("utf-8"))
    assert record["format_version"] == 4 and record["rows"]["read"] == 270
    for name, layout in record["tables"].items():
        assert len(pl.read_csv(tmp_path / f"{name}.csv", infer_schema=False)) == layout["rows"]
    assert f",'{LABEL}," in (tmp_path / f"{command}_{main}.csv").read_text("utf-8")
    page = (tmp_path / f"{command}.html").read_text("utf-8")
    assert "<b>" not in page and "=&lt;b&gt;[red]$x_$ against cohort 0" in page and "<svg" in page


def test_results_of_other_settings_or_counts_stay_off_the_runs_page(summary_file, tmp_path):
    def page_after(*arguments):
        invoke(*arguments, *FLAGS, "--out", tmp_path / "out")
        return (tmp_path / "out" / "report.html").read_text("utf-8")

    path, rows = tmp_path / "in.csv", pl.read_csv(summary_file, infer_schema_length=None)
    rows.write_csv(path)
    assert "Not run" in page_after("run", path)
    page = page_after("control", path, "--skip", 3)
    assert "Not run" in page  # of the sensitivity analysis
    assert "other settings (skip)" in page and "Random split" not in page
    assert "Random split" in page_after("run", path, "--skip", 3, "--comparators")
    rows.with_columns(pl.col("n_at_risk") + 1).write_csv(path)
    page = page_after("run", path, "--skip", 3)
    assert "another input" in page and "Random split" not in page


def test_no_report_writes_no_page(summary_file, tmp_path):
    invoke("control", summary_file, *FLAGS, "--no-report", "--out", tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".json"}


def test_bad_input_leaves_no_folder(summary_file, tmp_path):
    with pytest.raises(KcorError, match="No quiet window"):
        invoke("sensitivity", summary_file, "--out", tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_the_printed_flags_can_be_pasted(summary_file, tmp_path):
    flags = invoke("windows", summary_file).strip().splitlines()[-1].strip()
    assert flags == "--quiet-window 2:23 --quiet-window 42:89"
    output = invoke("windows", summary_file, *shlex.split(flags), "--out", tmp_path)
    assert output.count("\ngiven ") == 2 and (tmp_path / "windows_weeks.csv").exists()


@pytest.mark.parametrize("table", [registry(people=2, width=30), hazard_summary()])
def test_the_sensitivity_page_survives_missing_values(table, tmp_path):
    result = sensitivity(table, SETTINGS.replace(method="v6", replicates=0))
    write_page(tmp_path / "sensitivity.html", document("sensitivity", result))
    page = (tmp_path / "sensitivity.html").read_text("utf-8")
    assert "What KCOR cannot tell" in page and ">nan" not in page


def test_the_control_page_survives_missing_values(tmp_path):
    write_page(
        tmp_path / "control.html", document("control", control(registry(people=2), SETTINGS))
    )
    page = (tmp_path / "control.html").read_text("utf-8")
    assert "inconclusive" in page and ">nan" not in page
