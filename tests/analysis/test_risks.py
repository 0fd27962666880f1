"""People, person-years and absolute risks."""

from math import exp, expm1, log1p

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_fast import analyze
from kcor_fast.analysis.tables import risk_difference
from kcor_fast.results.columns import RISK_DIFFERENCES
from tests.cohorts import registry, settings, survivors, table_of, waves


def difference_by_formula(risk, theta, kcor):
    observed = -log1p(-risk)
    if not theta:
        return risk - (1 - exp(-observed / kcor))
    return risk - (1 - exp(-log1p(expm1(theta * observed) / kcor) / theta))


@given(st.floats(1e-4, 0.9), st.just(0.0) | st.floats(1e-3, 100), st.floats(0.05, 20))
def test_the_difference_follows_its_formula(risk, theta, kcor):
    with np.errstate(all="ignore"):
        found = risk_difference(*map(np.float64, (risk, theta, kcor)))
    assert found == pytest.approx(difference_by_formula(risk, theta, kcor), abs=1e-12)


def test_the_difference_is_what_an_effect_added_to_the_risk():
    harmed = waves() * np.where((np.arange(150) >= 14) & (np.arange(150) < 40), 1.5, 1)
    control, spared, treated = (
        survivors(1e6, *each) for each in ((0.002, 3), (0.001, 1), (0.001, 1, harmed))
    )
    row = analyze(table_of([control, treated]), settings(method="mle")).summary.row(0, named=True)
    assert row["risk_numerator"] == pytest.approx(1 - treated[53] / treated[2])
    assert row["risk_denominator"] == pytest.approx(1 - control[53] / control[2])
    added = spared[53] / spared[2] - treated[53] / treated[2]
    assert row["risk_difference"] == pytest.approx(added, rel=0.02)
    assert row["risk_if_kcor_1"] == pytest.approx(1 - spared[53] / spared[2], rel=0.01)


def test_a_stratum_with_an_empty_cohort_is_left_out_of_both_pooled_risks():
    table = registry(strata=3)
    for values in table.enrollments[0].counts.arrays.values():
        values[0, 0] = 0
    summary = analyze(table, settings(method="mle")).summary
    for name in ("risk_numerator", "risk_denominator"):
        assert summary[name][-1] == pytest.approx(summary[name][1:3].mean())


def test_pooled_risks_are_standardised_and_ignore_the_wave_correction():
    table = registry(strata=3)
    for values in table.enrollments[0].counts.arrays.values():
        values[0, 1] *= 3
    result = analyze(table, settings(method="mle", replicates=100, wave="17:40"))
    strata, pooled = result.summary.head(3).to_dicts(), result.summary.row(-1, named=True)
    for name in ("risk_numerator", "risk_denominator"):
        assert pooled[name] == pytest.approx(np.average([x[name] for x in strata], None, [3, 1, 1]))
    for name, kcor in RISK_DIFFERENCES.items():
        own = [
            difference_by_formula(x["risk_numerator"], x["theta_numerator"], pooled[kcor])
            for x in strata
        ]
        assert pooled[name] == pytest.approx(np.average(own, None, [3, 1, 1]))
    assert result.fits["risk"].equals(analyze(table, settings()).fits["risk"])


def test_a_cohort_counts_its_censored_and_its_person_years():
    alive = [1000.0 - 10 * np.arange(21)] * 2
    result = analyze(table_of(alive, exits=np.full((2, 20), 4)), settings(quiet_windows="2:12"))
    fit = result.fits.row(0, named=True)
    assert (fit["deaths"], fit["censored"]) == (120, 80)
    assert fit["person_years"] == pytest.approx((alive[0][:20].sum() - 60) * 7 / 365.25)
    assert fit["risk"] == pytest.approx(1 - np.prod(1 - 6 / alive[0][2:20]))
    people = {"enrolled": {"0": 1000, "1": 1000}, "left_out": {}, "accounts": {}}
    assert result.run["people"] == {"": people}
