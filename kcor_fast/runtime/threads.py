"""Spreading work over cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import TypeVar

from . import progress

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


def run_side_by_side(
    tasks: Sequence[Callable[[], _Outcome]], jobs: int, description: str
) -> list[_Outcome]:
    """For long tasks that report progress. After Ctrl-C or an error, a report ends its task."""
    if jobs == 1:
        return [task() for task in tasks]
    abandoned = threading.Event()

    def go_on(amount: float) -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(task: Callable[[], _Outcome]) -> _Outcome:
        with progress.shown_on(lambda description, total: nullcontext(go_on)):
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
