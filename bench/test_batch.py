"""A batch of small registries, against a shell loop and against itself at ten times the size."""

import os

import yaml

from bench.measure import kcor, timed
from kcor_fast.simulation.synthetic import write_registry

# KCOR_BENCH_REGISTRIES=5 makes it a quick check.
FEW = int(os.environ.get("KCOR_BENCH_REGISTRIES", 50))
PEOPLE = 10_000
# Runs in a loop take the same time each, so this many are timed.
LOOPED = min(FEW, 10)
SETTINGS = {"preset": "czech", "enroll": "2021-24", "birth_years": "1930:1959", "pairs": "2:0"}


def test_a_batch_of_small_registries(record, tmp_path):
    for seed in range(10 * FEW):
        write_registry(tmp_path / f"{seed}.csv", PEOPLE, seed)
    (tmp_path / "settings.yaml").write_text(yaml.safe_dump(SETTINGS))

    def run(seed):
        kcor("run", f"{seed}.csv", "--config", "settings.yaml", "--out", seed, cwd=tmp_path)

    def batch(count):
        registries = {f"r{seed}": {"inputs": f"{seed}.csv"} for seed in range(count)}
        study = yaml.safe_dump({"settings": SETTINGS, "registries": registries})
        (tmp_path / "study.yaml").write_text(study)
        return timed(lambda: kcor("batch", "study.yaml", "--out", f"of{count}", cwd=tmp_path))[0]

    run(FEW)  # compiles, if need be
    loop = sum(timed(run, seed)[0] for seed in range(LOOPED)) * FEW / LOOPED
    few, many = batch(FEW), batch(10 * FEW)
    work = f"registries of {PEOPLE:,} people, with their reports, combined"
    baseline = f"a shell loop of `kcor run`, from {LOOPED} timed runs"
    record(f"`kcor batch`: {FEW} {work}", few, loop, baseline)
    record(f"`kcor batch`: {10 * FEW} {work}", many, few, f"{FEW} of them")
