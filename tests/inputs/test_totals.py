"""Nobody in a count table is counted twice: totals, replicates and repeated rows."""

from itertools import product

import numpy as np
import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.core.weeks import format_week, parse_week
from kcor_fast.inputs.dispatch import read

from .helpers import assert_same, refusal

ENROLL = {"enroll": "2021-24"}
KEYS = {"YearOfBirth": ("1940", "1950"), "Sex": "FM", "Region": "nsw", "Dose": "02"}


def table(seed=0, people=None, **keys):
    random, rows, keys = np.random.default_rng(seed), [], KEYS | keys
    for labels in product(*keys.values()):
        alive = people or int(random.integers(2000, 9000))
        for t in range(12):
            dead = int(random.binomial(alive, 0.004))
            rows.append((format_week(parse_week("2021-24") + t), *labels, alive, dead))
            alive -= dead
    return pl.DataFrame(rows, ["ISOweekDied", *keys, "Alive", "Dead"], orient="row")


def totals(rows, **labels):
    relabelled = rows.with_columns(**{name: pl.lit(label) for name, label in labels.items()})
    return relabelled.group_by(pl.exclude("Alive", "Dead"), maintain_order=True).sum()


def with_totals(rows, **labels):
    return pl.concat([rows, totals(rows, **labels)])


def as_summary(rows):
    names = {"Dose": "cohort_id", "Alive": "n_at_risk", "Dead": "n_events"}
    t = pl.col("ISOweekDied").rank("dense") - 1
    return rows.with_columns(t=t, outcome=pl.lit("death")).drop("ISOweekDied").rename(names)


PLAIN = table()
WITH_TOTALS = {
    "a word in no list": with_totals(PLAIN, Sex="Jumla"),
    "a code": with_totals(PLAIN, Region="99"),
    "an empty cell": with_totals(PLAIN, Region=""),
    "doses": with_totals(PLAIN, Dose="any"),
    "births": with_totals(PLAIN, YearOfBirth="Kaikki"),
    "a wide band": with_totals(PLAIN, YearOfBirth="1940-1959"),
    "a cube": with_totals(with_totals(PLAIN, Sex="T"), Region="CZ"),
    "a grand total": with_totals(PLAIN, Sex="T", Region="CZ"),
    "a roll-up": pl.concat([with_totals(PLAIN, Sex="T"), totals(PLAIN, Sex="T", Region="CZ")]),
}


@pytest.mark.parametrize("form", [lambda rows: rows, as_summary], ids=["counts", "summary"])
@pytest.mark.parametrize("kind", WITH_TOTALS)
def test_totals_are_left_out(kind, form):
    rows = WITH_TOTALS[kind].sample(fraction=1, shuffle=True, seed=0)
    found = read(form(rows), Settings(**ENROLL))
    assert_same(found, read(form(PLAIN), Settings(**ENROLL)))
    assert found.provenance.left_out == {"total row": len(rows) - len(PLAIN)}
    assert "the sum of the others" in found.provenance.notes[-1]
    assert not found.provenance.warnings


def test_a_total_is_found_beside_chosen_strata_and_births():
    for kind, settings in (
        ("a code", {"by": "Region"}),
        ("a wide band", {"birth_years": "1940:1949"}),
    ):
        chosen = Settings(**ENROLL, **settings)
        assert_same(read(WITH_TOTALS[kind], chosen), read(PLAIN, chosen))


def test_a_total_without_parts_stays():
    young = totals(table(1, YearOfBirth=["1960"]), Sex="Total")
    found = read(pl.concat([with_totals(PLAIN, Sex="Total"), young]), Settings(**ENROLL))
    people = pl.concat([PLAIN, young]).filter(ISOweekDied="2021-24")["Alive"].sum()
    assert found.enrollments[0].counts.at_risk[..., 0].sum() == people


def test_a_total_that_holds_a_few_more_people_gets_a_warning():
    unlisted = table(1, people=100, Sex="U")
    rows = pl.concat([PLAIN, totals(pl.concat([PLAIN, unlisted]), Sex="Jumla")])
    found = read(rows, Settings(**ENROLL))
    assert_same(found, read(PLAIN, Settings(**ENROLL)))
    assert "do not quite add up" in found.provenance.warnings[0]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            WITH_TOTALS["a cube"].filter((pl.col("Sex") == "T") | (pl.col("Region") == "CZ")),
            "the same people",
        ),
        (pl.concat([with_totals(PLAIN, Region="CZ"), totals(PLAIN, Region="EU")]), "subtotals"),
        (with_totals(PLAIN, Sex="Total").filter(pl.col("Sex") != "M"), "look like totals"),
        (PLAIN.with_columns(pl.col("YearOfBirth").replace("1950", "late")), "--missing late"),
        (table(mc_id="01"), "--by mc_id"),
        (as_summary(table(Replicate="ab")), "--by Replicate"),
        (table(people=5000, k="123"), "look like replicates"),
        (pl.concat([PLAIN, table(1)]), "sum_repeats=true"),
    ],
)
def test_what_would_count_twice_is_refused(rows, expected):
    message = refusal(rows, **ENROLL)
    assert expected in message
    assert "delete" not in message.lower()


@pytest.mark.parametrize("seed", range(5))
def test_real_parts_are_never_taken_for_totals(seed):
    halves = table(seed, people=4000, Sex="MU")
    rows = pl.concat([table(seed + 9, people=8000, Sex="F"), halves]).filter(Region="n")
    found = read(rows, Settings(**ENROLL))
    assert (found.provenance.left_out, found.provenance.warnings) == ({}, ())
    assert found.enrollments[0].counts.deaths.sum() == rows["Dead"].sum()


def test_replicates_may_be_strata_with_a_warning():
    found = read(table(mc_id="01"), Settings(by="mc_id", **ENROLL))
    assert len(found.enrollments[0].strata) == 4
    assert "several times" in found.provenance.warnings[0]


@pytest.mark.parametrize("form", [lambda rows: rows, as_summary], ids=["counts", "summary"])
def test_repeats_are_summed_on_request_but_not_with_their_total(form):
    settings = Settings(sum_repeats=True, **ENROLL)
    expected = read(form(totals(PLAIN, Region="").drop("Region")), Settings(**ENROLL))
    assert_same(read(form(PLAIN.drop("Region")), settings), expected)
    assert_same(read(form(WITH_TOTALS["a code"].drop("Region")), settings), expected)
    twice = read(form(pl.concat([PLAIN, PLAIN])), settings)
    assert "the same people again" in twice.provenance.warnings[0]
