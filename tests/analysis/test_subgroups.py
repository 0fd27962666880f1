"""`pooled` within each value of a further column."""

from dataclasses import replace

import numpy as np
import pytest

from kcor_fast import Result, analyze
from kcor_fast.cohorts.bands import map_weekly
from kcor_fast.cohorts.table import Stratum
from tests.cohorts import registry, settings, survivors, table_of, waves

CHOSEN = settings(method="mle", replicates=200)
LIMITS = ["kcor", "wide_lower", "wide_upper"]


def labelled(table, strata, names):
    (enrollment,) = table.enrollments
    return replace(table, enrollments=(replace(enrollment, strata=strata),), group_names=names)


@pytest.fixture(scope="module")
def table():
    """Two decades, two sexes and two towns. Only treated men have ×1.5 in weeks 14 to 39."""
    random = np.random.default_rng(0)
    pulse = np.where((np.arange(150) >= 14) & (np.arange(150) < 40), 1.5, 1)
    strata = tuple(
        Stratum((born, born + 9), (sex, town))
        for born in (1930, 1940)
        for sex in "FM"
        for town in ("9", "10")
    )
    alive = [
        [
            survivors(300_000, 0.002, 3, rng=random),
            survivors(300_000, 0.001, 1, waves() * pulse ** ("M" in each.groups), random),
        ]
        for each in strata
    ]
    return labelled(table_of(alive), strata, ("Sex", "Town"))


@pytest.fixture(scope="module")
def result(table):
    return analyze(table, CHOSEN)


def test_a_subgroup_is_the_analysis_of_its_people_alone(table, result):
    (enrollment,) = table.enrollments
    men = [index for index, each in enumerate(enrollment.strata) if "M" in each.groups]
    alone = replace(table, enrollments=(map_weekly(enrollment, lambda values: values[men]),))
    alone = labelled(alone, tuple(enrollment.strata[index] for index in men), ())
    expected = analyze(alone, CHOSEN).summary.filter(stratum="pooled")
    found = result.subgroups.filter(by="Sex", value="M")
    names = [*LIMITS, "selection_kcor", "deaths"]
    assert found.select(names).row(0) == pytest.approx(expected.select(names).row(0), rel=1e-5)
    assert found["verdict"].item() == expected["verdict"].item()


def test_each_value_is_compared_with_the_first(result, tmp_path):
    rows = result.subgroups
    assert rows["value"].to_list() == ["F", "M", "9", "10"]
    women, men, first, other = rows.to_dicts()
    assert (women["relative"], women["relative_lower"], first["relative"]) == (1, None, 1)
    assert 1.2 < men["relative_lower"] < 1.3 < men["relative_upper"]
    assert other["relative_lower"] < 1 < other["relative_upper"]
    reach = np.hypot(
        *np.log([men["kcor"] / men["wide_lower"], women["wide_upper"] / women["kcor"]])
    )
    assert men["relative_lower"] == pytest.approx(men["kcor"] / women["kcor"] / np.exp(reach))
    result.save(tmp_path)
    assert Result.load(tmp_path).subgroups.equals(rows)


def test_a_subgroup_of_one_stratum_is_that_stratum_and_bands_make_none():
    assert analyze(registry(), settings()).subgroups is None
    table = labelled(registry(), (Stratum(groups=("a",)), Stratum(groups=("b",))), ("site",))
    result = analyze(table, CHOSEN)
    assert result.subgroups[LIMITS].equals(result.summary[LIMITS].head(2))
