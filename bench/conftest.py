"""Benchmarks report each figure beside a baseline from the same run. They assert no times."""

import json
import os
from pathlib import Path

import pytest

from tests.conftest import reference_dir  # noqa: F401

_rows = []


@pytest.fixture(scope="session")
def national_file(reference_dir):  # noqa: F811
    return reference_dir / "data" / "czech_cohorts_2021_24.csv.gz"


@pytest.fixture
def record():
    """Add a row to the table that scripts/bench publishes."""

    def add(work, ours, baseline, baseline_name, unit="s", target=""):
        _rows.append(
            {
                "work": work,
                "ours": ours,
                "baseline": baseline,
                "baseline_name": baseline_name,
                "unit": unit,
                "target": target,
            }
        )

    return add


def pytest_terminal_summary(terminalreporter):
    from bench.publish import markdown_rows

    for line in markdown_rows(_rows):
        terminalreporter.write_line(line)
    if path := os.environ.get("KCOR_BENCH_ROWS"):
        Path(path).write_text(json.dumps(_rows))
