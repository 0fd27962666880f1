"""Where a run's time goes, stage by stage and kernel by kernel.

    python -m bench.profile INPUT... [KEY=VALUE]...

KEY=VALUE are settings, like preset=czech. The parts of the analysis are timed warm and on
one thread, under cProfile, which inflates Python's part of it.
"""

import cProfile
import pstats
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROUNDS = 5
STAGES = {
    "bootstrap": "bootstrap",
    "diagnose": "checks",
    "fading_selection": "if selection fades",
    "log_kcor_by_factor": "wave factor at one",
}


def show(name, seconds, more=""):
    print(f"{name:<34}{seconds * 1e3:>9,.1f} ms{more}")


@contextmanager
def stage(name):
    wall, processor = time.perf_counter(), time.process_time()
    yield
    cores = (time.process_time() - processor) / (time.perf_counter() - wall)
    show(name, time.perf_counter() - wall, f"  on {cores:.1f} cores")


def profiled(work):
    """Seconds a call in each function, its own and with its callees, by (file, name)."""
    profile = cProfile.Profile()
    for _ in range(ROUNDS):
        profile.runcall(work)
    return {
        (Path(file), name): (own / ROUNDS, whole / ROUNDS)
        for (file, _, name), (_, _, own, whole, _) in pstats.Stats(profile).stats.items()
    }


def show_kernels(times, total):
    own = {name: x for (file, name), (x, _) in times.items() if "kcor_kernels" in file.parts}
    for name in sorted(own, key=own.get, reverse=True):
        if own[name] > total / 200:
            show(f"  {name}", own[name])
    show("  Python and NumPy between them", total - sum(own.values()))


def main(arguments):
    with stage("imports"):
        from kcor_fast import Settings, analyze, read
        from kcor_fast.analysis.run import plan_enrollments
        from kcor_fast.engine.intervals import intervals
    import numpy as np

    settings = Settings(**dict(each.split("=", 1) for each in arguments if "=" in each))
    with stage("read"):
        table = read([each for each in arguments if "=" not in each], settings)
    with stage("analyze, loading the kernels"):
        analyze(table, settings)
    with stage("analyze, warm"):
        result = analyze(table, settings)
    with tempfile.TemporaryDirectory() as folder:
        with stage("save the tables"):
            result.save(folder)
        with stage("save the tables and the page"):
            result.save(folder, report=True)

    alone = settings.replace(jobs=1)
    times = profiled(lambda: analyze(table, alone))
    whole = {name: seconds for (_, name), (_, seconds) in times.items()}
    print()
    show("analyze, one thread", whole["analyze"])
    for function, name in STAGES.items():
        show(f"  {name}", whole.get(function, 0))
    show("  fits and tables", whole["analyze"] - sum(whole.get(each, 0) for each in STAGES))

    def resample():
        for _, cohorts, plan in planned:
            intervals(cohorts, plan, np.arange(plan.skip, plan.weeks))

    planned, _ = plan_enrollments(table, alone)
    times = profiled(resample)
    total = max(seconds for _, seconds in times.values())
    print()
    show("bootstrap, one thread", total)
    show_kernels(times, total)


if __name__ == "__main__":
    main(sys.argv[1:])
