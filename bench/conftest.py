"""Benchmarks report each figure beside a baseline from the same run. They assert no times."""

import json
import os
from pathlib import Path

import pytest

from bench.publish import markdown_rows
from kcor_fast.simulation.synthetic import write_registry
from tests.conftest import reference_dir  # noqa: F401

PEOPLE = 12_112_000  # with their reinfections, as many rows as the Czech file has

_rows = []


@pytest.fixture(scope="session")
def national_file(reference_dir):  # noqa: F811
    return reference_dir / "data" / "czech_cohorts_2021_24.csv.gz"


@pytest.fixture(scope="session")
def registry_file(tmp_path_factory):
    """Kept for the next run if KCOR_BENCH_DIR names a folder."""
    folder = Path(os.environ.get("KCOR_BENCH_DIR") or tmp_path_factory.mktemp("registry"))
    path = folder / f"registry-{PEOPLE}.csv"
    if not path.exists():
        write_registry(path, PEOPLE)
    return path


@pytest.fixture
def record():
    """Add a row to the table that scripts/bench publishes."""

    def add(work, ours, baseline, baseline_name, unit="s"):
        _rows.append(
            {
                "work": work,
                "ours": ours,
                "baseline": baseline,
                "baseline_name": baseline_name,
                "unit": unit,
            }
        )

    return add


def pytest_terminal_summary(terminalreporter):
    for line in markdown_rows(_rows):
        terminalreporter.write_line(line)
    if path := os.environ.get("KCOR_BENCH_ROWS"):
        Path(path).write_text(json.dumps(_rows))
