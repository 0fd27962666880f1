"""The shape of the source. The layers themselves are in .importlinter, which CI runs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "kcor_fast"


def test_the_import_contracts_catch_planted_imports(tmp_path):
    pytest.importorskip("importlinter")
    for package in (PACKAGE, ROOT / "kernels" / "kcor_kernels"):
        shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pyc*"))
    (tmp_path / "kcor_fast/analysis/planted.py").write_text(
        "def late():\n    from .. import report\n    import pandas\n"
    )
    (tmp_path / "kcor_fast/engine/planted.py").write_text("import polars\n")
    (tmp_path / "kcor_kernels/planted.py").write_text("import kcor_fast.core.weeks\n")
    lint = "from importlinter.cli import lint_imports_command as lint; lint()"
    done = subprocess.run(
        [sys.executable, "-c", lint, "--no-cache", "--config", ROOT / ".importlinter"],
        cwd=tmp_path,
        env={**os.environ, "COLUMNS": "200"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert set(re.findall(r"([\w.]+) -> ([\w.]+)", done.stdout)) == {
        ("kcor_fast.analysis.planted", "kcor_fast.report"),
        ("kcor_fast.analysis.planted", "pandas"),
        ("kcor_fast.engine.planted", "polars"),
        ("kcor_kernels.planted", "kcor_fast.core.weeks"),
    }


def test_at_most_two_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 2


def test_results_load_the_report_only_when_it_is_called_for():
    script = "import sys, kcor_fast.results.result; print(*sys.modules)"
    assert b"kcor_fast.report" not in subprocess.check_output([sys.executable, "-c", script])


def test_the_analysis_loads_no_reader():
    script = "import sys; from kcor_fast import analyze; print(*sys.modules)"
    assert b"kcor_fast.inputs" not in subprocess.check_output([sys.executable, "-c", script])


def test_only_results_read_their_private_attributes():
    readers = [
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if re.search(r"(?<!self)\._(tables?|record)\b", path.read_text("utf-8"))
    ]
    assert readers == ["results/result.py"]
