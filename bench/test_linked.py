"""A register of 10 million people, joined with 25 million dose rows and a table of deaths."""

import os
import sys
from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest

from bench.measure import KCOR, in_turns, kcor, peak_megabytes, python
from bench.peer import ENROLLMENTS, SAVE, assert_same_counts

PEOPLE = int(os.environ.get("KCOR_BENCH_LINKED_PEOPLE", 10_000_000))
ROLES = ["id=pid", "birth=born", "dose=given", "death=died"]
WORK = f"{PEOPLE / 1e6:g} million people joined with {2.5 * PEOPLE / 1e6:g} million doses (CSV)"

LEVELS = ", ".join(
    f"count(*) FILTER (given < DATE '{monday}') AS level{k}"
    for k, monday in enumerate(ENROLLMENTS.values())
)
JOIN = f"""
import sys
import duckdb
people, doses, deaths, out = sys.argv[1:]
query = f'''
    WITH levels AS (
        SELECT pid, min(given) AS first, {LEVELS}
        FROM (SELECT DISTINCT pid, given FROM read_csv('{{doses}}')) GROUP BY pid
    )
    SELECT born // 10 * 10 AS band, strftime(date_trunc('week', died), '%G-%V') AS death,
        coalesce(COLUMNS('level.*'), 0) AS "\\\\0", count(*) AS people
    FROM read_csv('{{people}}') LEFT JOIN levels USING (pid)
        LEFT JOIN read_csv('{{deaths}}') USING (pid)
    WHERE coalesce(date_trunc('week', first) <= died, true)
    GROUP BY ALL
'''
{SAVE}
"""


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """IDs of ten digits with gaps, and rows in no order, as a join finds hardest."""
    random = np.random.default_rng(0)
    ids = random.permutation(np.cumsum(random.integers(1, 500, PEOPLE))) + 10**9

    def events(name, rows, days):
        since = (date(2021, 1, 1) - date(1970, 1, 1)).days + random.integers(0, days, len(rows))
        return pl.DataFrame({"pid": ids[rows], name: pl.Series(since).cast(pl.Date)})

    dosed = np.repeat(np.arange(PEOPLE), random.integers(0, 6, PEOPLE))
    frames = {
        "people": pl.DataFrame({"pid": ids, "born": random.integers(1920, 2010, PEOPLE)}),
        "doses": events("given", random.permutation(dosed), 730),
        "deaths": events("died", random.choice(PEOPLE, PEOPLE // 25, replace=False), 1200),
    }
    folder = tmp_path_factory.mktemp("linked")
    for name, frame in frames.items():
        frame.write_csv(folder / f"{name}.csv")
    yield [folder / f"{name}.csv" for name in frames]
    for path in folder.iterdir():
        path.unlink()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_against_duckdb(benchmark, record, tables, tmp_path):
    people, doses, deaths = tables
    ours, theirs = tmp_path / "ours.parquet", tmp_path / "theirs.parquet"
    command = ["aggregate", people, "--join", doses, "--join", deaths, "--preset", "czech"]
    command += [*(f"--column={role}" for role in ROLES), "--out", ours]
    memory = peak_megabytes(KCOR, *command), peak_megabytes(JOIN, *tables, theirs)
    assert_same_counts(ours, theirs)
    peer = partial(python, JOIN, *tables, theirs)
    times = in_turns(benchmark, partial(kcor, *command), peer, rounds=3)
    record(f"{WORK}, whole process", *times, "DuckDB")
    record(f"{WORK}, peak memory", *memory, "DuckDB", "MB")
