"""Spreading work over cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

# Collecting garbage as often as Python does would slow the loading of the libraries.
GC_THRESHOLD = 200_000

_Outcome = TypeVar("_Outcome")


def worker_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may run on."""
    if jobs:
        return jobs
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_in_threads(tasks: Iterable[Callable[[], _Outcome]], jobs: int | None) -> Iterator[_Outcome]:
    """The tasks' outcomes, in order. For tasks of milliseconds, where joblib's polling shows."""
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
