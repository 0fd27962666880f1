"""Whole processes, from start to exit, as a user waits for them."""

import os
import shutil
import sys
from functools import partial

import pytest

from bench.measure import KCOR, in_turns, kcor, peak_megabytes, python
from bench.publish import SCALING
from kcor_fast.inputs.formats import CZECH

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")

COLUMNS = [CZECH.infection, CZECH.birth, CZECH.death, *CZECH.doses]
SCAN = f"""
import sys
import polars as pl
scan = pl.scan_csv(sys.argv[1], infer_schema=False).select(pl.col({COLUMNS}).null_count())
scan.collect(engine="streaming")
"""
MANY_STRATA = """
import sys
from kcor_fast import analyze
from kcor_fast.simulation.draw import draw_table
from kcor_fast.simulation.scenarios import parse_scenario
scenario = parse_scenario("registry-null")
analyze(draw_table(scenario, 10_000, 0), scenario.settings()).save(sys.argv[1])
"""


@pytest.fixture
def national_run(national_file, tmp_path):
    flags = ["--preset", "czech", "--enroll", "2021-24", "--no-report", "--out", tmp_path]
    kcor("run", national_file, *flags)
    return ["run", national_file, *flags]


@pytest.fixture
def registry_run(registry_file, tmp_path):
    return ["run", registry_file, "--preset", "czech", "--no-report", "--out", tmp_path]


def test_the_national_table(benchmark, record, national_run):
    imports = "import numba, polars"
    times = in_turns(benchmark, partial(kcor, *national_run), partial(python, imports), rounds=5)
    work = "The national table to intervals, whole process, no report"
    record(work, *times, f"`python -c '{imports}'`")


@linux_only
@pytest.mark.parametrize("with_report", [False, True])
def test_a_national_registry(benchmark, record, registry_run, registry_file, with_report):
    arguments = [each for each in registry_run if not (with_report and each == "--no-report")]
    work = f"12.6 million CSV records to {'the report' if with_report else 'intervals'}"
    memory = peak_megabytes(KCOR, *arguments)
    scan = partial(python, SCAN, registry_file)
    times = in_turns(benchmark, partial(kcor, *arguments), scan, rounds=3)
    record(f"{work}, whole process", *times, "a process that only scans those columns")
    record(f"{work}, peak memory", memory, unit="MB")


def test_the_first_compilation(benchmark, record, tmp_path):
    cache = tmp_path / "cache"
    demo = partial(kcor, "demo", cwd=tmp_path, env={**os.environ, "NUMBA_CACHE_DIR": str(cache)})

    def first_demo():
        shutil.rmtree(cache, ignore_errors=True)
        demo()

    warm, cold = in_turns(benchmark, demo, first_demo, rounds=1)
    record(
        "Compilation, added to the first `kcor demo`",
        cold - warm,
        warm,
        "a warm demo",
        group=SCALING,
    )


@linux_only
def test_memory_with_many_replicates(record, national_run):
    replicates = 100_000
    memory = peak_megabytes(KCOR, *national_run, "--replicates", replicates)
    usual = peak_megabytes(KCOR, *national_run)
    work = f"The national table with {replicates:,} replicates, peak memory"
    record(work, memory, usual, "1,000 replicates", "MB")


@linux_only
def test_memory_with_many_strata(record, tmp_path):
    work = "10,000 strata of two cohorts, 1,000 replicates, saved, peak memory"
    record(work, peak_megabytes(MANY_STRATA, tmp_path), unit="MB")
