"""The reference's YAML keys work as settings."""

import pytest

from kcor_fast import KcorError, Settings

from .helpers import save


@pytest.fixture
def settings_of(tmp_path):
    return lambda text, **more: Settings(config=save(tmp_path / "config.yaml", text), **more)


def test_keys_are_translated_and_idle_ones_are_named(settings_of, caplog):
    text = """
    timezone: UTC
    enrollmentDates: [2021_24, 2022-06]
    observationEndDate: 2023-12-31
    dosePairs: {default: [[1, 0]], 2022_06: [[3, 2]]}
    covidCorrection: {startDate: 2021-40, endDate: 2022-10, factor: 1.5}
    quietWindow: {startDate: 2023-01, endDate: 2023-30}
    time_varying_theta: {gompertz_gamma: 0.1, k_anchor_weeks: 5, new_knob: 1}
    NPH_correction: {mode: off, alpha: 2}
    method: mle
    """
    assert settings_of(text) == Settings(
        enroll=["2021-24", "2022-06"],
        end="2023-52",
        pairs="1:0",
        enrollment_pairs={"2022-06": ["3:2"]},
        wave="2021-40:2022-10",
        wave_factor=1.5,
        quiet_windows="2023-01:2023-30",
        gamma=0.1,
        anchor_weeks=5,
        method="mle",
    )
    assert caplog.messages[0].endswith("no effect: timezone, time_varying_theta.new_knob.")


@pytest.mark.parametrize("block", ["off", "{enabled: false, factor: 2}"])
def test_the_wave_correction_can_be_switched_off(settings_of, block):
    assert settings_of(f"covidCorrection: {block}", preset="czech").wave is None


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NPH_correction: {mode: alpha}", "NPH_correction needs a mode"),
        ("NPH_correction: {alpha: 2}", "NPH_correction needs a mode"),
        ("covidCorrection: {factor: 2}", "covidCorrection has no 'startDate'"),
        ("covidCorrection: 1.4", "covidCorrection must hold"),
        ("enrollmentDates: [2021-24]\nenroll: 2021-30", "'enroll' is also set"),
        ("enrollmentDates: [2022-53]", "does not exist"),
        ("enrolmentDates: [2021-24]", "unknown setting 'enrolmentDates'"),
    ],
)
def test_refusals(settings_of, text, expected):
    with pytest.raises(KcorError, match=f"config.yaml: .*{expected}"):
        settings_of(text)


def test_the_references_own_file_matches_the_preset(reference_dir, caplog):
    found = Settings(config=reference_dir / "data/czech_reference.yaml")
    preset = Settings(preset="czech-reference")
    for name in ("enroll", "pairs", "enrollment_pairs", "wave", "wave_factor", "gamma"):
        assert getattr(found, name) == getattr(preset, name)
    assert sorted(found.quiet_windows) == sorted(preset.quiet_windows)
    assert "quietWindow.startDate" in caplog.text
