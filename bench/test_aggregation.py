"""From 12.6 million synthetic records to the cohorts of seven enrollments."""

import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from isal import igzip

from bench.measure import KCOR, in_turns, kcor, peak_megabytes, python, timed
from bench.peer import SAVE, SETTINGS, assert_same_counts
from kcor_fast.core.weeks import format_week, parse_week
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.formats import CZECH

COLUMNS = [CZECH.infection, CZECH.birth, CZECH.death, *CZECH.doses]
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
SCAN = f"""
import sys
import polars as pl
scan = pl.scan_csv(sys.argv[1:], infer_schema=False).select(pl.col({COLUMNS}).null_count())
scan.collect(engine="streaming")
"""
INFLATE = """
import sys
from isal import igzip
buffer = bytearray(8 << 20)
with igzip.open(sys.argv[1]) as file:
    while file.readinto(buffer):
        pass
"""
READ = """
import sys
import kcor_fast as kcor
kcor.read(sys.argv[1], kcor.Settings(preset="czech"))
"""


def scan_only(path):
    scan = pl.scan_csv(path, infer_schema=False).select(pl.col(COLUMNS).null_count())
    return scan.collect(engine="streaming")


def aggregate_with_pandas(path):
    """For each enrollment, the people by birth band, level and week of death."""
    rows = pd.read_csv(path, usecols=COLUMNS, dtype="category")

    def weeks(name):
        known = [*map(parse_week, rows[name].cat.categories), np.inf]
        return np.array(known, np.float32)[rows[name].cat.codes]

    death, doses = weeks(CZECH.death), [weeks(name) for name in CZECH.doses]
    bands = [f"{year}-{year + 4}" for year in range(1920, 2010, 5)]
    kept = rows[CZECH.birth].isin(bands) & ~rows[CZECH.infection].isin(["2", "3"])
    kept &= ~((doses[0] > death) & np.isfinite(doses[0]))
    counts = []
    for enrollment in map(parse_week, SETTINGS.enroll):
        level = sum((dose < enrollment).astype(np.int8) for dose in doses)
        people = pd.DataFrame({"band": rows[CZECH.birth], "level": level, "death": death})
        members = people[kept & (death >= enrollment)]
        counts.append(members.groupby(["band", "level", "death"], observed=True).size())
    return counts


@pytest.fixture(scope="module")
def saved_as(registry_file):
    """The registry in another form, which is kept beside it."""

    def convert(suffix):
        path = registry_file.with_suffix(suffix)
        scratch = path.with_suffix(".part")
        if not path.exists():
            if suffix == ".parquet":
                pl.scan_csv(registry_file, infer_schema_length=100_000).sink_parquet(scratch)
            else:
                with registry_file.open("rb") as plain, igzip.open(scratch, "wb") as packed:
                    shutil.copyfileobj(plain, packed, 1 << 24)
            scratch.rename(path)
        return path

    return convert


def aggregate(out, *paths):
    return ["aggregate", *paths, "--preset", "czech", "--out", out]


def test_against_a_bare_scan(benchmark, record, registry_file):
    ours, scan = partial(read, registry_file, SETTINGS), partial(scan_only, registry_file)
    assert ours().provenance.rows_read == pytest.approx(12.6e6, rel=0.01)
    record(WORK, *in_turns(benchmark, ours, scan), "bare polars scan")


@pytest.mark.parametrize(("form", "rounds"), [("CSV", 5), ("Parquet", 21)])
def test_against_duckdb(benchmark, record, saved_as, tmp_path, form, rounds):
    path = saved_as(f".{form.lower()}")
    ours, theirs = tmp_path / "ours.parquet", tmp_path / "theirs.parquet"
    runs = partial(kcor, *aggregate(ours, path)), partial(python, QUERY, path, theirs)
    times = in_turns(benchmark, *runs, rounds=rounds)
    assert_same_counts(ours, theirs)
    record(f"{WORK}, from {form}, whole process", *times, "DuckDB")


def test_gzip_against_plain_text(benchmark, record, saved_as, tmp_path):
    packed, plain = tmp_path / "packed.csv", tmp_path / "plain.csv"
    runs = aggregate(packed, saved_as(".csv.gz")), aggregate(plain, saved_as(".csv"))

    def plain_and_inflating():
        kcor(*runs[1])
        python(INFLATE, saved_as(".csv.gz"))

    ours, both = in_turns(benchmark, partial(kcor, *runs[0]), plain_and_inflating, rounds=7)
    assert packed.read_bytes() == plain.read_bytes()
    record(f"{WORK}, from gzip, whole process", ours, both, "plain CSV plus inflating alone")


def test_many_enrollments(benchmark, record, registry_file, tmp_path):
    first = parse_week(SETTINGS.enroll[0])
    weekly = [f"--enroll={format_week(first + week)}" for week in range(52)]
    many, seven = tmp_path / "many.parquet", tmp_path / "seven.parquet"
    runs = [*aggregate(many, registry_file), *weekly], aggregate(seven, registry_file)
    times = in_turns(benchmark, *(partial(kcor, *each) for each in runs), rounds=7)
    assert pl.read_parquet(many)["EnrollmentDate"].n_unique() == 52
    work = "12.6 million CSV records to the cohorts of 52 enrollments, whole process"
    record(work, *times, "seven enrollments")


def test_the_library_against_the_command(benchmark, record, registry_file, tmp_path):
    command = partial(kcor, *aggregate(tmp_path / "counts.parquet", registry_file))
    times = in_turns(benchmark, partial(python, READ, registry_file), command, rounds=9)
    record("A program that calls `read` on 12.6 million CSV records", *times, "`kcor aggregate`")


def test_doses_against_aggregate(benchmark, record, registry_file, tmp_path):
    counts = tmp_path / "counts.csv"
    doses = partial(kcor, "doses", registry_file, "--preset", "czech", "--out", tmp_path / "out")
    times = in_turns(benchmark, doses, partial(kcor, *aggregate(counts, registry_file)))
    crossover = pl.read_csv(tmp_path / "out" / "doses_crossover.csv", infer_schema_length=None)
    assert crossover.filter(stratum="all")["at_risk"].sum() == pl.read_csv(counts)["Alive"].sum()
    record("`kcor doses` on 12.6 million CSV records, with its page", *times, "`kcor aggregate`")


def test_against_pandas(benchmark, record, registry_file):
    baseline, counts = timed(aggregate_with_pandas, registry_file)
    table = benchmark.pedantic(read, (registry_file, SETTINGS), rounds=1)
    for enrollment, sizes in zip(table.enrollments, counts, strict=True):
        followed = sizes.index.get_level_values("death") <= parse_week(SETTINGS.end)
        assert enrollment.counts.at_risk[..., 0].sum() == sizes.sum()
        assert enrollment.counts.deaths.sum() == sizes[followed].sum()
    record(WORK, benchmark.stats["median"], baseline, "pandas")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize(("form", "rounds"), [("CSV", 3), ("Parquet", 3)])
def test_memory_and_ten_times_the_rows(record, saved_as, tmp_path, form, rounds):
    # Ten links to the one file stand in for 14 GB, which few machines keep in their disk cache.
    path = saved_as(f".{form.lower()}")
    # Each lies in a partition of its own, or else it would be passed over as a copy.
    folder = path.with_suffix(".links")
    links = [folder / f"part={number}" / path.name for number in range(10)]
    once, tenfold = tmp_path / "once.parquet", tmp_path / "tenfold.parquet"
    try:
        for link in links:
            link.parent.mkdir(parents=True)
            link.hardlink_to(path)
        runs = aggregate(once, path), aggregate(tenfold, *links)
        turns = [[timed(peak_megabytes, KCOR, *each) for each in runs] for _ in range(rounds)]
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    assert pl.read_parquet(tenfold)["Dead"].equals(10 * pl.read_parquet(once)["Dead"])
    (seconds, memory), (more_seconds, more_memory) = np.median(turns, axis=0)
    work, baseline = f"126 million records in ten {form} files", "12.6 million records"
    record(f"{work}, whole process", more_seconds, seconds, baseline)
    record(f"{work}, peak memory", more_memory, memory, baseline, "MB")
