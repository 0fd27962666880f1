"""Combining result folders, against statsmodels."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from kcor_fast import KcorError, Result, analyze
from kcor_fast.cohorts.table import CohortTable
from kcor_fast.core.weeks import parse_week
from kcor_fast.registries.combine import combine, combine_results, random_effects
from kcor_fast.report.combine import document
from kcor_fast.report.text import document_lines
from tests.cohorts import registry, settings, survivors, table_of, waves

STORED = Path(__file__).parents[1] / "stored" / "1" / "result"
QUICK = {"method": "mle", "interval": "delta", "replicates": 1000, "selection": False}
PLAIN = {**QUICK, "diagnostics": False}


def saved(folder, table, **changes):
    analyze(table, settings(**PLAIN | changes)).save(folder)
    return folder


def by_statsmodels(values, errors, confidence=0.95):
    # With a finer tolerance than its own, rounding makes statsmodels give up and set τ² to 0.
    fit = combine_effects(values, errors**2, method_re="iterated", maxiter=500)
    variance = max(fit.var_hksj_re, fit.var_eff_w_re)
    reach = stats.t.ppf((1 + confidence) / 2, len(values) - 1) * variance**0.5
    ahead = stats.t.ppf((1 + confidence) / 2, len(values) - 2) * (variance + fit.tau2) ** 0.5
    return fit.mean_effect_re, reach, fit.tau2, max(fit.i2, 0), ahead, fit.weights_rel_re


@pytest.mark.parametrize("count", [2, 3, 7, 200])
@pytest.mark.parametrize("between", [0, 0.05, 2])
def test_random_effects_agree_with_statsmodels(count, between):
    random = np.random.default_rng([count, int(100 * between)])
    for _ in range(5):
        errors = np.exp(random.uniform(-5, 0, count))
        values = random.normal(0.2, np.hypot(errors, between))
        ours = random_effects(values, errors**2, 0.9)
        for found, wanted in zip(ours, by_statsmodels(values, errors, 0.9), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-8)
        spread = ((values - ours.mean) ** 2 / (errors**2 + ours.tau2)).sum()
        assert spread == pytest.approx(count - 1, rel=1e-9) if ours.tau2 else spread < count - 1


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Four folders. The last is too small to be identified."""
    root, full = tmp_path_factory.mktemp("sites"), {"diagnostics": True, "selection": True}
    sizes = {"a": 200_000, "b <i>#1": 300_000, "c": 400_000, "d": 600}
    return [
        saved(root / name, registry(seed, people), **full)
        for seed, (name, people) in enumerate(sizes.items())
    ]


def test_every_scope_is_the_meta_analysis_of_its_summaries(sites, tmp_path):
    combined = combine(sites, tmp_path)
    written = pl.read_csv(tmp_path / "combined.csv", schema=combined.schema)
    assert_frame_equal(written, combined, check_exact=True)
    assert " ".join(combined.columns).startswith(
        "enrollment stratum numerator denominator scope registries kcor lower upper tau2 i2 "
        "prediction_lower prediction_upper"
    )
    summaries = pl.concat(Result.load(each).summary for each in sites)
    several = combined.filter(pl.col("registries") > 2)
    assert set(several["scope"]) == {"every", "identified", "selection"}
    for row in several.to_dicts():
        names = ["kcor", "wide_lower", "wide_upper"]
        if row["scope"] == "selection":
            names = [f"selection_{name}" for name in ("kcor", "lower", "upper")]
        own = summaries.filter(stratum=row["stratum"]).drop_nulls(names)
        own = own.filter(verdict="identified") if row["scope"] == "identified" else own
        values, lower, upper = np.log(own.select(names).to_numpy().T)
        mean, reach, tau2, i2, ahead, weights = by_statsmodels(values, (upper - lower) / 3.919928)
        wanted = {
            "registries": len(own),
            "kcor": np.exp(mean),
            "lower": np.exp(mean - reach),
            "upper": np.exp(mean + reach),
            "tau2": tau2,
            "i2": i2,
            "prediction_upper": np.exp(mean + ahead),
            "identified_weight": weights @ (own["verdict"] == "identified").to_numpy(),
        }
        assert {name: row[name] for name in wanted} == pytest.approx(wanted, rel=1e-4, abs=1e-8)
    assert combined.filter(scope="every")["identified_weight"].min() < 1


def test_a_lone_registry_keeps_its_limits_and_one_without_any_is_listed(sites, tmp_path, caplog):
    bare = saved(tmp_path / "bare", registry(9), interval="bootstrap", replicates=0)
    combined = combine([sites[0], bare], tmp_path / "out").filter(scope="every")
    own = Result.load(sites[0]).summary.select("kcor", "wide_lower", "wide_upper")
    assert combined.select("kcor", "lower", "upper").rows() == own.rows()
    assert combined["tau2"].null_count() == len(combined) and "with limits: bare." in caplog.text
    readings = pl.read_csv(tmp_path / "out" / "combined_registries.csv")
    assert set(readings.filter(registry="bare", scope="every")["left_out"]) == {"no limits"}
    assert combine(bare, tmp_path / "out").is_empty()


def test_the_confidence_of_a_folder_does_not_change_its_weight(sites, tmp_path):
    usual, narrow = (
        saved(tmp_path / str(each), registry(9), confidence=each) for each in (0.95, 0.8)
    )
    assert_frame_equal(combine([sites[0], narrow]), combine([sites[0], usual]), rel_tol=1e-5)


def test_enrollments_are_matched_unless_each_registry_has_one(sites, tmp_path):
    later = saved(tmp_path / "later", registry(8, enroll="2021-30"))
    assert combine([sites[0], later]).filter(scope="every").row(0)[::5][:2] == (None, 2)
    both = (*registry(6).enrollments, *registry(7, enroll="2021-30").enrollments)
    twice = saved(tmp_path / "two", CohortTable(both, first_birth_year=1930))
    combined = combine([*sites[:2], later, twice]).filter(scope="every", stratum="pooled")
    assert dict(combined.select("enrollment", "registries").rows()) == {"2021-24": 3, "2021-30": 2}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "v6", "interval": "bootstrap", "replicates": 0}, "method: .* has v6"),
        ({"report_week": 40}, "horizon .* has t = 52, .* has t = 40"),
    ],
)
def test_unlike_results_are_refused(sites, tmp_path, changes, message):
    with pytest.raises(KcorError, match=message):
        combine([sites[0], saved(tmp_path / "other", registry(0), **changes)], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_same_registry_is_refused_in_any_guise(sites, tmp_path):
    counts = registry(0).enrollments[0].counts
    enrolled_later = table_of(counts.at_risk[..., 6:], "2021-30")
    guises = [
        sites[0] / ".." / "a",
        shutil.copytree(sites[0], tmp_path / "a"),
        saved(tmp_path / "shorter", registry(0), end=125, seed=1, birth_years="1930:1939"),
        saved(tmp_path / "later", enrolled_later, quiet_windows=["2:8", "93:114"]),
    ]
    for each in guises:
        with pytest.raises(KcorError, match="same registry"):
            combine([sites[0], sites[1], each])


def test_a_first_release_folder_is_widened_by_its_pairs_dispersion(tmp_path, caplog):
    """Its own wide interval is by the cohorts' dispersions."""
    folder = Path(shutil.copytree(STORED, tmp_path / "old"))
    hazards = pl.read_csv(folder / "hazards.csv")
    swing = (pl.col("t") % 2 * (pl.col("cohort") == 1)) * 15
    hazards = hazards.with_columns(pl.col("deaths") + swing)
    hazards.write_csv(folder / "hazards.csv")
    deaths = hazards.filter(pl.col("t") >= 2, stratum="all")["deaths"].to_numpy().reshape(-1, 18)
    tables = [deaths[:2, t : t + 2] for t in range(17)]
    phi = np.mean([stats.chi2_contingency(x, False)[0] * (1 - 1 / x.sum()) for x in tables])
    assert phi > 1.5
    combined = combine(folder)
    assert set(combined["scope"]) == {"every"} and "first release: old." in caplog.text
    for row in Result.load(folder).summary.to_dicts():
        wanted = row["kcor"] * (row["upper"] / row["kcor"]) ** phi**0.5
        assert combined.filter(stratum=row["stratum"])["upper"].item() == pytest.approx(wanted)


def test_old_and_new_folders_of_the_same_counts_combine_alike(sites, tmp_path):
    noisy = registry(5).enrollments[0].counts
    swing = np.random.default_rng(0).uniform(0.7, 1.3, noisy.deaths.shape)
    alive = 200_000 - np.cumsum(np.rint(noisy.deaths * swing), axis=-1)
    new = saved(tmp_path / "new", table_of(alive, "2021-24"))
    old = Path(shutil.copytree(new, tmp_path / "old"))
    record = json.loads((old / "run.json").read_bytes())
    del record["dispersion_of"]
    (old / "run.json").write_text(json.dumps(record))
    summary = pl.read_csv(old / "summary.csv")
    assert summary["dispersion"].min() > 2
    summary.with_columns(dispersion=1.0, wide_lower="lower").write_csv(old / "summary.csv")
    assert_frame_equal(combine([old, sites[0]]), combine([new, sites[0]]))


def test_the_page_links_each_report_and_keeps_names_text(sites, tmp_path):
    (sites[1] / "report.html").write_text("its page")
    combine(sites, sites[0].parent)
    page = (sites[0].parent / "combined.html").read_text("utf-8")
    assert 'href="b%20%3Ci%3E%231/report.html"' in page and "<i>" not in page
    assert (
        ">weight</text>" in page and "weeks since enrollment" in page and "nan" not in page.split()
    )
    assert_frame_equal(combine(sorted(sites[0].parent.glob("[!.]*"))), combine(sites))


def test_a_wave_exponent_in_one_registry_is_remarked(tmp_path, caplog):
    plain = saved(tmp_path / "plain", registry(1))
    alpha = {"wave": "17:40", "wave_alpha": 1.2, "interval": "bootstrap", "replicates": 40}
    combine([plain, saved(tmp_path / "alpha", registry(2), **alpha)])
    assert "plain has none, alpha has an exponent." in caplog.text


@pytest.mark.parametrize("reversed_first", [True, False])
def test_a_reversed_pair_is_inverted_to_the_more_common_order(sites, tmp_path, reversed_first):
    other = saved(tmp_path / "other", registry(9), pairs="0:1", selection=True)
    combination = combine_results([other, *sites[:2]][:: 1 if reversed_first else -1], None)
    assert set(combination.combined.select("numerator", "denominator").rows()) == {("1", "0")}
    assert set(combination.combined.filter(scope="every")["registries"]) == {3}
    assert "The pair 0:1 of other is inverted to 1:0" in combination.warnings[0]
    own = Result.load(other).summary.filter(stratum="all")
    for scope, names in [
        ("every", ["kcor", "wide_upper", "wide_lower"]),
        ("selection", ["selection_kcor", "selection_upper", "selection_lower"]),
    ]:
        used = combination.readings.filter(registry="other", stratum="all", scope=scope)
        assert used.select("kcor", "lower", "upper").row(0) == pytest.approx(
            [1 / x for x in own.select(names).row(0)]
        )
    drawn = next(each for each in combination.registries if each.name == "other").details.curves
    assert drawn.filter(stratum="all", numerator="1", t=own["t"][0])["kcor"].item() == (
        pytest.approx(1 / own["kcor"].item())
    )


def test_a_registry_with_both_orders_counts_once_in_each(sites, tmp_path):
    both = saved(tmp_path / "both", registry(9), pairs=["0:1", "1:0"])
    combined = combine([sites[0], both]).filter(scope="every", stratum="all")
    assert dict(combined.select("numerator", "registries").rows()) == {"1": 2, "0": 1}


@pytest.mark.parametrize(
    ("passing", "cell", "tone"), [(1, "1 of 4", "warning"), (3, "3 of 4", "plain")]
)
def test_the_identified_scope_stands_out_only_with_most_registries(
    sites, tmp_path, passing, cell, tone
):
    unchecked = [saved(tmp_path / str(seed), registry(seed)) for seed in range(9, 13 - passing)]
    combination = combine_results([*sites[:passing], *unchecked], None)
    folded = (x for x in list(document(combination, tmp_path).sections)[1].blocks)
    table = next(x for x in folded if "1930-1939" in getattr(x, "title", "")).blocks[-1].blocks[-1]
    rows = {row.cells[0]: row for row in table.rows}
    assert (rows["only the identified"].cells[3], rows["only the identified"].tone) == (cell, tone)
    assert rows["every registry"].cells[3] == "4"


def test_searched_windows_give_a_warning_with_those_of_the_summed_registries(tmp_path):
    mild = 1 + (waves() - 1) / 2
    folders = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        alive = [survivors(6_000, 0.001, 0.5, mild, random)[: 151 - seed] for _ in range(2)]
        folders.append(
            saved(tmp_path / str(seed), table_of(alive, "2021-24"), quiet_windows="auto")
        )

    def weeks_in_waves(windows):
        spans = ([parse_week(x) - parse_week("2021-24") for x in y.split(":")] for y in windows)
        return sum((mild[first : last + 1] > 1).sum() for first, last in spans)

    alone = [weeks_in_waves(Result.load(x).run["settings"]["quiet_windows"]) for x in folders]
    (warning,) = combine_results(folders, None).warnings
    offered = re.fullmatch(r".*each registry alone.*quiet_windows: \[(.*)\]", warning)[1].split(
        ", "
    )
    assert len(offered) == 3
    assert weeks_in_waves(offered) == 0
    assert max(alone) > 20
    assert not combine_results(folders[:1], None).warnings


def as_file(folder, path, change=lambda text: text):
    path.write_text(change((folder / "estimates.csv").read_text()), "utf-8")
    return path


def test_files_of_estimates_and_results_give_the_numbers_of_their_folders(sites, tmp_path):
    files = [as_file(sites[0], tmp_path / "a.csv"), *(x / "estimates.csv" for x in sites[1:])]
    expected = combine_results(sites, None)
    results = {each.name: Result.load(each) for each in sites}
    (tmp_path / "a").mkdir()
    as_file(sites[0], tmp_path / "a" / "estimates.csv")
    for sources in (files, results, [files[0], *sites[1:]], [tmp_path / "a", *sites[1:]]):
        found = combine_results(sources, None)
        assert_frame_equal(found.combined, expected.combined, check_exact=True)
        assert_frame_equal(found.readings, expected.readings, check_exact=True)
        assert bool(found.notes) == (sources is not results)
    assert_frame_equal(combine(results.values()), expected.combined)
    own = results["a"].estimates.select("robust_lower", "robust_upper")
    assert_frame_equal(expected.readings.filter(registry="a", scope="every")[own.columns], own)


def test_a_file_that_a_spreadsheet_saved_gives_the_same(sites, tmp_path):
    def european(text):
        text = re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))
        text = text.replace(";1;0;", ";1,0;0,0;")
        return "\ufeff" + text.replace("false", "FALSE").replace("\n", "\r\n") + ";;;\r\n"

    resaved = as_file(sites[0], tmp_path / "a.csv", european)
    assert_frame_equal(combine([resaved, sites[1]]), combine(sites[:2]), check_exact=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("ci_lower", "lower"), "is not a file of estimates.*ci_lower"),
        (lambda text: text.partition("\n")[0], "has no rows"),
        (lambda text: text + text.partition("\n")[2], "row 6.*repeats a contrast"),
        (lambda text: text.replace("2021-24", "Jun-21"), "row 2, column 'enrollment'.*not a week"),
        (lambda text: text[:-40], "row 5, column 'verdict'"),
        (lambda text: text.replace(",mle,", ",v6,"), "has v6"),
        (lambda text: text.replace(",52,", ",40,"), "has t = 40"),
    ],
)
def test_a_file_that_does_not_fit_is_named_with_the_cause(sites, tmp_path, change, message):
    with pytest.raises(KcorError, match=f"north.csv.*{message}"):
        combine([sites[1], as_file(sites[0], tmp_path / "north.csv", change)])


def test_a_registry_is_refused_twice_though_it_sends_no_counts(sites, tmp_path):
    copy = as_file(sites[0], tmp_path / "north.csv")
    whole = pl.read_csv(copy)
    edited = {"sorted": whole.reverse(), "cut": whole.tail(1)}
    for name, table in edited.items():
        table.write_csv(tmp_path / f"{name}.csv", float_precision=9)
    files = [sites[0] / "estimates.csv", *(tmp_path / f"{name}.csv" for name in edited)]
    for again in (sites[0], *files, Result.load(sites[0])):
        with pytest.raises(KcorError, match="same registry twice"):
            combine([copy, sites[1], again])
    with pytest.raises(KcorError, match="named twice"):
        combine([sites[0], sites[0] / "estimates.csv"])


def test_the_headline_names_the_cohorts_and_marks_merged_counts(sites, tmp_path):
    named = saved(tmp_path / "n", registry(9), level_names={"1": "dosed", "0": "undosed"})
    merged = as_file(named, tmp_path / "m.csv", lambda text: text.replace(",false,", ",true,"))
    combination = combine_results([sites[0], merged], tmp_path / "out", "svg")
    assert combination.combined.filter(scope="every")["merged_counts"].all()
    assert not combination.combined.filter(scope="identified")["merged_counts"].any()
    shown = " ".join(document_lines(document(combination, tmp_path)))
    assert "Dosed against undosed" in shown and "that dosed worsened against undosed" in shown
    assert re.search(r"every registry +[\d.]+ \[.*?\]\*", shown) and "* From merged" in shown
    assert (tmp_path / "out" / "figures" / "combined_1_forest.svg").exists()
