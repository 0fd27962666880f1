"""From 12.6 million synthetic records to the cohorts of seven enrollments."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bench.measure import in_turns, peak_megabytes, timed
from kcor_fast import Settings
from kcor_fast.core.weeks import parse_week
from kcor_fast.inputs import read
from kcor_fast.inputs.formats import CZECH

COLUMNS = [CZECH.infection, CZECH.birth, CZECH.death, *CZECH.doses]
SETTINGS = Settings(preset="czech")
WORK = "12.6 million records to the cohorts of seven enrollments"

READ = """
import sys
from kcor_fast import Settings, read
read(sys.argv[1:], Settings(preset="czech"))
"""
SCAN = f"""
import sys
import polars as pl
scan = pl.scan_csv(sys.argv[1:], infer_schema=False).select(pl.col({COLUMNS}).null_count())
scan.collect(engine="streaming")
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


def test_against_a_bare_scan(benchmark, record, registry_file):
    ours, scan = partial(read, registry_file, SETTINGS), partial(scan_only, registry_file)
    assert ours().provenance.rows_read == pytest.approx(12.6e6, rel=0.01)
    record(WORK, *in_turns(benchmark, ours, scan), "bare polars scan", target="1.5×")


def test_against_pandas(benchmark, record, registry_file):
    baseline, counts = timed(aggregate_with_pandas, registry_file)
    table = benchmark.pedantic(read, (registry_file, SETTINGS), rounds=1)
    for enrollment, sizes in zip(table.enrollments, counts, strict=True):
        followed = sizes.index.get_level_values("death") <= parse_week(SETTINGS.end)
        assert enrollment.counts.at_risk[..., 0].sum() == sizes.sum()
        assert enrollment.counts.deaths.sum() == sizes[followed].sum()
    record(WORK, benchmark.stats["median"], baseline, "pandas")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_and_ten_times_the_rows(record, registry_file):
    once, memory = timed(peak_megabytes, READ, registry_file)
    scan_memory = peak_megabytes(SCAN, registry_file)
    record(f"{WORK}, peak memory", memory, scan_memory, "bare polars scan", "MB", "1 GB")

    # Ten links to the one file stand in for 14 GB, which few machines keep in their disk cache.
    links = [registry_file.with_suffix(f".link{number}") for number in range(10)]
    try:
        for link in links:
            link.hardlink_to(registry_file)
        tenfold, more_memory = timed(peak_megabytes, READ, *links)
    finally:
        for link in links:
            link.unlink(missing_ok=True)
    work, baseline = "126 million records in ten files, whole process", "12.6 million records"
    record(work, tenfold, once, baseline, target="10×")
    record(f"{work}, peak memory", more_memory, memory, baseline, "MB", "2 GB")
