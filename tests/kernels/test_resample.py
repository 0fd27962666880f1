import numpy as np
import pytest
from scipy import stats

from kcor_kernels.lanes import LANES, from_lanes
from kcor_kernels.resample import draw, prepare_cells


def drawn(at_risk, deaths, replicates, key=1, first=0):
    """Risk sets and deaths of one cohort, as [replicate, t]."""
    cells = prepare_cells(np.array([at_risk], float), np.array([deaths], float))
    out = np.empty((2, replicates // LANES, len(deaths), LANES))
    draw(*cells, np.array([key], np.uint64), first, *out)
    return [from_lanes(each, replicates) for each in out]


@pytest.mark.parametrize("mean", [1e-3, 0.4, 1, 7, 60.5, 900, 4096, 4097, 1e6, 1e9])
def test_a_cell_is_poisson(mean):
    counts = drawn([mean], [mean], 128_000)[1][:, 0]
    law = stats.poisson(mean)
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 40), 0.999, 0.9999]))
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    expected = np.diff([0, *law.cdf(edges), 1]) * len(counts)
    assert stats.chisquare(seen, expected).pvalue > 1e-3
    assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / len(counts)))


def test_cells_replicates_and_cohorts_are_independent():
    at_risk, deaths = 30 * np.arange(40, 0, -1), np.full(40, 30)
    first, second = (drawn(at_risk, deaths, 64_000, key)[1] for key in (1, 2))
    columns = np.hstack([first, second, np.roll(first, 1, axis=0), np.roll(first, LANES, axis=0)])
    correlations = np.corrcoef(columns.T)[np.triu_indices(160, 1)] * np.sqrt(64_000)
    assert np.abs(correlations).max() < 5
    assert correlations.std() == pytest.approx(1, abs=0.08)


def test_risk_sets_are_rebuilt_from_deaths_exits_and_survivors():
    at_risk, deaths = drawn([100, 90, 60, 60], [10, 10, 0, 5], 12_800)
    exits = at_risk[:, :-1] - deaths[:, :-1] - at_risk[:, 1:]
    assert not exits[:, [0, 2]].any()
    assert not deaths[:, 2].any()
    np.testing.assert_allclose(at_risk.mean(axis=0), [100, 90, 60, 60], rtol=0.005)
    assert (exits[:, 1].mean(), exits[:, 1].var()) == pytest.approx((20, 20), rel=0.04)


def test_a_draw_depends_on_its_replicate_number_alone():
    counts = ([10**6, 10**6 - 50], [50, 9000])
    np.testing.assert_array_equal(
        np.array(drawn(*counts, 192))[:, 70:134], drawn(*counts, 64, first=70)
    )


def test_whole_counts_draw_the_same_from_the_shared_tables():
    whole = drawn([9000, 8950, 4000], [50, 4950, 7], 64)[1]
    with_a_fraction = drawn([9000, 8950, 4000], [50, 4950, 7.5], 64)[1]
    np.testing.assert_array_equal(whole[:, :2], with_a_fraction[:, :2])
