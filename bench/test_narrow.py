"""A narrow file with ISO or typed dates, which has nothing of the Czech layout."""

from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest

from bench.measure import in_turns, kcor, python
from bench.peer import ENROLLMENTS, SAVE, assert_same_counts

PEOPLE = 12_600_000
DOSES = ["first", "second", "third"]
ROLES = ["birth=born", "death=died", *(f"dose{k}={name}" for k, name in enumerate(DOSES, 1))]

LEVELS = ", ".join(
    "CASE "
    + " ".join(f"""WHEN "{DOSES[k]}" < DATE '{monday}' THEN {k + 1}""" for k in (2, 1, 0))
    + f" ELSE 0 END AS level{number}"
    for number, monday in enumerate(ENROLLMENTS.values())
)
QUERY = f"""
import sys
import duckdb
path, out = sys.argv[1:]
query = f'''
    SELECT band, strftime(week, '%G-%V') AS death, * EXCLUDE (band, week) FROM (
        SELECT year(born) // 10 * 10 AS band, date_trunc('week', died) AS week, {LEVELS},
            count(*) AS people
        FROM '{{path}}' GROUP BY ALL
    )
'''
{SAVE}
"""


def write_people(path):
    random = np.random.default_rng(0)

    def dates(first, days, is_dated):
        since_1970 = pl.Series((first - date(1970, 1, 1)).days + days).cast(pl.Date)
        return since_1970.set(pl.Series(~is_dated), None)

    death = np.where(random.random(PEOPLE) < 0.04, random.integers(0, 1300, PEOPLE), 9999)
    births = random.integers(0, 90 * 365, PEOPLE)
    columns = {"born": dates(date(1920, 1, 1), births, births >= 0)}
    columns["died"] = dates(date(2021, 1, 1), death, death < 9999)
    day, taken = 0, random.integers(0, 4, PEOPLE)
    for k, name in enumerate(DOSES):
        day = day + random.integers(21, 250, PEOPLE)
        columns[name] = dates(date(2021, 1, 1), day, (k < taken) & (day <= death))
    people = pl.DataFrame(columns)
    (people.write_csv if path.suffix == ".csv" else people.write_parquet)(path)


@pytest.mark.quick
@pytest.mark.parametrize("form", ["CSV", "Parquet"])
def test_against_duckdb(benchmark, record, tmp_path, form):
    write_people(path := tmp_path / f"people.{form.lower()}")
    ours, theirs = tmp_path / "ours.parquet", tmp_path / "theirs.parquet"
    command = ["aggregate", path, "--preset", "czech", "--out", ours]
    command += [f"--column={role}" for role in ROLES]
    times = in_turns(benchmark, partial(kcor, *command), partial(python, QUERY, path, theirs))
    path.unlink()
    assert_same_counts(ours, theirs)
    work = "12.6 million records of five dates to the cohorts of seven enrollments"
    record(f"{work}, from {form}, whole process", *times, "DuckDB")
