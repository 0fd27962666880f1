"""Thinning, splitting, binning and injecting keep the books of a fixed cohort."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_fast.cohorts.table import Counts, Enrollment, Stratum
from kcor_fast.robustness.sampling import (
    binned,
    inject,
    rounding_caveat,
    split,
    thin,
    why_no_sample,
)

from .made_up import GROWTH, WEEKS, counts_of, during, frail, registry

cohorts = st.builds(
    lambda hazard, weeks, people, seed, leaving: counts_of(
        np.full((2, weeks), hazard), people, seed, leaving
    ),
    st.sampled_from([0.0, 0.01, 0.3, 3.0]),
    st.integers(1, 30),
    st.sampled_from([0, 1, 7, 5000, 10**10]),
    st.integers(0, 1000),
    st.sampled_from([0.0, 0.05]),
)
generators = st.integers(0, 1000).map(np.random.default_rng)


def assert_fixed_cohort(counts):
    left = counts.at_risk - counts.deaths - counts.exits
    np.testing.assert_allclose(left[..., :-1], counts.at_risk[..., 1:], rtol=1e-9, atol=1e-5)
    assert min(left.min(), counts.deaths.min(), counts.exits.min()) > -1e-5


@given(cohorts, generators)
def test_halves_add_up_to_the_cohort(counts, rng):
    first, second = split(counts, rng)
    for name, whole in counts.arrays.items():
        np.testing.assert_array_equal(getattr(first, name) + getattr(second, name), whole)
    assert_fixed_cohort(first)


@given(cohorts, st.floats(0, 1), generators)
def test_a_sample_holds_whole_people_in_their_own_weeks(counts, fraction, rng):
    sample = thin(counts, fraction, rng)
    assert_fixed_cohort(sample)
    for name, whole in counts.arrays.items():
        part = getattr(sample, name)
        assert (part <= whole).all() and (part == np.rint(part)).all()


def test_a_sample_has_binomial_noise():
    counts = counts_of(np.full((4000, 3), 0.1), 1000)
    deaths = thin(counts, 0.25, np.random.default_rng(0)).deaths[:, 0]
    assert deaths.mean() == pytest.approx(95 * 0.25, rel=0.01)
    assert deaths.var() == pytest.approx(95 * 0.25 * 0.75, rel=0.07)


def test_fractional_deaths_are_rounded_without_losing_any():
    counts = counts_of(np.full((1, 100), 0.0003), 1000)
    assert counts.deaths.max() < 0.5 and rounding_caveat(counts)
    assert thin(counts, 1, np.random.default_rng(0)).deaths.sum() == round(counts.deaths.sum())


def test_growing_risk_sets_cannot_be_sampled():
    assert "join" in why_no_sample(Counts(np.array([[5.0, 6.0]]), *np.zeros((2, 1, 2))))


@given(cohorts, st.sampled_from([2, 4]), st.integers(0, 3))
def test_bins_keep_their_deaths_and_the_skipped_weeks(counts, weeks, skip):
    given_ = counts.map(lambda values: values[None])
    after = binned(Enrollment(None, (Stratum(),), ("0", "1"), given_), weeks, skip).counts
    assert_fixed_cohort(after)
    starts = [t for t in range(counts.deaths.shape[1]) if t < skip or (t - skip) % weeks == 0]
    totals = (np.add.reduceat(each.deaths, starts, axis=-1) for each in (after, given_))
    np.testing.assert_allclose(*totals, rtol=1e-9, atol=1e-5)
    np.testing.assert_allclose(after.at_risk[..., starts], given_.at_risk[..., starts])


@given(cohorts, st.sampled_from([0.0, 2.0, 100.0]), st.floats(0.01, 100))
def test_injection_rebuilds_the_risk_sets(counts, theta, factor):
    injected = inject(counts, np.full(2, theta), np.full(counts.deaths.shape[1], factor), 0)
    assert_fixed_cohort(injected)
    np.testing.assert_array_equal(injected.at_risk[:, 0], counts.at_risk[:, 0])


@pytest.mark.parametrize("factor", [0.5, 1.0, 3.0])
def test_injection_gives_the_cohort_whose_members_had_that_hazard(factor):
    baseline, multiplier = 0.004 * GROWTH[None], during(range(20, 40), factor)
    before, truth = (
        counts_of(frail(baseline * each, 4.0), 10**6, leaving=0.002)
        for each in (np.ones(WEEKS), multiplier)
    )
    for name, values in (inject(before, np.array([4.0]), multiplier, 0)).arrays.items():
        np.testing.assert_allclose(values, getattr(truth, name), rtol=1e-9)


def test_samples_and_injections_keep_the_marks_of_spread_weeks():
    coarse = binned(registry().enrollments[0], 4, start=2).counts
    lengths = np.broadcast_to([1, 1] + [4] * 88, coarse.deaths.shape)
    rng = np.random.default_rng(0)
    for counts in (coarse, thin(coarse, 0.5, rng), *split(coarse, rng)):
        np.testing.assert_allclose(counts.interval_lengths, lengths)
    injected = inject(coarse.map(lambda x: x[0]), np.ones(3), np.full(90, 1.5), 2)
    np.testing.assert_allclose(injected.interval_lengths, lengths[0])
