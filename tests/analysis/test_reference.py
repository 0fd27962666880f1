"""Against the reference implementation's results on the national table."""

import numpy as np
import polars as pl
import pytest

from kcor_fast import Settings, analyze, read
from kcor_fast.analysis.run import plan_enrollments
from tests.engine.test_selection import assert_search_agrees_with_the_grid

PAIR = ["stratum", "numerator", "denominator"]


@pytest.fixture(scope="module")
def national(reference_dir):
    settings = Settings(preset="czech-reference", enroll="2021-24")
    return read(reference_dir / "data" / "czech_cohorts_2021_24.csv.gz", settings), settings


@pytest.fixture(scope="module")
def result(national):
    return analyze(*national)


def expected(reference_dir, name):
    path = reference_dir / "expected" / f"czech_2021_24_reference_{name}.csv"
    return pl.read_csv(path, infer_schema=False)


def test_curves(result, reference_dir):
    theirs = expected(reference_dir, "curves")
    both = theirs.join(result.curves, on=[*PAIR, "week"], suffix="_ours")
    assert (
        len(both)
        == len(theirs)
        == len(result.curves.drop_nulls("kcor").filter(pl.col("stratum") != "pooled"))
    )
    np.testing.assert_allclose(both["kcor_ours"], both["kcor"].cast(float), rtol=1e-5)


def test_fits(result, reference_dir):
    both = expected(reference_dir, "fits").join(
        result.fits, on=["stratum", "cohort"], suffix="_ours"
    )
    assert len(both) == 30
    assert both["status"].equals(both["status_ours"])
    np.testing.assert_allclose(both["k_ours"], both["k"].cast(float), rtol=1e-8)
    assert list(both["theta_ours"]) == pytest.approx(
        list(both["theta"].cast(float)), rel=1e-5, abs=0.003
    )


def test_the_interval_carries_the_noise_of_anchor_and_theta(result):
    row = result.summary.row(by_predicate=pl.concat_str(PAIR) == "all20", named=True)
    assert (row["week"], row["kcor"]) == ("2022-24", pytest.approx(1.081, abs=5e-4))
    assert (row["lower"], row["upper"]) == pytest.approx((1.03, 1.13), abs=0.01)


def test_quality_flag(result):
    (detail,) = result.quality_flag["2021-24"]
    assert (detail["stratum"], detail["status"]) == ("1920-1929", "INSUFFICIENT_SIGNAL")


def test_v6_gives_table_s6(national):
    table, settings = national
    v6 = settings.replace(method="v6", wave=None, quiet_windows="2022-24:2024-16", replicates=0)
    fits = analyze(table, v6).fits.filter(
        pl.col("stratum").is_between(pl.lit("1930"), pl.lit("1990"))
    )
    assert list(fits.filter(cohort="0")["theta"].round(2)) == [
        0.80,
        2.97,
        6.98,
        13.13,
        23.02,
        16.79,
    ]
    assert fits.filter(cohort="2")["theta"].max() < 0.005


def test_the_exponent_gives_the_curves_of_version_7_6(national, reference_dir):
    table, settings = national
    ours = analyze(table, settings.replace(wave_alpha=1.18, replicates=0, selection=False))
    path = reference_dir / "expected" / "czech_2021_24_v7.6_curves.csv"
    theirs = pl.read_csv(path, infer_schema=False)
    both = theirs.join(ours.curves, on=[*PAIR, "week"], suffix="_ours")
    assert len(both) == len(theirs)
    np.testing.assert_allclose(both["kcor_ours"], both["kcor"].cast(float), rtol=1e-4)
    assert ours.summary["wave_factor_at_one"].is_null().all()


@pytest.mark.parametrize("wave", [None, "2021-41:2022-12"])
def test_the_search_agrees_with_the_whole_grid(national, wave):
    table, settings = national
    ((_, cohorts, plan),), _ = plan_enrollments(table, settings.replace(wave=wave))
    assert_search_agrees_with_the_grid(cohorts, plan)


def test_the_midpoint_hazard_gives_table_s7(reference_dir):
    flags = {"method": "v6", "wave": None, "hazard": "midpoint", "birth_years": "1925:1984"}
    settings = Settings(preset="czech", enroll="2021-24", replicates=0, selection=False, **flags)
    table = read(reference_dir / "data" / "czech_cohorts_2021_24.csv.gz", settings)
    last = analyze(table, settings).hazards.filter(week="2024-16")
    published = {
        "0": [0.776341, 0.307169, 0.123097, 0.045475, 0.014969, 0.005260],
        "2": [0.517284, 0.167345, 0.057675, 0.023136, 0.009582, 0.004117],
    }
    for level, values in published.items():
        assert last.filter(cohort=level)["cumulative"][:6].round(6).to_list() == values
