"""estimates.csv, baseline.csv, the dates of weekly tables, and `dose_reversal`."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from kcor_fast import Result, analyze
from kcor_fast.cohorts.table import Stratum
from tests.cohorts import registry, settings, survivors, table_of, waves
from tests.engine.test_sparse_strata import QUICK, regions


def test_estimates_restate_the_summary_and_survive_saving(tmp_path):
    chosen = settings(**QUICK, wave="17:40", level_names={"1": "=treated"}, confidence=0.9)
    result = analyze(registry(), chosen)
    result.save(tmp_path)
    loaded = Result.load(tmp_path)
    for name in ("estimates", "baseline", "curves", "hazards"):
        assert getattr(loaded, name).equals(getattr(result, name))
    row, whole = (each.row(-1, named=True) for each in (result.estimates, result.summary))
    assert row == {name: whole.get(name) for name in row} | {
        "numerator_name": "=treated",
        "denominator_name": "0",
        "method": "mle",
        "outcome": "all-cause",
        "confidence": 0.9,
        "ci_lower": whole["wide_lower"],
        "ci_upper": whole["wide_upper"],
        "merged_counts": False,
        "skip": 2,
        "wave_correction": "factor",
    }


def test_the_failed_check_of_pooled_is_that_of_most_of_its_weight():
    table = registry(strata=4)
    counts = table.enrollments[0].counts
    counts.at_risk[0, 1, 60:] += 5
    for values in counts.arrays.values():
        values[2, 0] = 0
    estimates = analyze(table, settings(**QUICK)).estimates
    checks = ["risk_sets", None, "fit_status", None, "risk_sets", "risk_sets"]
    assert estimates["failed_check"].to_list() == checks
    sparse = analyze(regions(0, 5, (600, 150)), settings(**QUICK))
    failed = sparse.diagnostics.filter("enforced", passed=False, stratum="merged 1 (1:0)")
    assert sparse.estimates["failed_check"][-1] == failed["check"][0]


def test_a_weeks_date_is_its_monday_where_there_is_a_calendar():
    dated, undated = (analyze(registry(enroll=each), settings()) for each in ("2020-52", None))
    assert dated.hazards.columns[-1] == dated.curves.columns[-1] == "date"
    assert dated.hazards["date"][1] == date(2020, 12, 28)
    assert dated.curves["date"][0] == date(2021, 1, 4)
    assert undated.curves["date"].dtype == pl.Date and not undated.curves["date"].count()


def test_the_baseline_counts_each_cohorts_people_by_each_variable():
    people = [(100, 400), (300, 100), (200, 0), (400, 500)]
    table = table_of([[survivors(n, 0.002, 1) for n in each] for each in people])
    strata = tuple(Stratum((year, year + 9), (sex,)) for year in (1930, 1940) for sex in "FM")
    enrollment = replace(table.enrollments[0], strata=strata)
    table = replace(table, enrollments=(enrollment,), group_names=("sex",))
    baseline = analyze(table, settings(selection=False)).baseline
    assert baseline.filter(cohort="1")["variable", "value", "people", "share"].rows() == [
        ("births", "1930-1939", 500, 0.5),
        ("births", "1940-1949", 500, 0.5),
        ("sex", "F", 400, 0.4),
        ("sex", "M", 600, 0.6),
    ]
    difference = 0.1 / np.sqrt((0.4 * 0.6 + 0.3 * 0.7) / 2)
    found = baseline.filter(variable="sex")["standardized_difference"].to_list()
    assert found == [None, pytest.approx(difference), None, pytest.approx(-difference)]
    assert analyze(table_of([survivors(1e4, 0.002, 1)] * 2), settings()).baseline is None


@pytest.mark.parametrize(
    ("effects", "passed"),
    [((1.5, 1.1), False), ((0.6, 1), False), ((1.2, 1.5), True), ((1, 0.6), True)],
)
def test_a_higher_dose_that_turns_back_is_reported_and_not_enforced(effects, passed):
    during = (np.arange(150) >= 14) & (np.arange(150) < 40)
    alive = [survivors(1e6, 0.002, 1, waves() * np.where(during, x, 1)) for x in (1, *effects)]
    result = analyze(table_of(alive), settings(**QUICK))
    rows = result.diagnostics.filter(check="dose_reversal")
    assert rows["pair", "passed", "enforced"].rows() == [("2:0", passed, False)]
    assert set(result.summary["verdict"]) == {"identified"}
