import json
import os
import signal
import subprocess
import sys
import time

import pytest

from kcor_fast import KcorError, Result
from tests.report.shapes import result_of


def test_report_redraws_a_folder_and_leaves_its_tables(kcor, saved, tmp_path):
    result_of("tiny").save(tmp_path)
    tables = {path: path.stat().st_mtime_ns for path in tmp_path.glob("[!.]*")}
    done = kcor("report", tmp_path, "--xlsx", "--figures", "svg")
    assert (done.returncode, done.stderr) == (0, "")
    added = {path.name for path in tmp_path.glob("[!.]*") if path not in tables}
    assert added == {"report.html", "results.xlsx", "figures"}
    assert all(name in done.stdout for name in added)
    assert (tmp_path / "report.html").read_bytes() == (saved("tiny") / "report.html").read_bytes()
    assert tables == {path: path.stat().st_mtime_ns for path in tables}


def test_report_explains_a_folder_without_a_result(kcor, tmp_path):
    done = kcor("report", tmp_path / "absent")
    assert done.returncode == 2 and "Name a result folder" in done.stderr
    assert not (tmp_path / "absent").exists()


def test_another_commands_folder_is_not_taken_for_a_run(tmp_path):
    result_of("tiny").save(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text("utf-8"))
    del record["tables"]["curves"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(KcorError, match="does not hold the result of a run"):
        Result.load(tmp_path)


def test_an_unknown_figure_format_writes_nothing(tmp_path):
    with pytest.raises(KcorError, match="Choose from: png, svg, pdf"):
        result_of("tiny").save(tmp_path / "out", figures="bitmap")
    assert not (tmp_path / "out").exists()


_LOAD = "from kcor_fast import Result; result = Result.load(sys.argv[1]); "


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (_LOAD + "result.save(sys.argv[2])", {"matplotlib", "xlsxwriter", "numba"}),
        (_LOAD + "result.save(sys.argv[2], report=True, figures='svg')", {"numba", "matplotlib"}),
        (
            "import kcor_fast.report.draw, kcor_fast.report.draw.canvas",
            {"polars", "numba"},
        ),
    ],
    ids=["tables", "page", "worker"],
)
def test_only_what_is_needed_gets_imported(code, unwanted, saved, tmp_path):
    script = f"import sys; {code}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, saved("tiny"), tmp_path])
    assert "kcor_fast" in modules.decode().split()
    assert not unwanted & set(modules.decode().split())


@pytest.mark.skipif(os.name != "posix", reason="it signals a process group, as a terminal does")
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_while_drawing_leaves_the_folder_as_it_was(jobs, tmp_path):
    result_of("seven enrollments").save(tmp_path)
    before = set(tmp_path.iterdir())
    command = [sys.executable, "-m", "kcor_fast", "report", tmp_path, "--figures", "png"]
    with subprocess.Popen(
        [*command, "--jobs", str(jobs)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        while process.poll() is None and len(list(tmp_path.rglob("*.png"))) < 3:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130 and "Traceback" not in errors
    assert set(tmp_path.iterdir()) == before
