"""The groups of people, and what is counted from them beside the cohorts."""

from collections import Counter
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.core import limits
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file
from kcor_fast.inputs.files.scanning import Buffers
from kcor_fast.inputs.records import counting, grouping

from .helpers import (
    ENROLL,
    START,
    as_day,
    as_week,
    by_cell,
    count_by_loop,
    refusal,
    some_people,
)
from .test_entry import LAST, WIDE, banded, decade, frame


@pytest.mark.parametrize("seed", range(5))
def test_groups_count_as_a_counter_does_while_their_fields_widen(monkeypatch, seed):
    monkeypatch.setattr(grouping, "_KEYS_AT_ONCE", 300)
    draw, groups, expected = np.random.default_rng(seed), grouping.Groups(), Counter()
    for block in range(20):
        highest = 2 ** draw.integers(0, 12 + block, (5, 1)) - 1
        values = (draw.integers(0, 2, (5, 200)) * highest).astype(np.int32)
        groups.add(dict(zip("abcde", values, strict=True)))
        expected.update(zip(*values.tolist(), strict=True))
    found = groups.frame().group_by(*"abcde").sum()
    assert {row[:-1]: row[-1] for row in found.rows()} == expected


def test_a_buffer_is_used_again_only_when_its_last_view_is_gone():
    buffers = Buffers()
    view = buffers.empty((3, 1000), np.uint64)[1, 10:]
    address = view.ctypes.data - 8 * 1010
    assert not np.shares_memory(view, held := buffers.empty((3, 1000), np.uint64))
    del view
    again = buffers.empty((2, 1600), np.uint64)
    assert (again.ctypes.data, again.shape) == (address, (2, 1600))
    assert not np.shares_memory(again, held)


@pytest.mark.parametrize("linked", [False, True])
def test_causes_of_death_split_the_deaths_and_survive_aggregation(tmp_path, linked):
    people = some_people(600)
    causes = np.random.default_rng(0).choice(["heart", "cancer", "injury"], len(people)).tolist()
    rows = frame(people, why=causes)
    given = {"enroll": ENROLL[0], "columns": {**WIDE, "cause": "why"}, "end": as_week(LAST)}
    if linked:
        rows.select("id", "died", "why").drop_nulls().write_csv(deaths := tmp_path / "deaths.csv")
        rows = rows.drop("died", "why")
        given |= {"join": [deaths], "columns": {**given["columns"], "id": "id"}}
    aggregate_to_file(rows, out := tmp_path / "counts.csv", "outcomes", Settings(**given))
    for table in (banded(rows, **given), read(out)):
        (found,) = table.enrollments
        assert found.counts.causes.keys() == set(causes)
        for cause, counts in found.counts.causes.items():
            own = [x for x, why in zip(people, causes, strict=True) if why == cause]
            expected = count_by_loop(own, found.week - START, LAST, decade)[1]
            assert by_cell(found, counts) == expected


def test_someone_born_after_the_enrollment_week_is_no_member():
    people = some_people(200)
    monday = as_day(6) - timedelta(days=3)
    births = [monday + timedelta(days=days) for days in (-400, -1, 0, 6, 7, 30) for _ in range(5)]
    rows = pl.concat(
        [
            frame(people).with_columns(pl.date("born", 6, 15).alias("born")),
            pl.DataFrame({"born": births}),
        ],
        how="diagonal",
    ).drop("id")
    given = {"enroll": as_week(6), "columns": WIDE, "birth_years": "1920:2029"}
    (found,) = banded(rows, **given).enrollments
    infants = [k for k, each in enumerate(found.strata) if each.births[0] >= 2010]
    assert found.counts.at_risk[infants, :, 0].sum() == 20
    assert found.left_out["born after enrollment", None] == 10


def test_too_many_strata_are_refused_before_their_weeks_are_laid_out(tmp_path, monkeypatch):
    draw, size = np.random.default_rng(0), 4_000
    rows = frame(some_people(500)).drop("id")[draw.integers(0, 500, size)]
    rows = rows.with_columns(a=draw.integers(0, 100, size), b=draw.integers(0, 20, size))
    rows.write_parquet(path := tmp_path / "people.parquet")
    monkeypatch.setattr(limits, "MAX_COHORT_WEEKS", 500_000)
    monkeypatch.delattr(counting.Cohorts, "counts")
    assert "too many cohorts" in refusal(path, enroll=ENROLL, columns=WIDE, by=["a", "b"])
