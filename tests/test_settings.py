import inspect
from dataclasses import FrozenInstanceError, asdict, fields
from datetime import date, timedelta
from itertools import product
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_fast import CohortTable, KcorError, Result, Settings, analyze, read, simulate
from kcor_fast.cohorts.bands import as_applied
from kcor_fast.core.weeks import format_week, monday_of, parse_week, week_of
from kcor_fast.settings.model import as_recorded, from_record, lost_preset_wave, was_given
from kcor_fast.settings.protocol import protocol_text


def test_a_keyword_beats_the_file_which_beats_the_preset(tmp_path):
    path = tmp_path / "settings.yaml"
    path.write_text(
        "skip: 3\nmethod: mle\nenroll: [2021_24]\nquiet_windows: [20:40]\npairs: [2:0]\n"
    )
    settings = Settings(preset="czech", config=path, skip=4)
    assert (settings.skip, settings.method, settings.end) == (4, "mle", "2024-16")
    # YAML itself would read these three as numbers.
    assert (settings.enroll, settings.quiet_windows) == (("2021-24",), ("20:40",))
    assert (settings.pairs, settings.enrollment_pairs) == ((("2", "0"),), ())


def test_settings_are_frozen_and_survive_their_own_values():
    settings = Settings(preset="czech-reference", columns={"death": "died"}, wave_risk_ratio=2)
    assert asdict(Settings(**asdict(settings))) == asdict(settings)
    assert settings == settings.replace() and hash(settings) == hash(settings.replace())
    assert settings.replace(wave_factor=1.1).wave_risk_ratio is None
    with pytest.raises(FrozenInstanceError):
        settings.skip = 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"quiet_window": "1:5"}, "Did you mean 'quiet_windows'"),
        ({"method": "mlee"}, "Did you mean 'mle'"),
        ({"preset": "check"}, "Did you mean 'czech'"),
        ({"enroll": "2022-53"}, "2022 has weeks 1 to 52"),
        ({"quiet_windows": "2021-30:2021-20"}, "ends before it starts"),
        ({"quiet_windows": "2021-30:80"}, "mixes"),
        ({"skip": -1}, "whole number"),
        ({"replicates": 10**9}, "1,000,000"),
        ({"wave_factor": "nan"}, "not a number"),
        ({"pairs": "1:1"}, "itself"),
        ({"columns": ["died=x"]}, "not a role. Records have .*death.* Count tables have .*dead"),
        ({"cause_groups": "heart="}, "one value is needed"),
        ({"cause_groups": {"heart": []}}, "has no codes"),
        ({"where": "sex~=F"}, "no condition"),
        ({"columns": ["cause=x", "event=x", "death=x"]}, "two roles"),
        ({"columns": ["dose1=x", "dose2=x"]}, "two roles"),
        ({"interval": "delta"}, "mle only"),
    ],
)
def test_bad_settings_name_the_cause(given, message):
    with pytest.raises(KcorError, match=message):
        Settings(**given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("skp: 2", "unknown setting 'skp'. Did you mean 'skip'"),
        ("skip: 1\nskip: 2", "line 2"),
        ("- 1", "key: value"),
        ("a: [", "not valid YAML"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(KcorError, match=f"bad.yaml.*{message}"):
        Settings(config=tmp_path / "bad.yaml")


@given(st.dates(date(1900, 1, 1), date(2200, 1, 1)))
def test_weeks_are_iso_weeks(day):
    year, number, weekday = day.isocalendar()
    week = week_of(day)
    assert format_week(week) == f"{year}-{number:02d}"
    assert monday_of(week) == day - timedelta(weekday - 1)
    for text in (
        f"{year}-W{number:02d}",
        f"{year}_{number}",
        day.isoformat(),
        f"{day.day}.{day.month}.{day.year}",
    ):
        assert parse_week(text) == week


def test_the_wave_follows_the_reference_level_unless_its_cohort_is_given(tmp_path):
    assert Settings(reference="never").wave_cohort == "never"
    assert Settings(reference="never").replace(reference="past").wave_cohort == "past"
    (tmp_path / "given.yaml").write_text("wave_cohort: 0")
    assert Settings(config=tmp_path / "given.yaml", reference="never").wave_cohort == "0"


def test_a_presets_wave_is_not_for_non_covid_deaths():
    czech = Settings(preset="czech")
    assert Settings(preset="czech", outcome="non-covid").wave is None
    assert czech.replace(outcome="non-covid").wave is None
    assert czech.replace(outcome="non-covid").replace(outcome=None) == czech
    for asked in ({"wave": czech.wave}, {"wave_factor": 1.1}, {"wave_alpha": 1.1}):
        assert Settings(preset="czech", outcome="non-covid", **asked).wave == czech.wave


@pytest.mark.parametrize(
    ("block", "alpha"),
    [
        ("mode: forced_alpha, forced_alpha: 1.18, identified_alpha: 1.3", 1.18),
        ("mode: identified_only, forced_alpha: 1.18, identified_alpha: 1.3", 1.3),
        ("mode: identified_only, forced_alpha: 1.18, identified_alpha: null", None),
        ("mode: 'off', forced_alpha: 1.18", None),
    ],
)
def test_the_references_exponent_loads(tmp_path, block, alpha):
    weeks = "startDate: 2021-41, endDate: 2022-12, neutralization: symmetric_all_cohorts"
    (tmp_path / "c.yaml").write_text(f"input: a.csv\nNPH_correction: {{{weeks}, {block}}}")
    loaded = Settings(config=tmp_path / "c.yaml")
    assert (loaded.wave_alpha, loaded.wave) == (alpha, alpha and "2021-41:2022-12")
    assert Settings(config=tmp_path / "c.yaml", wave_factor=1.2).wave_alpha is None


def test_help_sees_every_key():
    names = [each.name for each in fields(Settings)]
    assert list(inspect.signature(Settings).parameters)[2:-1] == names


CHANGES = [
    {},
    {"reference": "1"},
    {"wave_cohort": "0"},
    {"outcome": "non-covid"},
    {"outcome": None},
    {"wave": None},
    {"wave": "2021-41:2022-12"},
    {"wave_factor": 1.4},
    {"wave_alpha": 1.1},
    {"birth_years": "1920:2009"},
]


def behaviour(settings):
    """All that the package can learn from settings, after each further change."""
    return [
        (asdict(x), lost_preset_wave(x), was_given(x, "birth_years"), was_given(x, "wave_factor"))
        for x in (settings.replace(**change) for change in CHANGES)
    ]


def test_settings_equal_their_explicit_copy_and_act_as_those_from_their_record():
    for preset, first, second in product([None, "czech", "czech-reference"], CHANGES, CHANGES):
        settings = Settings(preset=preset, **first).replace(**second)
        explicit, recorded = Settings(**asdict(settings)), from_record(as_recorded(settings))
        assert settings == explicit == recorded and hash(settings) == hash(explicit)
        assert behaviour(recorded) == behaviour(settings)
    assert Settings(preset="czech") != Settings(preset="czech", skip=3)


def test_the_settings_of_a_result_act_as_the_given_ones(tmp_path):
    table = simulate("registry-null", seed=1)
    given = Settings(preset="czech", method="mle", pairs="1:0", replicates=0, selection=False)
    result = analyze(table, given)
    result.save(tmp_path)
    expected = analyze(table, given.replace(reference="1")).summary["kcor"]
    assert not expected.equals(result.summary["kcor"])
    for returned in (result.settings, Result.load(tmp_path).settings):
        assert returned == given
        assert returned.replace(outcome="non-covid").wave is None
        assert analyze(table, returned.replace(reference="1")).summary["kcor"].equals(expected)


COUNTS = Path(__file__).parent / "stored" / "1" / "counts.csv"
QUICK = Settings(quiet_windows="4:30", replicates=0, diagnostics=False, selection=False)


@pytest.mark.parametrize(
    ("name", "used", "other"),
    [
        ("date_order", "dmy", "mdy"),
        ("decimal", "point", "comma"),
        ("encoding", "cp1250", "cp1252"),
        ("dose_gap", 7, 0),
    ],
)
def test_a_result_records_how_its_table_was_read(name, used, other):
    table = read(COUNTS, Settings(**{name: used}))
    assert analyze(table, QUICK).run["settings"][name] == used
    with pytest.raises(KcorError, match=f"was read with {name}={used!r}"):
        analyze(table, QUICK.replace(**{name: other}))


@pytest.mark.parametrize("calendar_first", [False, True])
def test_the_recorded_end_is_the_one_that_was_used(calendar_first):
    start = read(COUNTS).enrollments[0].week
    forms = [str, lambda t: format_week(start + t)]
    on_reading, later = forms[::-1] if calendar_first else forms
    table = read(COUNTS, Settings(enroll=format_week(start), end=on_reading(15)))
    for t in (12, 15):
        run = analyze(table, QUICK.replace(end=later(t))).run
        assert (run["settings"]["end"], run["enrollments"][0]["weeks"]) == (later(t), t + 1)
    with pytest.raises(KcorError, match="was read with end="):
        analyze(table, QUICK.replace(end=later(16)))


def test_mappings_give_what_the_flags_give():
    asked = {"sex": "F", "region": [1, "a, b"], "age": ">=70", "band": ["<5"], "note": ""}
    written = ("sex=F", 'region=1,"a, b"', "age>=70", "band=<5", "note=")
    assert Settings(where=asked).where == Settings(where=written).where == written
    groups = Settings(cause_groups={"heart": ["I00-I52", "R96"]})
    assert groups == Settings(cause_groups="heart=I00-I52, R96")
    assert groups.cause_groups == (("heart", ("I00-I52", "R96")),)


def test_a_name_for_no_level_is_warned_of():
    named = QUICK.replace(level_names={0: "none", 9: "nine"})
    warnings = [x for x in analyze(read(COUNTS), named).run["warnings"] if "--level-name" in x]
    assert len(warnings) == 1 and warnings[0].startswith("--level-name 9 has no effect")


def test_a_code_with_a_comma_stays_whole_in_the_record_and_in_a_protocol(tmp_path):
    quoted = {"event_codes": '"dead, at home",2', "cause_groups": {"heart": '"I20, acute",I21'}}
    settings = Settings(**quoted)
    assert settings.event_codes == ("dead, at home", "2")
    assert from_record(as_recorded(settings)) == settings
    assert as_applied(CohortTable((), read_with=settings), Settings()) == settings
    (path := tmp_path / "protocol.yaml").write_text(protocol_text(settings), "utf-8")
    assert Settings(config=path).cause_groups == (("heart", ("I20, acute", "I21")),)
