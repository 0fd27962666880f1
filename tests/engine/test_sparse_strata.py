"""Merging sparse strata for `pooled`, on cohorts whose frailty is not gamma."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from kcor_fast import Result, analyze, control
from kcor_fast.analysis.tables import pooled_summary
from kcor_fast.cli.terminal import show
from kcor_fast.cohorts.table import Stratum
from kcor_fast.engine.sparse_strata import NO_GROUP, _cut, sparse_groups
from kcor_fast.report.run.checks import check_grid, merged_groups
from kcor_fast.report.run.page import document
from kcor_fast.report.view import views
from tests import frail_classes
from tests.cohorts import prepared, registry, settings, survivors, table_of, waves
from tests.engine.test_false_verdicts import with_a_long_row

QUICK = {"method": "mle", "interval": "delta", "selection": False}


def regions(seed, count=40, people=(6000, 1500), effect=1.0):
    """Regions whose mortality and uptake differ. `effect` acts on level 1 in weeks 14 to 39."""
    rng, factors = np.random.default_rng(seed), np.tile(waves(), (len(people), 1))
    factors[1, 14:40] *= effect
    k, sizes = np.geomspace(1e-3, 4e-4, count), np.linspace(0.5, 1.5, count)
    levels = [
        frail_classes.drawn(rng, (n * sizes[:: (-1) ** i]).astype(int), k, 1, factors[i])
        for i, n in enumerate(people)
    ]
    return frail_classes.table(*levels)


@pytest.fixture(scope="module")
def three_levels():
    """Level 1 is sparse, and absent from one region. Level 2 has deaths enough in each."""
    table = regions(0, 8, (300_000, 2500, 300_000))
    for values in table.enrollments[0].counts.arrays.values():
        values[3, 1] = 0
    return table, analyze(table, settings(method="mle", replicates=100))


def test_pooled_is_unbiased_where_the_mean_of_the_strata_is_not():
    rows = pl.concat(pooled_summary(*prepared(regions(seed, 100), **QUICK)) for seed in range(30))
    assert rows["kcor"].log().mean() == pytest.approx(0, abs=0.02)
    assert ((rows["wide_lower"] < 1) & (rows["wide_upper"] > 1)).mean() >= 0.85
    assert (rows["verdict"] == "identified").mean() >= 0.8
    strata = (
        analyze(regions(0, 400), settings(**QUICK)).summary.head(400).filter(pl.col("kcor") > 0)
    )
    assert np.average(strata["kcor"].log(), weights=strata["pool_weight"]) > 0.04


def test_a_group_is_the_weighted_and_scaled_sum_of_its_strata():
    table = regions(1)
    (groups,) = sparse_groups(*prepared(table))
    counts = table.enrollments[0].counts
    assert len(groups.names) > 1
    for number in range(len(groups.names)):
        members = np.flatnonzero(groups.of_stratum == number)
        for side, level in enumerate((1, 0)):
            w = [counts.at_risk[s, 1 - level, 0] / counts.at_risk[s, :, 0].sum() for s in members]
            deaths = counts.deaths[members, level].sum(axis=1)
            scale = np.dot(w, deaths) / np.dot(np.square(w), deaths)
            for name, values in counts.arrays.items():
                found = groups.cohorts.counts.arrays[name][2 * number + side]
                np.testing.assert_allclose(found, scale * np.dot(w, values[members, level]))
    rate = counts.deaths[..., 2:].sum(axis=(1, 2)) / counts.at_risk[..., 2:].sum(axis=(1, 2))
    assert (np.diff(groups.of_stratum[rate.argsort()]) >= 0).all()


def test_groups_are_runs_that_each_have_information_enough():
    rng = np.random.default_rng(0)
    for _ in range(300):
        size = rng.integers(2, 60)
        information = rng.lognormal(rng.uniform(-2, 4), 2, size) * (rng.random(size) < 0.8)
        group = _cut(information)
        sums = np.bincount(group, information)
        assert group[0] == 0 and set(np.diff(group)) <= {0, 1}
        assert len(sums) == 1 or (sums.min() >= 15 and len(sums) <= information.sum() ** 0.5 / 4)
    assert np.bincount(_cut(np.full(100, 4.0))).tolist() == [20] * 5


def test_strata_with_deaths_enough_are_not_merged():
    assert not sparse_groups(*prepared(registry(strata=6)))


def test_many_strata_are_merged_although_each_has_deaths_enough():
    """Each has an information of about 25, so more than 6 of them are too many."""
    alive = [survivors(5800, 0.001, 1)] * 2
    deaths = alive[0][2] - alive[0][-1]
    assert 15 < 8 / 148 * deaths / 2 < 28
    assert not sparse_groups(*prepared(table_of([alive] * 4)))
    (groups,) = sparse_groups(*prepared(table_of([alive] * 8)))
    assert len(groups.names) == 3


def test_the_dispersion_of_pooled_sees_noise_that_one_arms_strata_share():
    rng, people = np.random.default_rng(0), np.full(6, 150_000)
    noisy = (waves() * rng.lognormal(0, 0.08, 150) for _ in range(2))
    table = frail_classes.table(*(frail_classes.drawn(rng, people, 0.001, 1, x) for x in noisy))
    *strata, summed, pooled = analyze(table, settings(**QUICK)).summary.to_dicts()
    assert pooled["dispersion"] == pytest.approx(summed["dispersion"], rel=0.01)
    assert pooled["dispersion"] > 2 * max(each["dispersion"] for each in strata)
    stretch = np.log(pooled["wide_upper"] / pooled["kcor"]) / np.log(
        pooled["upper"] / pooled["kcor"]
    )
    assert stretch**2 == pytest.approx(pooled["dispersion"])


def test_each_pair_has_its_own_groups_and_says_so(three_levels):
    table, result = three_levels
    sparse, ample = (result.summary.filter(numerator=level) for level in "12")
    assert ample["pool_group"].count() == ample["merged_strata"].count() == 0
    assert sparse["pool_weight"].sum() == pytest.approx(1)
    assert sparse.filter(stratum="s3")["pool_weight", "pool_group"].row(0) == (0, None)
    summed, pooled = sparse.tail(2).to_dicts()
    assert pooled["dropped_strata"] == "s3" and pooled["merged_strata"].startswith("s0, s1, s2, s4")
    assert pooled["deaths"] == summed["deaths"] and pooled["verdict"] == "identified"
    assert pooled["selection_lower"] < 1 < pooled["selection_upper"]
    checked = result.diagnostics.filter(pl.col("stratum").is_in(set(sparse["pool_group"]) - {None}))
    assert set(checked["pair"]) == {"1:0"} and {"anchor_deaths", "drift"} < set(checked["check"])
    curve = result.curves.filter(stratum="pooled", numerator="1", t=52)
    assert curve["kcor", "wide_upper"].row(0) == pytest.approx(
        (pooled["kcor"], pooled["wide_upper"])
    )
    for level, rows in zip("12", (sparse, ample), strict=True):
        cohorts, plan = prepared(table, method="mle", replicates=100, pairs=f"{level}:0")
        columns = "kcor", "lower", "selection_kcor", "dispersion", "robust_lower"
        alone = pooled_summary(cohorts, plan)[columns].row(0)
        assert alone == pytest.approx(rows[columns].row(-1))


def test_terminal_and_page_name_the_merged_strata(three_levels, capsys, tmp_path):
    three_levels[1].save(tmp_path)
    result = Result.load(tmp_path)
    show(document(views(result)), verbose=True)
    text = " ".join(capsys.readouterr().out.split())
    last = result.summary.filter(stratum="s0", numerator="1")["pool_group"].item()
    assert "Sparse strata were merged: " in text and "s0 + s1" in text
    (view,) = views(result)
    assert check_grid(view, {}).rows[-1][0] == last
    assert f"{last}: s0, s1" in repr(merged_groups(view))


def test_a_group_that_fails_is_named_in_the_reasons():
    row = pooled_summary(*prepared(regions(0, 5, (600, 150)), **QUICK)).row(0, named=True)
    assert row["verdict"] == "not identified"
    assert "in the group merged 1 (1:0), cohort 1: " in row["reasons"]


def test_a_stratum_whose_rows_are_too_long_stays_out_of_the_groups():
    (groups,) = sparse_groups(*prepared(with_a_long_row(regions(0), 60, stratum=5)))
    assert np.flatnonzero(groups.of_stratum == NO_GROUP).tolist() == [5]


def test_a_subgroup_merges_its_own_strata():
    table = regions(2)
    (enrollment,) = table.enrollments
    strata = tuple(Stratum(groups=("FM"[i % 2], f"r{i // 2}")) for i in range(40))
    both = replace(table, enrollments=(replace(enrollment, strata=strata),))
    result = analyze(replace(both, group_names=("sex", "region")), settings(**QUICK))
    women = replace(enrollment, strata=strata[::2], counts=enrollment.counts.map(lambda x: x[::2]))
    alone = analyze(replace(table, enrollments=(women,)), settings(**QUICK)).summary[-1]
    assert alone["merged_strata"].item()
    columns = "kcor", "robust_lower", "robust_upper", "late_kcor"
    assert result.subgroups.filter(value="F")[columns].row(0) == pytest.approx(
        alone[columns].row(0)
    )


def test_the_pooled_controls_pass_on_sparse_strata():
    summary = control(regions(3, 300, (5000, 100)), settings(**QUICK)).summary
    split, positive = summary.filter(stratum="pooled").to_dicts()
    assert (split["outcome"], positive["outcome"]) == ("passed", "passed")
    summed = summary.filter(stratum="all", control="positive")["expected"].item()
    assert positive["expected"] == pytest.approx(summed, rel=0.005)
