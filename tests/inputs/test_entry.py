"""Entry dates, spells and own index dates, against plain loops over people."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import kcor_fast as kcor
from kcor_fast import KcorError, Settings
from kcor_fast.cohorts.bands import regroup
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file

from .helpers import (
    ENROLL,
    START,
    Person,
    as_day,
    as_week,
    assert_same,
    count_by_loop,
    counted,
    refusal,
    some_people,
)

LAST = 39
WIDE = {"birth": "born", "death": "died", "dose1": "d1", "dose2": "d2", "dose3": "d3"}
DATED = {**WIDE, "entry": "start", "exit": "end"}


def day(week):
    return None if week is None else str(as_day(week))


def frame(people, **further):
    columns = {
        "id": range(len(people)),
        "born": [x.birth for x in people],
        "died": [day(x.death) for x in people],
        **{f"d{k + 1}": [day(x.doses[k]) for x in people] for k in range(3)},
    }
    return pl.DataFrame(columns | further)


def decade(person):
    return f"{person.birth // 10 * 10}-{person.birth // 10 * 10 + 9}"


def banded(source, **settings):
    return regroup(read(source, Settings(**settings)), Settings())


def warned(table, words):
    return any(words in warning for warning in table.provenance.warnings)


def test_members_are_those_who_entered_before_the_enrollment_week():
    people = some_people(600, exits=True)
    entries = np.random.default_rng(1).integers(-300, 30, len(people)).clip(-2).tolist()
    entries = [x if x > -2 else [-200, None, 6, 7][i % 4] for i, x in enumerate(entries)]
    rows = frame(people, start=list(map(day, entries)), end=[day(x.exit) for x in people])
    table = banded(rows, enroll=ENROLL, columns=DATED, end=as_week(LAST))
    for enrollment in table.enrollments:
        week = enrollment.week - START
        present = [x for x, at in zip(people, entries, strict=True) if at is None or at < week]
        assert counted(enrollment) == list(count_by_loop(present, week, LAST, decade)[:3])
        members = enrollment.counts.at_risk[..., 0].sum()
        assert members + sum(enrollment.left_out.values()) == len(people)
        assert enrollment.left_out["entered after enrollment", None] > 0
    assert table.provenance.left_out["entered after enrollment"] > 0
    assert warned(table, "no entry date")
    assert warned(table, "before their entry")


def exit_of_spell_around(spells, week):
    """The last week of the unbroken run of observed weeks that holds `week` and the one before."""
    observed = {w for a, b in spells for w in range(a, 200 if b is None else b + 1)}
    if not {week - 1, week} <= observed:
        return False
    last = next(w for w in range(week, 201) if w + 1 not in observed)
    return None if last > LAST else last


@pytest.mark.parametrize("seed", range(3))
def test_a_member_leaves_with_the_spell_that_holds_the_enrollment(tmp_path, seed):
    random, people = np.random.default_rng(seed), some_people(400, seed)
    spells = [
        [
            (a, None if random.random() < 0.2 else min(a + int(random.integers(0, 14)), LAST))
            for a in random.integers(-6, 30, random.integers(0, 6)).tolist()
        ]
        for _ in people
    ]
    rows = [(i, day(a), day(b) or "9999-12-31") for i, own in enumerate(spells) for a, b in own]
    path = tmp_path / "spells.csv"
    shuffled = pl.DataFrame(rows, ["id", "start", "end"], orient="row")
    shuffled.sample(fraction=1, shuffle=True, seed=seed).write_csv(path)
    table = banded(frame(people), enroll=ENROLL, columns=DATED, join=path, end=as_week(LAST))
    used = set()
    for enrollment in table.enrollments:
        week = enrollment.week - START
        exits = {i: exit_of_spell_around(own, week) for i, own in enumerate(spells)}
        present = {
            i: Person(x.birth, x.doses, x.death, exits[i])
            for i, x in enumerate(people)
            if exits[i] is not False and (x.death is None or x.death >= week)
        }
        assert counted(enrollment) == list(count_by_loop(present.values(), week, LAST, decade)[:3])
        assert len(present) + sum(enrollment.left_out.values()) == len(people)
        used |= set(present)
    assert table.provenance.rows_used == sum(1 + len(spells[i]) for i in used)
    assert table.provenance.left_out["no entry date"] == sum(not own for own in spells)
    assert warned(table, "no row in the table of spells")


@pytest.mark.parametrize("open_end", [None, "9999-12-31"])
def test_someone_who_moves_house_is_not_censored(tmp_path, open_end):
    people, path = some_people(), tmp_path / "addresses.csv"
    ends = [(i, end) for i in range(len(people)) for end in (day(12), open_end if i else day(20))]
    pl.DataFrame(ends, ["id", "end"], orient="row").write_csv(path)
    table = read(frame(people), Settings(enroll=ENROLL, columns={**WIDE, "exit": "end"}, join=path))
    clean = frame(people, end=[day(20), *[None] * (len(people) - 1)])
    assert_same(table, read(clean, Settings(enroll=ENROLL, columns={**WIDE, "exit": "end"})))


def test_an_empty_exit_beside_a_dose_or_in_the_population_overrules_nothing(tmp_path):
    long = pl.DataFrame(
        {"id": [1, 1, 2], "given": [day(1), day(3), None], "end": [None, day(20), None]}
    ).with_columns(died=pl.Series([None, None, day(30)]))
    roles = {"death": "died", "exit": "end", "dose": "given"}
    (alone,) = read(long, Settings(enroll=ENROLL[0], columns=roles)).enrollments
    assert alone.counts.exits.sum() == 1
    long.select("id", "end").drop_nulls().write_csv(path := tmp_path / "emigrations.csv")
    people = long.drop("given").unique("id").with_columns(end=None, g=pl.lit("a"))
    roles = {"death": "died", "exit": "end", "group": "g"}
    (joined,) = read(people, Settings(enroll=ENROLL[0], columns=roles, join=path)).enrollments
    assert joined.counts.exits.sum() == 1


@dataclass
class Indexed:
    people: list
    entries: list
    rows: pl.DataFrame


@pytest.fixture(scope="module")
def indexed():
    people = some_people(800, exits=True)
    entries = np.random.default_rng(2).integers(-70, 30, len(people)).tolist()
    years = [as_day(week).year for week in entries]
    rows = frame(
        people,
        start=list(map(day, entries)),
        end=[day(x.exit) for x in people],
        age=[year - x.birth for year, x in zip(years, people, strict=True)],
        town=[x.group for x in people],
    )
    return Indexed(people, entries, rows)


def count_from_entry(indexed, last):
    at_risk, deaths, exits = Counter(), Counter(), Counter()
    for person, entry, age in zip(
        indexed.people, indexed.entries, indexed.rows["age"], strict=True
    ):
        if any(week is not None and week < entry for week in (person.death, person.exit)):
            continue
        level = sum(week is not None and week <= entry for week in person.doses)
        for week in range(entry, last + 1):
            cell = f"{age // 10 * 10}-{age // 10 * 10 + 9}", str(level), week - entry
            at_risk[cell] += 1
            if week == person.death:
                deaths[cell] += 1
                break
            if week in (person.exit, last):
                exits[cell] += 1
                break
    # Those who reach the end of the data in the table's last week are followed to its end.
    final = max(t for _, _, t in at_risk)
    return [at_risk, deaths, {cell: n for cell, n in exits.items() if cell[2] < final}]


@pytest.mark.parametrize("last", [25, LAST])
@pytest.mark.parametrize("role", ["birth", "age", "id"])
def test_own_index_dates(indexed, role, last):
    columns = {"birth": DATED, "id": {**DATED, "id": "id"}}.get(role) or {
        "age": "age",
        **{role: name for role, name in DATED.items() if role != "birth"},
    }
    table = banded(indexed.rows, enroll="entry", columns=columns, end=as_week(last))
    (enrollment,) = table.enrollments
    assert enrollment.week is None
    assert counted(enrollment) == count_from_entry(indexed, last)
    members = enrollment.counts.at_risk[..., 0].sum()
    assert members == table.provenance.rows_used
    assert members + sum(enrollment.left_out.values()) == len(indexed.people)


@pytest.mark.parametrize("by", [(), "town"])
def test_own_index_dates_survive_an_outcome_summary(indexed, tmp_path, by):
    settings = Settings(enroll="entry", columns=DATED, by=by)
    written = aggregate_to_file(indexed.rows, tmp_path / "counts.csv", "outcomes", settings)
    for again in (Settings(), Settings(enroll="entry", by=by)):
        table = read(tmp_path / "counts.csv", again)
        assert_same(table, written)
        assert table.group_names == written.group_names
        counts = (each.enrollments[0].counts for each in (table, written))
        np.testing.assert_array_equal(*(each.censored_early for each in counts))


def test_bands_of_age_are_merged_and_ordered(indexed):
    older = indexed.rows.with_columns(pl.col("born") - 20)
    table = read(older, Settings(enroll="entry", columns=DATED))
    (enrollment,) = regroup(table, Settings(band=20)).enrollments
    assert [each.label for each in enrollment.strata] == ["80-99", "100-119"]


def test_what_reading_at_entry_has_settled_cannot_be_changed(indexed):
    settings = Settings(enroll="entry", columns=DATED, quiet_windows="2:40", replicates=0)
    table = read(indexed.rows, settings.replace(end=as_week(30)))
    assert kcor.analyze(table, settings).summary.height
    for change in ({"end": as_week(25)}, {"birth_years": "1930:1939"}, {"enroll": "2021-02"}):
        with pytest.raises(KcorError, match="Read the input again"):
            kcor.analyze(table, settings.replace(**change))


def test_unlike_entry_times_get_a_warning(indexed):
    columns = {"birth": "born", "death": "died", "entry": "start", "group": "town"}
    assert not warned(banded(indexed.rows, enroll="entry", columns=columns), "different times")
    rows = indexed.rows.filter((pl.col("town") == "Brno") | (pl.col("start") > day(-20)))
    assert warned(banded(rows, enroll="entry", columns=columns), "different times")


def test_enrolling_at_entry_needs_entries_and_records(indexed, tmp_path):
    assert "--column entry=NAME" in refusal(indexed.rows, enroll="entry", columns=WIDE)
    with pytest.raises(KcorError, match="Give it alone"):
        Settings(enroll=["entry", "2021-02"])
    path = tmp_path / "counts.csv"
    aggregate_to_file(indexed.rows, path, "counts", Settings(enroll=ENROLL, columns=WIDE))
    assert "needs a row for each person" in refusal(path, enroll="entry")


def staggered_null(seed, people=150_000):
    """Continuous lifetimes from own index dates, under unlike frailty and without any effect."""
    random, slope = np.random.default_rng(seed), 0.085 / 52
    treated = random.random(people) < 0.5
    variance, age = np.where(treated, 0.5, 3), random.integers(70, 90, people)
    hazard = 0.001 * np.where(age < 80, 1, 2) * random.gamma(1 / variance, variance)
    with np.errstate(divide="ignore", over="ignore"):
        weeks = np.log1p(slope * random.exponential(size=people) / hazard) / slope
    start = random.integers(0, 730, people)
    end = np.minimum(start + 7 * weeks, 1460).astype(int)
    days = {
        name: pl.Series(x + 16_000).cast(pl.Date) for name, x in [("start", start), ("end", end)]
    }
    return pl.DataFrame({**days, "dead": end < 1460, "age": age, "drug": treated.astype(int)})


AT_ENTRY = Settings(
    enroll="entry",
    columns={"entry": "start", "exit": "end", "event": "dead", "age": "age", "group": "drug"},
    method="mle",
    interval="delta",
    quiet_windows="2:150",
    selection=False,
)


def test_a_null_with_staggered_entry_is_covered_and_passes():
    results = [kcor.analyze(read(staggered_null(seed), AT_ENTRY), AT_ENTRY) for seed in range(10)]
    pooled = pl.concat(each.summary.filter(stratum="pooled") for each in results)
    assert pooled.select(pl.lit(1).is_between("wide_lower", "wide_upper").sum()).item() >= 8
    assert (pooled["verdict"] == "identified").sum() >= 8
    assert abs(pooled["kcor"].log().mean()) < 0.03
