"""Running tasks through joblib, in processes of this machine or on a Dask cluster.

The trials spend much of their time in Python, so threads would not scale. joblib starts its
processes afresh instead of forking, which polars requires.
"""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from joblib import Parallel, delayed

from ..core.errors import KcorError
from . import interrupts, progress, temporary
from .threads import GC_THRESHOLD, worker_count

_Task = TypeVar("_Task")
_Outcome = TypeVar("_Outcome")
_Trials = Mapping[str, Callable[[], object]]


@contextmanager
def running(
    work: Callable[[_Task], _Outcome],
    tasks: Sequence[_Task],
    description: str,
    jobs: int | None,
    scheduler: str | None = None,
    sizes: Sequence[int] = (),
    failure: type | tuple[()] = (),
    grouped: bool = False,
) -> Iterator[Iterator[tuple[int, _Outcome]]]:
    """Give each task's index and outcome as it finishes. Leaving the block stops the workers.

    The progress counts each task as 1, or as its size. Outcomes of the type `failure` have failed.
    Tasks that may be very short should be `grouped`: they are then sent several at a time.
    """
    sizes = sizes or [1] * len(tasks)
    with (
        _backend(jobs, scheduler, len(tasks)) as options,
        progress.track(description, sum(sizes)) as advance,
        progress.logged(description, sum(sizes)) as tally,
    ):
        together = 1 + len(tasks) // (4 * worker_count(jobs)) if grouped else 1
        parallel = Parallel(return_as="generator_unordered", batch_size=together, **options)
        with interrupts.ignored():  # so that Ctrl-C cannot break a worker's start
            # Dask stores a large argument on one worker, and loses it if that worker fails. It does
            # not do this with a tuple, so the arguments are passed as one.
            outcomes = parallel(delayed(_run)((work, *item)) for item in enumerate(tasks))

        def counted() -> Iterator[tuple[int, _Outcome]]:
            start = time.monotonic()
            for received, (index, outcome) in enumerate(outcomes, 1):
                advance(sizes[index])
                tally["failed" if isinstance(outcome, failure) else "done"] += sizes[index]
                yield index, outcome
                is_long = options["n_jobs"] != 1 and time.monotonic() > start + 1
                if is_long and received < len(tasks):
                    _wait_for_more(parallel, received)

        try:
            yield counted()
        except BrokenExecutor as error:
            raise KcorError(
                "A worker was ended from outside, perhaps for lack of memory. "
                "Run the command again, with fewer --jobs if this repeats."
            ) from error
        except BaseException as error:
            outcomes.throw(error)  # joblib ends its workers, then raises it again
        finally:
            temporary.remove_abandoned_folders()  # of the workers that were ended


def _wait_for_more(parallel: Parallel, received: int) -> None:
    """joblib would look 100 times a second. The workers get their next tasks all the same."""
    for _ in range(20):  # not for long, since joblib may have an error to raise
        if parallel.n_completed_tasks > received:
            return
        time.sleep(0.1)


def compile_first(trials: _Trials, jobs: int | None, tasks: int) -> None:
    """Let one worker compile the kernels that the trials need, before any starts on the tasks."""
    if (workers := min(worker_count(jobs), tasks)) > 1:
        work = partial(_try_new, logging.getLogger("kcor_kernels").isEnabledFor(logging.INFO))
        # The others only load their libraries meanwhile. joblib keeps them for the tasks.
        shares = [trials, *[{}] * (workers - 1)]
        with running(work, shares, "Starting", jobs, sizes=list(map(len, shares))) as outcomes:
            list(outcomes)


def _try_new(announce: bool, trials: _Trials) -> None:
    """Run each trial, unless the cache of kernels has seen one of its name."""
    from kcor_kernels.cache import cache_folder

    if announce and trials:  # the kernels log that they are being compiled
        logging.getLogger("kcor_kernels").setLevel(logging.INFO)
        logging.getLogger("kcor_kernels").handlers = [logging.StreamHandler()]
    for name, trial in trials.items():
        if (folder := cache_folder()) and not (mark := folder / f"ready-{name}").exists():
            trial()
            with suppress(OSError):
                mark.touch()


def _run(call: tuple[Callable[[Any], Any], int, Any]) -> tuple[int, Any]:
    work, index, task = call
    outcome = work(task)
    # GC_THRESHOLD makes automatic collection rare, so memory would grow from task to task.
    gc.collect(generation=1)
    return index, outcome


@contextmanager
def _backend(jobs: int | None, scheduler: str | None, tasks: int) -> Iterator[dict[str, Any]]:
    if scheduler is None:
        yield {
            "backend": "loky",
            "n_jobs": max(min(worker_count(jobs), tasks), 1),
            # More would overflow loky's queue, and it then prints a traceback when stopped.
            "pre_dispatch": "2*n_jobs",
            "max_nbytes": None,
            "initializer": _prepare_worker,
            "initargs": (os.getpid(),),
        }
        return
    try:
        from .cluster import connected
    except ImportError as error:
        raise KcorError(
            "--scheduler needs Dask. Install the extra: pip install 'kcor-fast[dask]'"
        ) from error
    with connected(scheduler) as options:
        yield options


def _prepare_worker(parent: int) -> None:
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)  # spares the parent the wait for a last garbage collection
    os.environ["POLARS_MAX_THREADS"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    threading.Thread(target=_end_with_parent, args=(parent,), daemon=True).start()


def _end_with_parent(parent: int) -> None:
    """End this worker when its parent process is killed."""
    if sys.platform == "win32":
        _wait_for_process(parent)  # on Windows, getppid still names a parent that has ended
    else:
        while os.getppid() == parent:
            time.sleep(0.5)
    try:
        temporary.remove_own_folders()
    finally:
        os._exit(1)


def _wait_for_process(pid: int) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        psutil.Process(pid).wait()
