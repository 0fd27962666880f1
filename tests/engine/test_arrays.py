"""`estimate` and `draw`: the method on arrays."""

import re
import subprocess
import sys
import threading
import tracemalloc
from dataclasses import fields

import numpy as np
import polars as pl
import pytest

import kcor_fast as kcor
from kcor_fast.cohorts.table import CohortTable, Counts, Enrollment, Stratum
from kcor_fast.engine import arrays
from kcor_fast.settings.methods import METHODS
from kcor_fast.settings.model import calendar_enrollments
from kcor_fast.simulation.draw import draw_table
from kcor_fast.simulation.scenarios import parse_scenario
from kcor_fast.simulation.trials import rows_of_blocks

NULL = kcor.draw("gamma-null", 6, seed=1)
DELTA = NULL.settings.replace(method="mle", interval="delta", jobs=1)
POINTS = NULL.settings.replace(method="mle", replicates=0, diagnostics=False, jobs=1)
IN_SUMMARY = {
    "ci_lower": "wide_lower",
    "ci_upper": "wide_upper",
    **{x: x for x in ("kcor", "robust_lower", "robust_upper", "late_kcor", "wave_shift")},
}


def mixed():
    """Data sets that pass, that fail a check, that are censored, that are tiny, and empty."""
    changes = [
        {},
        {"overdispersion": 3},
        {"treated.waves": [{"weeks": "40:50", "factor": 2}]},
        {"treated.censoring": {"weeks": "10:40", "share": 0.5}},
        {"treated.censoring": {"weeks": "100:110", "share": 0.1}},
        {"people": 150},
        {},
    ]
    drawn = [kcor.draw({"base": "gamma-null", **x}, 1, seed=i) for i, x in enumerate(changes)]
    counts = np.concatenate([[each.at_risk, each.deaths] for each in drawn], axis=1)
    counts[:, -1, 1] = 0
    return counts


def analyzed(at_risk, deaths, settings):
    exits = np.pad((at_risk - deaths)[..., :-1] - at_risk[..., 1:], ((0, 0), (0, 0), (0, 1)))
    strata = tuple(Stratum(groups=(str(i),) * (len(deaths) > 1)) for i in range(len(deaths)))
    (week,) = calendar_enrollments(settings) or [None]
    table = CohortTable((Enrollment(week, strata, ("0", "1"), Counts(at_risk, deaths, exits)),))
    return kcor.analyze(table, settings)


def assert_same(first, second, rtol=0):
    for name in (each.name for each in fields(first)):
        ours, theirs = (np.ravel(getattr(each, name)) for each in (first, second))
        if rtol and ours.dtype == float:
            np.testing.assert_allclose(ours, theirs, rtol, rtol, err_msg=name)
        else:
            np.testing.assert_array_equal(ours, theirs, name)


@pytest.mark.parametrize(
    "changes",
    [
        *({"method": method, "replicates": 64} for method in METHODS),
        {"method": "mle", "interval": "delta"},
        {"method": "mle", "interval": "delta", "wave": "85:95", "report_week": 100, "end": 109},
    ],
    ids=str,
)
def test_it_equals_analyze(changes):
    """Replicates are drawn by the stratum's label, so here even the bootstrap's limits agree."""
    (at_risk, deaths), settings = mixed(), NULL.settings.replace(jobs=1, **changes)
    found, result, count = (
        kcor.estimate(at_risk, deaths, settings),
        analyzed(at_risk, deaths, settings),
        len(deaths),
    )
    summary, fits = result.summary[:count], result.fits[: 2 * count]
    for ours, theirs in IN_SUMMARY.items():
        np.testing.assert_allclose(getattr(found, ours), summary[theirs], 1e-9, err_msg=ours)
    assert found.identified.tolist() == (summary["verdict"] == "identified").to_list()
    assert found.no_range.tolist() == summary["no_range"].to_list()
    assert found.t == summary["t"][0]
    for name in ("k", "theta"):
        np.testing.assert_allclose(getattr(found, name).ravel(), fits[name], 1e-9)
    curves = result.curves["kcor"].to_numpy().reshape(count + 2, -1)[:count]
    accumulated = np.isin(np.arange(120), result.curves["t"])
    np.testing.assert_allclose(found.curve[:, accumulated], curves, 1e-9)
    assert np.isnan(found.curve[:, ~accumulated]).all()
    assert 0 < found.identified.sum() < count - 2
    assert 0 < np.isfinite(found.robust_lower).sum() < count


def test_with_a_calendar_each_data_set_is_searched_for_a_wave_in_its_anchor():
    scenario = {"base": "gamma-null", "enroll": "2021-24"}
    calm, in_wave = (
        kcor.draw(scenario | {"waves": [{"weeks": "3:9", "factor": factor}]}, 1)
        for factor in (1, 2)
    )
    counts = np.concatenate([[each.at_risk, each.deaths] for each in (calm, in_wave)], axis=1)
    unsearched = calm.settings.replace(method="mle", replicates=0)
    settings = unsearched.replace(anchor_search=None)
    verdicts = [analyzed(*counts[:, [i]], settings).summary["verdict"][0] for i in (0, 1)]
    assert verdicts == ["identified", "not identified"]
    assert kcor.estimate(*counts, settings).identified.tolist() == [True, False]
    assert kcor.estimate(*counts, unsearched).identified.all()


def test_settings_decide_the_work():
    bare, full = (kcor.estimate(NULL.at_risk, NULL.deaths, x) for x in (POINTS, DELTA))
    np.testing.assert_array_equal(bare.curve, full.curve)
    assert full.identified.any()
    assert not bare.identified.any()
    assert np.isnan([bare.ci_lower, bare.ci_upper, bare.robust_lower, bare.robust_upper]).all()


def test_cohort_0_is_the_reference():
    effects = [{"weeks": "10:19", "factor": 3}]
    harm = kcor.draw({"base": "gamma-null", "noise": False, "effects": effects}, 1)
    found = kcor.estimate(harm.at_risk[0], harm.deaths[0], POINTS)
    assert (found.kcor.shape, found.k.shape, found.curve.shape) == ((), (2,), (120,))
    assert harm.true_kcor > 1.3
    assert found.kcor == pytest.approx(harm.true_kcor, 1e-4)
    np.testing.assert_allclose(found.curve, harm.true_curve, 1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda x, dtype=dtype: x.astype(dtype) for dtype in ("u4", "i8", ">i4", "f4", "g")),
        np.asfortranarray,
        lambda x: x[::-1, ..., ::-1].copy()[::-1, ..., ::-1],
        lambda x: np.broadcast_to(x, x.shape),  # read-only
        lambda x: np.asfortranarray(x.reshape(3, 1, 2, 2, -1)),
        np.ndarray.tolist,
        np.ma.masked_invalid,
    ],
)
def test_any_dtype_and_order(convert):
    at_risk, deaths = convert(NULL.at_risk.copy()), convert(NULL.deaths.copy())
    found = kcor.estimate(at_risk, deaths, DELTA)
    assert found.kcor.shape == found.identified.shape == np.shape(deaths)[:-2]
    assert_same(found, kcor.estimate(NULL.at_risk, NULL.deaths, DELTA))
    assert np.array_equal(np.ravel(at_risk), NULL.at_risk.ravel())


def test_rounding_of_expected_counts_is_no_growth():
    exact = kcor.draw({"base": "gamma-null", "noise": False, "people": 5_000_000}, 1)
    single = kcor.estimate(exact.at_risk.astype("f4"), exact.deaths.astype("f4"), DELTA)
    assert single.identified.all()
    assert_same(single, kcor.estimate(exact.at_risk, exact.deaths, DELTA), rtol=1e-4)


def test_no_data_sets_give_empty_arrays():
    assert kcor.estimate(NULL.at_risk[:0], NULL.deaths[:0], DELTA).curve.shape == (0, 120)


@pytest.mark.parametrize(
    "settings", [DELTA, POINTS.replace(replicates=64)], ids=["delta", "bootstrap"]
)
def test_threads_and_pieces_change_nothing(settings, monkeypatch):
    drawn, threads, answer = kcor.draw("gamma-null", 50), set(), arrays.answer
    whole = kcor.estimate(drawn.at_risk, drawn.deaths, settings)
    both = threading.Barrier(2, timeout=20)

    def when_both_are_at_work(*given):
        threads.add(threading.get_ident())
        both.wait()
        return answer(*given)

    monkeypatch.setattr(arrays, "PIECE_COHORT_WEEKS", 1)
    monkeypatch.setattr(arrays, "answer", when_both_are_at_work)
    assert_same(kcor.estimate(drawn.at_risk, drawn.deaths, settings.replace(jobs=2)), whole)
    assert len(threads) == 2


def test_memory_does_not_grow_beyond_the_results():
    def beyond_results(data_sets):
        given = (
            np.broadcast_to(x[:2].astype("i4"), (data_sets // 2, 2, 2, 120))
            for x in (NULL.at_risk, NULL.deaths)
        )
        tracemalloc.start()
        found = kcor.estimate(*given, POINTS)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert held > found.curve.nbytes
        return peak - held

    few, many = beyond_results(1200), beyond_results(12_000)
    assert many < 1.2 * few < 30e6


def test_polars_is_not_imported():
    script = (
        "import sys, kcor_fast as kcor; drawn = kcor.draw('gamma-null', 2);"
        "kcor.estimate(drawn.at_risk, drawn.deaths, drawn.settings); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "kcor_fast.engine.arrays" in modules
    assert "polars" not in modules


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("at_risk", np.nan, "at_risk[2, 17, 1, 30] is nan."),
        ("at_risk", np.inf, "at_risk[2, 17, 1, 30] is inf."),
        ("at_risk", -1, "at_risk[2, 17, 1, 30] is -1."),
        ("at_risk", np.ma.masked, "at_risk[2, 17, 1, 30] is nan."),
        ("deaths", np.nan, "deaths[2, 17, 1, 30] is nan."),
        ("deaths", np.inf, "deaths[2, 17, 1, 30] is inf."),
        ("deaths", -0.5, "deaths[2, 17, 1, 30] is -0.5."),
        ("deaths", 971, "deaths[2, 17, 1, 30] is 971, but at_risk[2, 17, 1, 30] is only 970."),
        (
            "at_risk",
            971,
            "at_risk[2, 17, 1, 29] is 971 and 1 die, but the next week starts with 971.",
        ),
    ],
)
def test_a_count_that_cannot_be_is_refused_with_its_index(name, value, said, monkeypatch):
    monkeypatch.setattr(arrays, "PIECE_COHORT_WEEKS", 1)
    deaths = np.ma.ones((3, 20, 2, 120))
    given = {"at_risk": 1001 - deaths.cumsum(axis=-1), "deaths": deaths}
    given[name][2, 17, 1, 30] = value
    with pytest.raises(kcor.KcorError, match=re.escape(said)):
        kcor.estimate(**given, settings=POINTS.replace(jobs=2))


@pytest.mark.parametrize(
    ("at_risk", "deaths", "said"),
    [
        (NULL.at_risk[0, 0], NULL.deaths[0, 0], "at_risk has the shape (120,)"),
        (NULL.at_risk, NULL.deaths.swapaxes(1, 2), "deaths has the shape (6, 120, 2)"),
        (NULL.at_risk[..., :0], NULL.deaths[..., :0], "at_risk has the shape (6, 2, 0)"),
        (NULL.at_risk, NULL.deaths[0], "(6, 2, 120), but deaths has (2, 120)"),
        ([[3, 2], [3]], NULL.deaths, "The rows of at_risk differ in length"),
        (NULL.at_risk, NULL.deaths + 0j, "deaths has the dtype complex128"),
        (NULL.deaths[0].astype("u4"), NULL.at_risk[0].astype("u4"), "deaths[0, 0] is 100000, but"),
        (NULL.at_risk[..., :15], NULL.deaths[..., :15], "No quiet week lies in follow-up"),
    ],
)
def test_arrays_of_the_wrong_form_are_refused(at_risk, deaths, said):
    with pytest.raises(kcor.KcorError, match=re.escape(said)):
        kcor.estimate(at_risk, deaths, POINTS)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"method": "mle"}, "then Settings"),
        (kcor.Settings(), "No quiet window"),
        (POINTS.replace(quiet_windows="auto"), "cannot be searched for"),
        (POINTS.replace(pairs="0:1"), "cohort 1 with cohort 0"),
        (POINTS.replace(reference="1"), "cohort 1 with cohort 0"),
        (POINTS.replace(wave="90:99", wave_cohort="2"), "wave correction is for level 2"),
        (POINTS.replace(enroll="2021-24", end="2021-01"), "lies before t = 0"),
        (kcor.Settings(preset="czech"), "start in one week"),
    ],
)
def test_settings_that_do_not_suit_arrays_are_refused(settings, said):
    with pytest.raises(kcor.KcorError, match=said):
        kcor.estimate(NULL.at_risk, NULL.deaths, settings)


def test_draw_gives_what_simulate_gives():
    drawn = kcor.draw("registry-null", 1, seed=3)
    settings = drawn.settings.replace(replicates=64)
    summary = kcor.analyze(kcor.simulate("registry-null", seed=3), settings).summary
    found = kcor.estimate(drawn.at_risk, drawn.deaths, settings)
    np.testing.assert_allclose(
        [found.kcor, found.ci_upper], summary["kcor", "wide_upper"].to_numpy().T
    )
    assert not np.array_equal(drawn.deaths, kcor.draw("registry-null", 1, seed=4).deaths)


@pytest.mark.parametrize(
    ("scenario", "data_sets", "said"),
    [
        ({"strata": [{"k": 0.001}, {"k": 0.002}]}, 5, "has strata"),
        *(("gamma-null", x, f"data_sets is {x}") for x in (0, 2.5, True)),
    ],
)
def test_draw_refuses(scenario, data_sets, said):
    with pytest.raises(kcor.KcorError, match=said):
        kcor.draw(scenario, data_sets)


def test_the_rows_of_a_sweep_are_those_of_a_run():
    scenario = parse_scenario({"base": "gamma-null", "people": 3000})
    settings = DELTA.replace(selection=True, wave="85:95", report_week=100)
    (rows,) = rows_of_blocks(scenario, settings, [(3, [5])])
    summary = kcor.analyze(draw_table(scenario, 3, [5, 0]), settings).summary[:3]
    summary = summary.rename(
        lambda x: x.replace("_numerator", "_treated").replace("_denominator", "_control")
    )
    shared = [name for name in rows.columns if name in summary]
    assert {"robust_lower", "no_range", "raw_ratio", "status_treated", "selection_kcor"} < {*shared}
    for ours, theirs in zip(rows[shared].rows(), summary[shared].rows(), strict=True):
        assert ours == pytest.approx(theirs)


def test_blocks_that_share_a_call_give_the_rows_that_they_give_alone():
    """To the last digit, since the number of workers decides which blocks are together."""
    scenario = parse_scenario({"base": "registry-null", "people": 20_000})
    settings = scenario.settings(method="mle", interval="delta", selection=True, comparators=True)
    blocks = [(5, [0, 0]), (5, [0, 1]), (1, [0, 2])]
    together = rows_of_blocks(scenario, settings, blocks)
    assert len(together) == 2
    alone = [rows_of_blocks(scenario, settings, [block])[0] for block in blocks]
    assert pl.concat(together).equals(pl.concat(alone))
