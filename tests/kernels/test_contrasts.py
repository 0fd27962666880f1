import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_fast.analysis.estimate import Pool
from kcor_kernels.contrasts import contrast
from kcor_kernels.lanes import LANES
from kcor_kernels.percentiles import percentile_limits, tail_length
from tests import twins

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@given(st.integers(0, 999), st.sampled_from([(4, 8), (3, 4), (0, 1), (8, 12)]))
def test_ratio_and_anchors_agree_with_the_twin(seed, anchor):
    rng = np.random.default_rng(seed)
    sums = rng.poisson(rng.choice([0.1, 50], (2, 1, 9)), (2, 12, 9)).cumsum(axis=1) / 100
    sums[0, 10:, 0] = np.nan
    out = np.empty((2, 12, 9))
    contrast(*np.log(sums), anchor, out)
    for r in range(9):
        twin = twins.curves(sums[0, :, r], sums[1, :, r], slice(*anchor))
        np.testing.assert_allclose(np.exp(out[:, :, r]), twin, rtol=1e-13)


def test_an_anchor_beyond_follow_up_gives_no_value():
    out = np.empty((2, 3, 1))
    contrast(np.ones((3, 1)), np.zeros((3, 1)), (0, 0), out)
    assert (out[0] == 1).all()
    assert np.isnan(out[1]).all()


def test_pooling_is_a_weighted_mean_in_any_order():
    rng = np.random.default_rng(0)
    logs, weights = rng.normal(size=(20, 2, 5, 3)), rng.dirichlet(np.ones(20), 3).T.copy()
    logs[3, :, :2], logs[4, 1], logs[5, 0, 0] = -np.inf, np.nan, np.nan
    means = []
    for order in (range(20), rng.permutation(20)):
        pool = Pool((2, 5, 3))
        for stratum in order:
            pool.add(logs[stratum], weights[stratum])
        means.append(pool.mean())
    spread = np.broadcast_to(weights[:, None, None], logs.shape)
    twin = np.ma.average(np.ma.masked_invalid(logs), axis=0, weights=spread)
    np.testing.assert_allclose(means[0], twin, atol=1e-10)
    np.testing.assert_array_equal(*means)


@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 39, 64, 200, 1000]),
    st.sampled_from([0.025, 0.0005, 0.25]),
    st.sampled_from([0, 0.3, 0.99]),
)
def test_percentiles_agree_with_numpy(seed, replicates, tail, holes):
    rng = np.random.default_rng(seed)
    logs = rng.normal(size=(2, 8, -(-replicates // LANES) * LANES)).cumsum(axis=1)
    logs[1] = logs[1].round()  # ties
    logs[rng.random(logs.shape) < holes] = np.nan
    logs[rng.random(logs.shape) < holes / 10] = -np.inf
    given_logs, shape = logs[..., :replicates].copy(), (3, tail_length(replicates, tail))
    out = np.empty((3, 2, 8))
    percentile_limits(logs, replicates, tail, np.empty(shape, np.int64), np.empty(shape), out)
    twin = np.nanquantile(np.exp(given_logs), [tail, 1 - tail], axis=-1, method="weibull")
    np.testing.assert_allclose(out[:2], twin, rtol=1e-10, atol=1e-12)
    np.testing.assert_array_equal(out[2], (~np.isnan(given_logs)).sum(axis=-1))
    np.testing.assert_array_equal(logs[..., :replicates], given_logs)
