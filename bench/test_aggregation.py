"""From 12.6 million synthetic records to the cohorts of seven enrollments."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl
import pytest
from isal import igzip

from bench.measure import KCOR, in_turns, kcor, peak_megabytes, python, timed
from bench.peer import SAVE, SETTINGS, assert_same_counts
from bench.publish import SCALING
from kcor_fast.inputs.formats import CZECH

WORK = "12.6 million records to the cohorts of seven enrollments"

LEVELS = ", ".join(
    "CASE "
    + " ".join(f"WHEN {CZECH.doses[k]} < '{week}' THEN {k + 1}" for k in reversed(range(7)))
    + f" ELSE 0 END AS level{number}"
    for number, week in enumerate(SETTINGS.enroll)
)
QUERY = f"""
import sys
import duckdb
path, out = sys.argv[1:]
table = f"read_csv('{{path}}', all_varchar = true)" if path.endswith("csv") else f"'{{path}}'"
query = f'''
    SELECT left(birth, 4)::INT // 10 * 10 AS band, * EXCLUDE (birth) FROM (
        SELECT {CZECH.birth} AS birth, {CZECH.death} AS death, {LEVELS}, count(*) AS people
        FROM {{table}}
        WHERE coalesce({CZECH.infection}::INT, 0) < 2 AND birth BETWEEN '1920' AND '2010'
            AND coalesce({CZECH.doses[0]} <= death, true)
        GROUP BY ALL
    )
'''
{SAVE}
"""
INFLATE = """
import sys
from isal import igzip
buffer = bytearray(8 << 20)
with igzip.open(sys.argv[1]) as file:
    while file.readinto(buffer):
        pass
"""
# Prints the CPU seconds of the second call, and those of its busiest thread.
BY_THREAD = """
import sys, threading, time
import psutil
import kcor_fast as kcor
settings = kcor.Settings(preset="czech", jobs=int(sys.argv[2]))
{prepare}
work()
ended, run = [], threading.Thread.run
threading.Thread.run = lambda thread: (run(thread), ended.append(time.thread_time()))
clocks = lambda: {{x.id: x.user_time + x.system_time for x in psutil.Process().threads()}}
before, start = clocks(), time.process_time()
work()
living = [seconds - before.get(thread, 0) for thread, seconds in clocks().items()]
print(time.process_time() - start, max(living + ended))
"""
READ = "work = lambda: kcor.read(sys.argv[1], settings)"
ANALYZE = """
import numpy as np, polars as pl
random, rows = np.random.default_rng(0), 4_000_000
def weeks(first, count, share):
    days = pl.Series(first + random.integers(0, count, rows)).cast(pl.Date)
    return days.set(pl.Series(random.random(rows) > share), None)
people = pl.DataFrame({
    "DeathDate": weeks(18_800, 1100, 0.3), "V1Date": weeks(18_630, 100, 0.5),
    "YearOfBirth": 1940, "Town": random.integers(0, 500, rows),
})
settings = kcor.Settings(enroll="2021-24", by="Town", quiet_windows="20:80", jobs=settings.jobs)
table = kcor.read(people, settings)
work = lambda: kcor.analyze(table, settings)
"""
# The profiler's samples within `measured` are those after the start-up.
UNDER_PROFILER = """
import sys, time
import kcor_fast as kcor
work = lambda: kcor.read(sys.argv[1], kcor.Settings(preset="czech", jobs=1))
def measured():
    start = time.process_time()
    work(), work()
    print("CPU", time.process_time() - start)
work()
measured()
"""


@pytest.fixture(scope="module")
def saved_as(registry_file):
    """The registry in another form, which is kept beside it."""

    def convert(suffix):
        path = registry_file.with_suffix(suffix)
        scratch = path.with_suffix(".part")
        if not path.exists():
            if suffix == ".parquet":
                pl.scan_csv(registry_file, infer_schema_length=100_000).sink_parquet(scratch)
            elif suffix == ".no-id.parquet":
                pl.scan_parquet(convert(".parquet")).drop(pl.first()).sink_parquet(scratch)
            else:
                with registry_file.open("rb") as plain, igzip.open(scratch, "wb") as packed:
                    shutil.copyfileobj(plain, packed, 1 << 24)
            scratch.rename(path)
        return path

    return convert


def aggregate(out, *paths):
    return ["aggregate", *paths, "--preset", "czech", "--out", out]


@contextmanager
def ten_of(path):
    """Ten links to the one file stand in for 14 GB, which few machines keep in their disk cache."""
    folder = path.with_suffix(".links")
    # Each lies in a partition of its own, or else it would be passed over as a copy.
    links = [folder / f"part={number}" / path.name for number in range(10)]
    try:
        for link in links:
            link.parent.mkdir(parents=True)
            link.hardlink_to(path)
        yield links
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.parametrize(
    ("form", "rounds"), [pytest.param("CSV", 3, marks=pytest.mark.quick), ("Parquet", 7)]
)
def test_against_duckdb(benchmark, record, saved_as, tmp_path, form, rounds):
    path = saved_as(f".{form.lower()}")
    ours, theirs = tmp_path / "ours.parquet", tmp_path / "theirs.parquet"
    runs = partial(kcor, *aggregate(ours, path)), partial(python, QUERY, path, theirs)
    times = in_turns(benchmark, *runs, rounds=rounds)
    assert_same_counts(ours, theirs)
    record(f"{WORK}, from {form}, whole process", *times, "DuckDB")


def test_ten_files_against_duckdb(benchmark, record, saved_as, tmp_path):
    ours, theirs = tmp_path / "ours.parquet", tmp_path / "theirs.parquet"
    with ten_of(saved_as(".no-id.parquet")) as links:
        peer = partial(python, QUERY, links[0].parents[1] / "*" / links[0].name, theirs)
        times = in_turns(benchmark, partial(kcor, *aggregate(ours, *links)), peer, rounds=3)
    assert_same_counts(ours, theirs)
    record("126 million records in ten Parquet files without IDs, whole process", *times, "DuckDB")


def test_gzip_against_plain_text(benchmark, record, saved_as, tmp_path):
    packed, plain = tmp_path / "packed.csv", tmp_path / "plain.csv"
    runs = aggregate(packed, saved_as(".csv.gz")), aggregate(plain, saved_as(".csv"))

    def plain_and_inflating():
        kcor(*runs[1])
        python(INFLATE, saved_as(".csv.gz"))

    ours, both = in_turns(benchmark, partial(kcor, *runs[0]), plain_and_inflating, rounds=3)
    assert packed.read_bytes() == plain.read_bytes()
    record(
        f"{WORK}, from gzip, whole process",
        ours,
        both,
        "plain CSV plus inflating alone",
        group=SCALING,
    )


@pytest.mark.parametrize("form", ["CSV", "Parquet", "analyze"])
def test_the_work_is_spread_over_eight_threads(record, saved_as, form):
    """CPU times show how the work would scale, on a machine with fewer cores too."""
    code = BY_THREAD.format(prepare=ANALYZE if form == "analyze" else READ)
    path = "" if form == "analyze" else saved_as(f".{form.lower()}")

    def seconds(jobs):
        threads = {"POLARS_MAX_THREADS": str(jobs), "OPENBLAS_NUM_THREADS": "1"}
        return map(float, python(code, path, jobs, env=os.environ | threads).split())

    (total, busiest), (with_two, _) = seconds(8), seconds(2)
    work = (
        "`analyze` of 500 strata" if form == "analyze" else f"Reading 12.6 million {form} records"
    )
    share = 100 * busiest / total
    record(f"{work}, the busiest thread's CPU time with 8 workers", share, unit="%", group=SCALING)
    record(f"{work}, CPU time with 8 workers", total, with_two, "2 workers", group=SCALING)


@pytest.mark.skipif(not shutil.which("py-spy"), reason="needs the profiler py-spy")
@pytest.mark.parametrize("form", ["CSV", "Parquet"])
def test_the_interpreters_lock(record, saved_as, tmp_path, form):
    rate, samples = 200, tmp_path / "samples.txt"
    command = ["py-spy", "record", "--gil", "--format=raw", f"--rate={rate}", "-o", samples, "--"]
    command += [sys.executable, "-c", UNDER_PROFILER, saved_as(f".{form.lower()}")]
    printed = subprocess.run(command, capture_output=True, text=True).stdout
    if "CPU" not in printed:
        pytest.skip("the profiler may not watch a process here")
    held = sum(int(x.split()[-1]) for x in samples.read_text().splitlines() if "measured" in x)
    share = 100 * held / rate / float(printed.split("CPU")[1].split()[0])
    work = f"Reading 12.6 million {form} records, the CPU time under the interpreter's lock"
    record(work, share, unit="%", group=SCALING)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("form", ["CSV", "Parquet"])
def test_memory_and_ten_times_the_rows(record, saved_as, tmp_path, form):
    path = saved_as(f".{form.lower()}")
    once, tenfold = tmp_path / "once.parquet", tmp_path / "tenfold.parquet"
    with ten_of(path) as links:
        runs = aggregate(once, path), aggregate(tenfold, *links)
        turns = [[timed(peak_megabytes, KCOR, *each) for each in runs] for _ in range(2)]
    assert pl.read_parquet(tenfold)["Dead"].equals(10 * pl.read_parquet(once)["Dead"])
    (seconds, memory), (more_seconds, more_memory) = np.median(turns, axis=0)
    work, baseline = f"126 million records in ten {form} files", "12.6 million records"
    record(f"{work}, whole process", more_seconds, seconds, baseline, group=SCALING)
    record(f"{work}, peak memory", more_memory, memory, baseline, "MB")
