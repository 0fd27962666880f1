"""Spreading work over cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from typing import TypeVar

from . import progress

# With Python's default threshold, garbage collection slows the import of the libraries.
GC_THRESHOLD = 200_000

_CPU_QUOTA_FILES = ("/sys/fs/cgroup/cpu.max", "/sys/fs/cgroup/cpu/cpu.cfs_quota_us")

_Outcome = TypeVar("_Outcome")


def worker_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may use, within a container's quota."""
    if jobs:
        return jobs
    # Importing joblib is slow, so it is used only if there may be a CPU quota.
    if hasattr(os, "sched_getaffinity") and not _may_have_cpu_limit():
        return len(os.sched_getaffinity(0))
    from joblib import cpu_count

    return cpu_count()


def _may_have_cpu_limit() -> bool:
    for name in _CPU_QUOTA_FILES:
        with suppress(OSError), open(name, encoding="ascii") as file:  # noqa: PTH123
            if not file.read().startswith(("max", "-1")):
                return True
    return "LOKY_MAX_CPU_COUNT" in os.environ


def run_in_threads(tasks: Iterable[Callable[[], _Outcome]], jobs: int | None) -> Iterator[_Outcome]:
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
