"""`kcor aggregate --min-count` writes true sums, none of them small."""

import re
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_with_min_count
from kcor_fast.report.aggregate import moves

from .helpers import ENROLL, Person, krf_rows, save, some_people

COLUMNS = ["cohort_id", "t", "n_at_risk", "n_events", "n_admin_censored"]


def summary(rows):
    return pl.DataFrame(rows, COLUMNS, orient="row").with_columns(outcome=pl.lit("death"))


def random_cohorts(random, weeks):
    """From a handful of people to thousands; some die out, and some lose nobody."""
    rows = [("large", t, 10_000 - 50 * t, 50, 0) for t in range(weeks)]
    for cohort in range(25):
        alive = int(10 ** random.uniform(0, 3.5))
        dying, leaving = random.choice([0, 0.001, 0.02, 0.3], 2)
        for t in range(weeks):
            dead = int(random.binomial(alive, dying))
            gone = int(random.binomial(alive - dead, leaving))
            rows.append((f"c{cohort}", t, alive, dead, gone))
            alive -= dead + gone
    return summary(rows)


@pytest.mark.parametrize("seed", range(12))
def test_no_small_count_is_written_or_implied(tmp_path, seed):
    random = np.random.default_rng(seed)
    least, weeks = int(random.choice([2, 5, 10, 30])), int(random.integers(2, 70))
    exact, out = random_cohorts(random, weeks), tmp_path / "out.csv"
    masked = aggregate_with_min_count(exact, out, least, Settings(quiet_windows="10:20"))
    written, (back,) = pl.read_csv(out), read(out).enrollments
    assert back.weeks == weeks
    for (cohort,), truth in exact.group_by("cohort_id"):
        t, at_risk, deaths, exits = written.filter(cohort_id=cohort)[COLUMNS[1:]].to_numpy().T
        alive, dead, gone = truth[COLUMNS[2:]].to_numpy().T
        is_listed = any(re.search(rf"level {cohort}\b", each) for each in masked.left_out)
        assert is_listed == alive[t[-1] if len(t) else 0 :].any()
        if not len(t):
            totals = alive[0], dead.sum(), alive[0] - dead.sum()
            assert any(0 < each < least for each in totals)
            continue
        falls = (at_risk[:, None] - at_risk).ravel()
        counts = np.abs([*at_risk, *deaths, *exits, *falls, *(at_risk - deaths)])
        assert not ((counts > 0) & (counts < least)).any()
        assert at_risk[:-1].tolist() == alive[t[:-1]].tolist()
        assert deaths[:-1].tolist() == [dead[a:b].sum() for a, b in pairwise(t)]
        assert exits[:-2].tolist() == [gone[a:b].sum() for a, b in pairwise(t[:-1])]
        assert (np.diff(at_risk) == -(deaths + exits)[:-1]).all()
        spread = back.counts.deaths[0, back.levels.index(cohort)]
        np.testing.assert_allclose(np.add.reduceat(spread[: t[-1]], t[:-1]), deaths[:-1])
        assert not spread[t[-1] :].any()


def test_a_short_rest_joins_the_last_row(tmp_path):
    deaths = [6, 6, 12, 4, 7, 3, 0]
    exact = summary([("a", t, 100 - sum(deaths[:t]), d, 0) for t, d in enumerate(deaths)])
    aggregate_with_min_count(exact, out := tmp_path / "out.csv", 10, Settings())
    rows = pl.read_csv(out)[COLUMNS[1:]].rows()
    assert rows == [(0, 100, 12, 0), (2, 88, 12, 0), (3, 76, 14, 62), (7, 0, 0, 0)]


@pytest.mark.parametrize(
    ("rows", "settings", "expected"),
    [
        (None, {"enroll": ENROLL}, "several enrollments"),
        ([("a", 0, 99, 20, 0), ("a", 1, 79, 20, 0)], {"time_unit": "month"}, "spread over weeks"),
        ([("a", 0, 99, 20, 0), ("a", 1, 77, 20, 0)], {}, "risk sets change"),
        ([("a", 0, 99, 2, 0)], {}, "No cohort reaches"),
    ],
)
def test_what_cannot_be_promised_is_refused(tmp_path, rows, settings, expected):
    source = summary(rows) if rows else save(tmp_path / "p.csv", krf_rows(some_people()))
    with pytest.raises(KcorError, match=expected):
        aggregate_with_min_count(source, tmp_path / "out.csv", 10, Settings(**settings))
    assert not (tmp_path / "out.csv").exists()


def test_the_command_shows_moves_and_no_count(kcor, tmp_path):
    people = [*some_people(3000), *[Person(1971)] * 7, *[Person(None)] * 3]
    source, out = save(tmp_path / "people.csv", krf_rows(people)), tmp_path / "out.xlsx"
    options = ["--enroll", ENROLL[0], "--quiet-window", "4:30", "--min-count", "10", "--out", out]
    done = kcor("aggregate", source, "--layout", "outcomes", *options)
    assert "\n  1970-1979, level 0\n" in done.stdout
    assert re.search(r"1940-1949 +1:0 +\d\.\d{3} +([+-]\d\.\d%|over 10%)", done.stdout)
    said = (done.stdout + done.stderr).replace(str(tmp_path), "")
    labels_and_results = r"\d{4}-\d+|level \d|\d:\d|\d+\.\d+|over 10%|fewer than 10"
    assert not re.search(r"\d", re.sub(labels_and_results, "", said))
    assert read(out).enrollments[0].strata[-1].label == "1950-1959"


@pytest.mark.parametrize("method", ["v7.5", "mle"])
def test_the_czech_bands_hardly_move(reference_dir, tmp_path, method):
    settings = Settings(preset="czech", enroll="2021-24", method=method, pairs="2:0")
    source = reference_dir / "data/czech_cohorts_2021_24.csv.gz"
    masked = aggregate_with_min_count(source, out := tmp_path / "out.csv", 10, settings)
    found = moves(masked.exact, read(out, settings), settings)
    assert found.equals(moves(masked.exact, masked.merged, settings))
    bands = found.filter(pl.col("stratum").str.contains("^19[3-6]"))["move"]
    assert (bands.abs() < 0.02).to_list() == [True] * 4
    assert found["move"].abs().max() > 0.02
