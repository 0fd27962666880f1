import math
from decimal import Decimal, getcontext

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_kernels import elementary
from kcor_kernels.contrasts import neutralize
from kcor_kernels.hazards import TRANSFORMS, accumulate, weekly_hazards
from kcor_kernels.lanes import LANES, from_lanes, to_lanes
from kcor_kernels.wave_exponent import shrink_excess
from tests import twins


def applied(function, values):
    call = numba.njit(lambda x: function(x))
    return np.array([call(float(x)) for x in values])


def test_elementary_functions_agree_with_the_library():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 500), rng.normal(size=500), [0, 1e-300, -1e-20]])
    np.testing.assert_allclose(applied(elementary.exp, x), np.exp(x), rtol=1e-15)
    y = np.concatenate([np.exp(x), [1, 1 + 1e-12, math.inf, math.nan]])
    np.testing.assert_allclose(applied(elementary.log, y), np.log(y), rtol=2e-15)
    assert applied(elementary.log, [0])[0] == -math.inf
    assert np.isnan(applied(elementary.exp, [math.nan])[0])


def test_log1p_rest_has_no_cancellation():
    getcontext().prec = 80
    y = np.geomspace(1e-20, 1e6, 200)
    exact = [float((x - (1 + x).ln()) / x**2) for x in map(Decimal, y)]
    np.testing.assert_allclose(applied(elementary.log1p_rest, y), exact, rtol=3e-13)


cells = st.lists(
    st.tuples(st.sampled_from([0, 1, 3, 1000, 10**9]), st.floats(0, 1) | st.floats(0, 1e-3)),
    min_size=1,
    max_size=12,
)


@given(cells, st.sampled_from(list(TRANSFORMS)))
def test_hazards_agree_with_the_twin(weeks, kind):
    at_risk = np.array([n for n, _ in weeks], float)
    deaths = np.floor(at_risk * [risk for _, risk in weeks])
    out = np.empty((1, len(weeks), LANES))
    weekly_hazards(to_lanes(at_risk[None]), to_lanes(deaths[None]), TRANSFORMS[kind], out)
    np.testing.assert_allclose(out[0, :, 0], twins.hazards(at_risk, deaths, kind), rtol=1e-7)


@pytest.mark.parametrize("kind", TRANSFORMS)
def test_hazards_are_exact_over_the_whole_range_of_risks(kind):
    deaths = np.round(np.geomspace(1, 0.999e9, 200))
    at_risk = np.full(200, 1e9)
    out = np.empty((1, 200, LANES))
    weekly_hazards(to_lanes(at_risk[None]), to_lanes(deaths[None]), TRANSFORMS[kind], out)
    np.testing.assert_allclose(out[0, :, 0], twins.hazards(at_risk, deaths, kind), rtol=1e-13)


@given(st.integers(0, 99), st.integers(0, 19), st.integers(0, 25), st.integers(0, 5), st.booleans())
def test_waves_and_sums_agree_with_the_twin(seed, first, length, skip, excess):
    h = np.random.default_rng(seed).uniform(0, 0.01, (2, 20))
    h[1, 15:] = np.nan
    hazard, cumulative = np.empty((2, 1, 20, LANES))
    factors = to_lanes(np.array([1.4, 0.8]))
    accumulate(
        to_lanes(h), skip, (first, first + length), excess, factors, hazard[:0], hazard, cumulative
    )
    for i, factor in enumerate([1.4, 0.8]):
        style = "excess" if excess else "whole"
        twin = twins.correct_wave(h[i], first, first + length - 1, factor, style)
        np.testing.assert_allclose(hazard[0, :, i], twin, rtol=1e-14)
        np.testing.assert_allclose(cumulative[0, skip:, i], twin[skip:].cumsum(), rtol=1e-13)


def test_a_known_multiplier_divides_the_hazard_before_the_wave_is_corrected():
    h, multiplier = np.random.default_rng(0).uniform(0.5, 1, (2, 1, 20, LANES))
    hazard, cumulative = np.empty((2, 1, 20, LANES))
    accumulate(h, 0, (5, 12), True, np.full((1, LANES), 1.4), multiplier, hazard, cumulative)
    twin = twins.correct_wave((h / multiplier)[0, :, 7], 5, 11, 1.4, "excess")
    np.testing.assert_allclose(cumulative[0, :, 7], twin.cumsum(), rtol=1e-13)


def test_inversion_agrees_with_the_twin_and_survives_overflow():
    theta = np.array([0, 1e-300, 1e-12, 1e-3, 1, 100])
    cumulative = np.tile([0, 1e-9, 0.01, 1, 2.99, 3.01, 6.9, np.nan, 50], (6, 1))
    both = [np.empty((1, 9, LANES), dtype) for dtype in (np.float32, np.float64)]
    for logs in both:
        neutralize(to_lanes(cumulative), to_lanes(theta), np.arange(9), logs)
    single, double = (from_lanes(logs, 6) for logs in both)
    for i in range(6):
        twin = twins.invert(cumulative[i, :8], theta[i] if theta[i] > 1e-100 else 0)
        np.testing.assert_allclose(np.exp(double[i, :8]), twin, rtol=1e-12)
    assert double[5, 8] == pytest.approx(5000 - math.log(100), rel=1e-15)
    np.testing.assert_allclose(single, double, rtol=3e-7, atol=3e-7)


@given(st.integers(0, 99), st.sampled_from([0, 1e-8, 0.5, 30]), st.sampled_from([0.7, 1, 1.18, 3]))
def test_the_exponent_agrees_with_the_twin(seed, theta, alpha):
    rng = np.random.default_rng(seed)
    cumulative, growth = rng.uniform(0, 0.01, 30).cumsum(), np.exp(0.01 * np.arange(30))
    out, fit = np.empty((1, 30, LANES)), (np.full((1, LANES), x) for x in (0.004, 1.0 * theta))
    shrink_excess(to_lanes(cumulative[None]), *fit, growth, (5, 20), 1.0 * alpha, out)
    baseline = twins.invert(cumulative, theta)
    twin = twins.correct_by_exponent(baseline, 0.004 * growth, theta, 5, 19, alpha)
    np.testing.assert_allclose(twins.invert(out[0, :, 0], theta), twin, rtol=1e-6)
