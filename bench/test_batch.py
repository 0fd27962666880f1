"""Large sweeps and batches. What the command itself does limits how many workers it can feed."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

from bench.measure import KCOR, kcor, python, timed
from bench.publish import SCALING
from kcor_fast.simulation.synthetic import write_registry

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")

# Smaller numbers make a quick check.
REGISTRIES = int(os.environ.get("KCOR_BENCH_REGISTRIES", 500))
DATA_SETS = int(os.environ.get("KCOR_BENCH_DATA_SETS", 1_000_000))
PEOPLE = 10_000
# Runs in a loop take the same time each, so this many are timed.
LOOPED = 5
SETTINGS = {"preset": "czech", "enroll": "2021-24", "birth_years": "1930:1959", "pairs": "2:0"}
# Its delta intervals leave the workers least to do, so the command's share is at its largest.
EXAMPLE, CELLS = Path(__file__).parents[1] / "examples" / "power.yaml", 4

GAUGES = """
import atexit, time
peak = lambda: open('/proc/self/status').read().split('VmHWM:')[1].split()[0]
atexit.register(lambda: print(time.process_time(), peak()))
"""


class Use(NamedTuple):
    """The wall time, and the command's own share of the CPU time and peak memory."""

    seconds: float
    percent: float
    megabytes: float


def on_two_workers(*arguments, cwd):
    before = os.times()
    seconds, printed = timed(lambda: python(GAUGES + KCOR, *arguments, "--jobs", 2, cwd=cwd))
    after, (own, peak) = os.times(), map(float, printed.split()[-2:])
    every = sum(after[2:4]) - sum(before[2:4])  # of the command and the workers that it awaited
    return Use(seconds, 100 * own / every, peak * 1024 / 1e6)


def test_a_batch_of_small_registries(record, tmp_path):
    for seed in range(REGISTRIES):
        write_registry(tmp_path / f"{seed}.csv", PEOPLE, seed)
    (tmp_path / "settings.yaml").write_text(yaml.safe_dump(SETTINGS))

    def run(seed):
        kcor("run", f"{seed}.csv", "--config", "settings.yaml", "--out", seed, cwd=tmp_path)

    def batch(count):
        registries = {f"r{seed}": {"inputs": f"{seed}.csv"} for seed in range(count)}
        study = yaml.safe_dump({"settings": SETTINGS, "registries": registries})
        (tmp_path / "study.yaml").write_text(study)
        return on_two_workers("batch", "study.yaml", "--out", f"of{count}", cwd=tmp_path)

    batch(2)  # compiles, if need be
    loop = sum(timed(run, seed)[0] for seed in range(LOOPED)) * REGISTRIES / LOOPED
    use, work = batch(REGISTRIES), f"`kcor batch` of {REGISTRIES} registries of {PEOPLE:,} people"
    baseline = f"a shell loop of `kcor run`, from {LOOPED} timed runs"
    record(f"{work}, with their reports, combined", use.seconds, loop, baseline)
    record(f"{work}: CPU time outside the workers", use.percent, unit="%", group=SCALING)


def test_a_large_sweep(record, tmp_path):
    def sweep(data_sets):
        grid = {**yaml.safe_load(EXAMPLE.read_text()), "repetitions": -(-data_sets // CELLS)}
        (tmp_path / "grid.yaml").write_text(yaml.safe_dump(grid))
        return on_two_workers("sweep", "grid.yaml", "--out", data_sets, cwd=tmp_path)

    sweep(CELLS)  # compiles, if need be
    small, large = sweep(DATA_SETS // 10), sweep(DATA_SETS)
    work = f"`kcor sweep` of {DATA_SETS:,} data sets by the delta method"
    record(f"{work}, two workers", large.seconds, small.seconds, "a tenth as many", group=SCALING)
    record(f"{work}: CPU time outside the workers", large.percent, unit="%", group=SCALING)
    memory = large.megabytes, small.megabytes
    record(f"{work}, peak memory of the command", *memory, "a tenth as many", "MB")
