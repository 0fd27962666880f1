"""Benchmarks report each figure beside a baseline from the same run. They assert no times."""

import os
from pathlib import Path

import pytest

from bench import measure
from bench.publish import GROUPS, MEMORY, PEERS, Row, publish
from kcor_fast.simulation.synthetic import write_registry
from tests.conftest import reference_dir  # noqa: F401

PEOPLE = 12_112_000  # with their reinfections, as many rows as the Czech file has

_rows = []


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Only the main rows, and only print.")


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: a main row, which needs no outside data")
    if config.option.quick:
        config.option.markexpr, measure.MOST_ROUNDS = "quick", 3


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

    def add(work, ours, baseline=None, baseline_name="", unit="s", group=PEERS):
        group = MEMORY if unit == "MB" else group
        _rows.append(Row(work, ours, baseline, baseline_name, unit, group))

    return add


def pytest_terminal_summary(terminalreporter, config):
    for group in GROUPS:
        if lines := [row.markdown() for row in _rows if row.group == group]:
            terminalreporter.section(group)
            terminalreporter.line("| Work | kcor-fast | Baseline | Its figure | Ratio |")
            terminalreporter.line("\n".join(lines))
    if _rows and os.environ.get("KCOR_BENCH_PUBLISH") and not config.option.quick:
        terminalreporter.line(publish(_rows))
