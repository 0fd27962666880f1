from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_fast.engine.fit import Pool, log_contrasts, pooled_logs
from kcor_kernels.contrasts import contrast
from kcor_kernels.lanes import LANES
from kcor_kernels.percentiles import percentile_limits
from tests import twins

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def in_both_precisions(numerator, denominator, anchor):
    single = np.empty((2, *numerator.shape), np.float32)
    contrast(*np.float32([numerator, denominator]), anchor, np.zeros(numerator.shape[1]), single)
    plan = SimpleNamespace(anchor_rows=lambda weeks: anchor)
    return single, log_contrasts(numerator, denominator, plan=plan, weeks=None)


@given(st.integers(0, 999), st.sampled_from([(4, 8), (3, 4), (0, 1), (8, 12)]))
def test_ratio_and_anchors_agree_with_the_twin(seed, anchor):
    rng = np.random.default_rng(seed)
    sums = rng.poisson(rng.choice([0.1, 50], (2, 1, 9)), (2, 12, 9)).cumsum(axis=1) / 100
    sums[0, 10:, 0] = np.nan
    single, double = in_both_precisions(*np.log(sums), anchor)
    for r in range(9):
        twin = twins.curves(sums[0, :, r], sums[1, :, r], slice(*anchor))
        np.testing.assert_allclose(np.exp(double[:, :, r]), twin, rtol=1e-13)
        np.testing.assert_allclose(np.exp(single[:, :, r]), twin, rtol=2e-6)


def test_an_anchor_beyond_follow_up_gives_no_value():
    for out in in_both_precisions(np.ones((3, 1)), np.zeros((3, 1)), (0, 0)):
        assert (out[0] == 1).all()
        assert np.isnan(out[1]).all()


def test_pooling_is_a_weighted_mean_in_any_order():
    rng = np.random.default_rng(0)
    logs, weights = rng.normal(size=(20, 2, 5, 3)), rng.dirichlet(np.ones(20), 3).T.copy()
    logs[3, :, :2], logs[4, 1], logs[5, 0, 0] = -np.inf, np.nan, np.nan
    means = []
    for order in (range(20), rng.permutation(20)):
        pools = [Pool((2, 5, 3), np.float32) for _ in range(2)]
        for place, stratum in enumerate(order):
            pools[place % 2].add(np.float32(logs[stratum]), weights[stratum])
        pools[0].join(pools[1])
        means.append(pools[0].mean())
    spread = np.broadcast_to(weights[:, None, None], logs.shape)
    twin = twins.pooled(logs, spread)
    np.testing.assert_allclose(means[0], twin, atol=5e-6)
    as_columns = logs.transpose(1, 2, 0, 3).reshape(2, 5, -1)
    np.testing.assert_allclose(pooled_logs(as_columns, weights), twin, atol=1e-13)
    np.testing.assert_array_equal(*means)


@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 39, 64, 200, 1000]),
    st.sampled_from([0.025, 0.0005, 0.25]),
    st.sampled_from([0, 0.3, 0.99]),
    st.sampled_from([1, -1]),
)
def test_percentiles_agree_with_numpy(seed, replicates, tail, holes, order):
    rng = np.random.default_rng(seed)
    logs = rng.normal(size=(2, 8, -(-replicates // LANES) * LANES)).cumsum(axis=1)
    logs[1] = logs[1].round()  # ties
    logs[rng.random(logs.shape) < holes] = np.nan
    logs[rng.random(logs.shape) < holes / 10] = -np.inf
    logs = np.float32(logs[::order])
    given_logs, out = np.float64(logs[..., :replicates]), np.empty((4, 2, 8))
    keys, largest = np.empty(logs.shape[2], np.int32), np.empty(logs.shape[2], np.float32)
    percentile_limits(logs, replicates, tail, 3, keys, largest, out)
    twin = np.nanquantile(np.exp(given_logs), [tail, 1 - tail], axis=-1, method="weibull")
    np.testing.assert_allclose(out[:2], twin, rtol=1e-10, atol=1e-12)
    np.testing.assert_array_equal(out[2], (~np.isnan(given_logs)).sum(axis=-1))
    np.testing.assert_array_equal(logs[..., :replicates], given_logs)

    finite = np.where(np.isfinite(given_logs), given_logs, np.nan)
    deviation = np.nanstd(finite, axis=-1, ddof=1)
    known = np.isfinite(deviation)
    np.testing.assert_allclose(out[3][known], deviation[known], rtol=1e-4, atol=1e-5)
    departures = np.abs(finite - np.nanmean(finite, -1, keepdims=True)) / deviation[..., None]
    twin = np.fmax.reduce(departures[1, 3:], initial=-1)
    np.testing.assert_allclose(largest[:replicates], twin, rtol=1e-3, atol=1e-4)
