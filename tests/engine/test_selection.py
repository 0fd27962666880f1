"""The reading if selection fades. tests/simulation checks what it claims on other generators."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from kcor_fast import analyze
from kcor_fast.engine.assumptions import DEPTHS, GRID, HALF_LIVES, fading_selection, try_points
from kcor_fast.engine.fit import fit_cohorts
from kcor_fast.engine.plan import likelihood_plan
from kcor_kernels.lanes import LANES
from tests import twins
from tests.cohorts import GAMMA, RUNS, prepared, registry, settings, survivors, table_of, waves

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

QUIET = [t for run in RUNS for t in run]
READING = ["selection_kcor", "selection_lower", "selection_upper"]


def selected(depth, half_life, people, rng=None):
    """Untreated and treated, of whom a positive depth spares the treated."""
    q = abs(depth) * 0.5 ** (np.arange(150) / half_life)
    pair = [survivors(people, 1e-3, 1, waves() * (1 + sign * q), rng) for sign in (1, -1)]
    return pair if depth >= 0 else pair[::-1]


def twin_point(alive, depth, half_life):
    """The misfit and kcor at week 52 of level 1 against level 0, with a wave factor on level 0."""
    at_risk, deaths = alive[:, :-1], -np.diff(alive)
    q = abs(depth) * 0.5 ** (np.arange(150) / half_life)
    spared, other = (1, 0) if depth >= 0 else (0, 1)
    unselected = deaths[spared, 2:10].sum() / (1 - q[2:10].mean())
    gain = unselected / (deaths[other, 2:10].sum() - unselected * q[2:10].mean())
    baselines, expected = [], []
    for level in (0, 1):
        factor = 1 - q if level == spared else 1 + gain * q
        h = twins.hazards(at_risk[level], deaths[level]) / factor
        h = twins.correct_wave(h, 17, 40, 1.3 if level == 0 else 1, "whole")
        h[:2] = 0
        fit = twins.likelihood(at_risk[level], deaths[level], h, RUNS, multiplier=factor[QUIET])
        theta = max(fit.theta, 1e-12)
        start = fit.k * np.exp(GAMMA * np.arange(150) - theta * (h.cumsum() - h))
        expected.append(-at_risk[level] * np.expm1(-factor * np.log1p(theta * start) / theta))
        baselines.append(twins.invert(h.cumsum(), theta)[2:])
    fitted = expected / np.sum(expected, axis=0) * deaths.sum(axis=0)
    misfit = 2 * (deaths * np.log(deaths / fitted))[:, QUIET].sum()
    return misfit, twins.curves(*baselines[::-1], slice(4, 8))[1][50]


def whole_grid(plain, contrast):
    points = np.resize(np.arange(np.prod(GRID)), (16, LANES))
    found = try_points(plain, np.full(len(points), contrast), points)
    return [each.ravel()[: np.prod(GRID)].reshape(GRID) for each in found[:2]]


def assert_search_agrees_with_the_grid(cohorts, plan):
    fitted = fit_cohorts(cohorts, plan)
    searched = fading_selection(fitted)
    plain = fitted.refit(likelihood_plan(plan, wave_style=plan.wave_style))
    full = replace(searched, misfit=searched.misfit.copy(), logs=searched.logs.copy())
    known = np.flatnonzero(np.isfinite(searched.reading()["selection_kcor"]))
    for contrast in known:
        full.misfit[contrast], full.logs[contrast] = whole_grid(plain, contrast)
    assert len(known) > 20
    assert np.isfinite(searched.misfit[known]).mean() < 0.3
    for name in READING:
        np.testing.assert_allclose(searched.reading()[name], full.reading()[name], rtol=0.02)


def test_points_agree_with_the_twin():
    alive = np.array(selected(0.4, 8, 300_000, np.random.default_rng(0)))
    plain = fit_cohorts(*prepared(table_of(alive), method="mle", wave="17:40", wave_factor=1.3))
    misfit, logs = whole_grid(plain, 0)
    for at in [(0, 30), (7, 43), (12, 50), (3, 10), (15, 25)]:
        twin = twin_point(alive, DEPTHS[at[1]], HALF_LIVES[at[0]])
        assert (misfit[at], np.exp(logs[at])) == pytest.approx(twin, rel=1e-3)
    assert misfit[15, 60] == np.inf  # the untreated lack the deaths that this would give them


@pytest.mark.parametrize("people", [8000, 200_000, 10**7])
def test_the_search_agrees_with_the_whole_grid(people):
    rng = np.random.default_rng(people)
    cases = [
        (depth, half_life) for depth in (-0.6, -0.1, 0, 0.3, 0.8) for half_life in (1, 3, 9, 30, 90)
    ]
    table = table_of([selected(*case, people, rng) for case in cases])
    assert_search_agrees_with_the_grid(*prepared(table))


@pytest.mark.parametrize("depth", [0.45, -0.45])
@pytest.mark.parametrize("method", ["v7.5", "v6", "mle"])
def test_fading_selection_is_found_and_flagged_whatever_the_method(depth, method):
    table = table_of(selected(depth, HALF_LIVES[7], 2e6))
    result = analyze(table, settings(method=method, replicates=100))
    (row,) = result.summary.to_dicts()
    assert (row["selection_depth"], row["selection_half_life"]) == (depth, HALF_LIVES[7])
    assert row["selection_lower"] < 1 < row["selection_upper"]
    assert row["selection_kcor"] == pytest.approx(1, abs=0.02)
    assert row["depends_on_selection"]
    best = result.selection.sort("misfit").row(0, named=True)
    assert (best["kcor"], best["compatible"]) == (row["selection_kcor"], True)
    hazards = result.hazards.filter("quiet").partition_by("cohort")
    observed = hazards[1]["hazard"] / hazards[0]["hazard"]
    np.testing.assert_allclose(result.curves["selection_hazard_ratio"].drop_nulls(), observed, 0.02)


def test_pooling_adds_distances_in_squares_and_drops_strata_without_a_reading():
    rng = np.random.default_rng(1)
    alive = [selected(0.3, 6, people, rng) for people in (400_000, 100_000, 300)]
    summary = analyze(table_of(alive), settings()).summary
    assert summary["selection_kcor"].is_null().to_list() == [False, False, True, False, False]
    weights = summary["pool_weight"][:2].to_numpy() / summary["pool_weight"][:2].sum()
    strata, pooled = np.log(summary[:2, READING].to_numpy()), np.log(summary[4, READING].row(0))
    assert pooled[0] == pytest.approx(weights @ strata[:, 0])
    distances = weights[:, None] * (strata[:, 1:] - strata[:, :1])
    assert np.abs(pooled[1:] - pooled[0]) == pytest.approx(np.hypot(*distances))


def test_the_setting_turns_it_off_and_changes_nothing_else():
    on, off = (analyze(registry(), settings(selection=x, replicates=50)) for x in (True, False))
    own = pl.selectors.contains("selection")
    assert off.selection is None
    assert set(off.summary.select(own).null_count().row(0)) == {4}
    assert on.summary.drop(own).equals(off.summary.drop(own))
    assert not on.summary["depends_on_selection"].any()
