"""The synthetic registry has the truth that it states."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.cohorts.bands import regroup
from kcor_fast.core.weeks import parse_span, parse_week
from kcor_fast.inputs.dispatch import read
from kcor_fast.simulation import synthetic
from kcor_fast.simulation.synthetic import (
    ENROLLMENT,
    Effect,
    baseline_hazard,
    synthetic_registry,
    write_registry,
)

from .helpers import assert_same


def test_the_file_and_the_frame_hold_the_same_people(tmp_path):
    settings = Settings(preset="czech", by="Sex")
    frame = synthetic_registry(110_000, seed=3)
    assert write_registry(tmp_path / "people.csv.gz", 110_000, seed=3) == frame.height
    table = read(tmp_path / "people.csv.gz", settings)
    assert_same(table, read(frame, settings))
    left_out = table.provenance.left_out
    assert frame.height - left_out["reinfection"] == 110_000
    assert left_out["unknown birth year"] > 0
    assert frame["ID"].is_unique().all()
    assert not table.provenance.warnings


def test_the_seed_decides_the_people():
    assert synthetic_registry(500, 1).equals(synthetic_registry(500, 1))
    assert not synthetic_registry(500, 1).equals(synthetic_registry(500, 2))
    assert synthetic_registry(1).width == 53


def test_waves_avoid_the_czech_quiet_windows():
    factors = synthetic.wave_factors()
    assert factors.max() > 1.5
    for window in Settings(preset="czech").quiet_windows:
        first, last = (each.week - synthetic.FIRST_WEEK for each in parse_span(window))
        assert (factors[first : last + 1] == 1).all()


def test_cohorts_follow_gamma_frailty_with_the_stated_effect():
    effects = [Effect.parse("2=1.5@2022-01:2022-52")]
    settings = Settings(enroll=ENROLLMENT, birth_years="1930:1939")
    (cohorts,) = regroup(
        read(synthetic_registry(800_000, 0, effects), settings), settings
    ).enrollments
    start = parse_week(ENROLLMENT) - synthetic.FIRST_WEEK

    def misfit(level, variance, assumed):
        """Chi-square over six periods, with the baseline's constant taken from the last week."""
        alive, deaths = cohorts.counts.at_risk[0, level], cohorts.counts.deaths[0, level]
        clock = np.cumsum(baseline_hazard(level, assumed)[start:])
        neutralized = ((1 - deaths.sum() / alive[0]) ** -variance - 1) * clock / clock[-1]
        expected = -np.diff(alive[0] * (1 + neutralized) ** (-1 / variance), prepend=alive[0])
        observed, expected = (x.reshape(6, -1).sum(axis=1) for x in (deaths, expected))
        return ((observed - expected) ** 2 / expected).sum()

    one_in_a_thousand = 20.5
    for level, variance in enumerate(synthetic.FRAILTY_VARIANCE):
        assert misfit(level, variance, effects) < one_in_a_thousand
    assert misfit(2, synthetic.FRAILTY_VARIANCE[2], []) > one_in_a_thousand
    assert misfit(0, 0.01, effects) > one_in_a_thousand


@pytest.mark.parametrize("text", ["1.2", "5=1.2@2021-40:2022-20", "2=x@0:9", "2=2@2030-01:2030-09"])
def test_bad_effects(text):
    with pytest.raises(KcorError, match="--effect"):
        Effect.parse(text)


def test_the_command_writes_the_file(kcor, tmp_path):
    done = kcor("synth", "--people", 50, "--out", tmp_path / "a.csv", "--effect", "0=2@0:52")
    assert "50 people" in done.stdout
    assert read(tmp_path / "a.csv", Settings(enroll=ENROLLMENT)).provenance.rows_read >= 50
    assert kcor("synth", "--people", 50, "--out", tmp_path / "a.xlsx").returncode == 2


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_an_interrupt_leaves_nothing_behind(tmp_path):
    command = ["synth", "--people", "20000000", "--out", tmp_path / "people.csv"]
    with subprocess.Popen(
        [sys.executable, "-m", "kcor_fast", *command],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(x.stat().st_size for x in tmp_path.rglob("*.csv")):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())
