"""Spreading work over cores."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from itertools import repeat
from typing import TypeVar

from . import progress

# With Python's default threshold, garbage collection slows the import of the libraries.
GC_THRESHOLD = 200_000

_CPU_QUOTA_FILES = ("/sys/fs/cgroup/cpu.max", "/sys/fs/cgroup/cpu/cpu.cfs_quota_us")

_Outcome = TypeVar("_Outcome")


def worker_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that affinity, a container's quota and Slurm allow."""
    if jobs:
        return jobs
    # Importing joblib is slow, so it is used only if there may be a CPU quota.
    if hasattr(os, "sched_getaffinity") and not _may_have_cpu_limit():
        cores = len(os.sched_getaffinity(0))
    else:
        from joblib import cpu_count

        cores = cpu_count()
    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(allotted) or cores) if allotted.isdecimal() else cores


def limit_polars(jobs: int | None) -> None:
    """polars fixes its threads when imported. It knows of affinity and quotas, but not Slurm."""
    if "polars" in sys.modules:
        return
    if jobs:
        os.environ["POLARS_MAX_THREADS"] = str(jobs)
    elif "SLURM_CPUS_PER_TASK" in os.environ:
        os.environ.setdefault("POLARS_MAX_THREADS", str(worker_count(None)))


def _may_have_cpu_limit() -> bool:
    for name in _CPU_QUOTA_FILES:
        with suppress(OSError), open(name, encoding="ascii") as file:  # noqa: PTH123
            if not file.read().startswith(("max", "-1")):
                return True
    return "LOKY_MAX_CPU_COUNT" in os.environ


def run_in_threads(
    tasks: Iterable[Callable[[], _Outcome]], jobs: int | None
) -> Generator[_Outcome, None, None]:
    """Yield the tasks' results in order. Use it for tasks that are too short for joblib."""
    workers = worker_count(jobs)
    if workers == 1:
        yield from (task() for task in tasks)
        return
    pool = ThreadPoolExecutor(workers)
    waiting: deque[Future[_Outcome]] = deque()
    try:
        for task in tasks:
            waiting.append(pool.submit(task))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_in_turns(
    tasks: Iterator[Callable[[], _Outcome]], jobs: int | None
) -> Generator[_Outcome, None, None]:
    """As `run_in_threads`, but a thread takes its task from `tasks` only when it starts on it.

    So making the tasks needs no further core, and a task may wait for any earlier one.
    """
    taking = threading.Lock()
    taken: deque[Future[list[_Outcome]]] = deque()

    def run_next() -> None:
        outcome: Future[list[_Outcome]] = Future()
        try:
            with taking:
                taken.append(outcome)
                task = next(tasks, None)
            outcome.set_result([task()] if task else [])
        except BaseException as error:
            outcome.set_exception(error)

    with closing(run_in_threads(repeat(run_next), jobs)) as runs:
        for _ in runs:
            if not (outcomes := taken.popleft().result()):
                return
            yield outcomes.pop()


def run_side_by_side(
    tasks: Sequence[Callable[[], _Outcome]], jobs: int, description: str
) -> list[_Outcome]:
    """Run long tasks in threads. Ctrl-C or an error stops each at its next progress report."""
    if jobs == 1:
        return [task() for task in tasks]
    abandoned = threading.Event()

    def stop_if_abandoned(amount: float) -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(task: Callable[[], _Outcome]) -> _Outcome:
        with progress.shown_on(lambda description, total: nullcontext(stop_if_abandoned)):
            return task()

    with progress.track(description, len(tasks)) as advance, ThreadPoolExecutor(jobs) as pool:
        try:
            outcomes = []
            for outcome in pool.map(run, tasks):
                outcomes.append(outcome)
                advance(1)
            return outcomes
        finally:
            abandoned.set()
