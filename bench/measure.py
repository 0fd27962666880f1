"""Clocks and memory gauges that the benchmarks share."""

import statistics
import subprocess
import sys
import time

MOST_ROUNDS = 99
KCOR = "from kcor_fast.cli import main\nmain()"

# Linux counts the parent's peak in a child's own resource usage, so the child reads /proc.
_PEAK = """
import atexit
peak = lambda: open('/proc/self/status').read().split('VmHWM:')[1].split()[0]
atexit.register(lambda: print(peak()))
"""


def timed(work, *arguments):
    """The seconds that a call takes, and what it gives."""
    start = time.perf_counter()
    outcome = work(*arguments)
    return time.perf_counter() - start, outcome


def in_turns(benchmark, ours, baseline, rounds=5):
    """The median seconds of both. They take turns, so that a busy spell slows both."""
    theirs, rounds = [], min(rounds, MOST_ROUNDS)
    benchmark.pedantic(ours, setup=lambda: theirs.append(timed(baseline)[0]), rounds=rounds)
    return benchmark.stats["median"], statistics.median(theirs)


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def kcor(*arguments, **options):
    return python(KCOR, *arguments, **options)


def peak_megabytes(code, *arguments):
    """Of a process that runs the code."""
    return int(python(_PEAK + code, *arguments).split()[-1]) * 1024 / 1e6
