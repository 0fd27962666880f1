"""joblib's Dask backend, changed so that a failing cluster gives an error and does not hang."""

import ctypes
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, Worker, WorkerPlugin
from joblib._dask import DaskDistributedBackend

from ..core.errors import KcorError

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 120.0
# Time enough for a worker that crashed to be restarted.
RETURN_SECONDS = 30.0
_POLL_SECONDS = 1.0
# The number of tasks submitted in advance, so that workers that join later find work.
_MIN_QUEUED_TASKS = 512
_NO_WORKER_MESSAGE = (
    "The cluster lost its last worker, and no other joined. Start some with `dask worker`, "
    "then run the command again."
)


# glibc's numbers for M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, and the most that it would choose.
_MALLOC_LIMITS = {-1: 64 << 20, -3: 32 << 20}


class _Preparation(WorkerPlugin):
    """It runs in every worker before its first task, also in one that joins or is restarted."""

    name = "kcor-fast"

    def setup(self, worker: Worker) -> None:
        if "polars" not in sys.modules:  # it would start a thread for each core of the machine
            os.environ.setdefault("POLARS_MAX_THREADS", str(worker.state.nthreads))
        # Dask's nanny sets this variable. glibc then maps every array of over 128 kB anew, and
        # the page faults take longer than the analysis.
        if "MALLOC_TRIM_THRESHOLD_" in os.environ and sys.platform == "linux":
            with suppress(AttributeError):  # another C library
                for option, limit in _MALLOC_LIMITS.items():
                    ctypes.CDLL(None).mallopt(option, limit)


class _Backend(DaskDistributedBackend):
    def __init__(self, client: Client) -> None:
        super().__init__(client=client)
        self._pending: dict[Future[Any], Callable[[Any], None]] = {}

    def watch(self, stopped: threading.Event) -> None:
        """Report an error if the cluster has had no worker for a while. Dask would not."""
        log, last_seen, is_empty = logging.getLogger(__name__), time.monotonic(), False
        while not stopped.wait(min(_POLL_SECONDS, RETURN_SECONDS)):
            with suppress(Exception):  # a scheduler that is gone has no workers either
                if self.client.nthreads():
                    last_seen, is_empty = time.monotonic(), False
                    continue
            if not is_empty and not stopped.is_set():
                log.warning("The cluster has no worker left. Waiting %g seconds.", RETURN_SECONDS)
            is_empty = True
            if time.monotonic() - last_seen > RETURN_SECONDS:
                for callback in list(self._pending.values())[:1]:
                    callback(KcorError(_NO_WORKER_MESSAGE))
                    return

    def effective_n_jobs(self, n_jobs: int) -> int:
        # For a cluster of one thread, joblib would do the work on this machine instead.
        return max(sum(self.client.nthreads().values()), 2)

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future[Any]:
        # joblib expects a callback for every task, but gets none for a task that fails in Dask.
        def report_failure(done: Future[Any]) -> None:
            del self._pending[done]
            if error := done.exception():
                callback(error)

        future = super().submit(func, callback)
        self._pending[future] = callback
        future.add_done_callback(report_failure)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        if isinstance(out, KcorError):
            raise out
        if isinstance(out, BaseException):
            raise _failure(out)
        return super().retrieve_result_callback(out)


def _failure(error: BaseException) -> KcorError:
    return KcorError(
        f"The cluster gave up on a task ({type(error).__name__}: {error}). Check its scheduler "
        "and workers, which need this version of kcor-fast, then run the command again."
    )


@contextmanager
def connected(address: str) -> Iterator[dict[str, Any]]:
    """Give the options that make `joblib.Parallel` run on the cluster at `address`."""
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise KcorError(
            f"--scheduler '{address}': no Dask scheduler answers there ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            raise KcorError(
                f"--scheduler '{address}': no worker joined in {WORKER_SECONDS:g} seconds. "
                f"Start some with `dask worker {address}`."
            ) from error
        try:
            client.register_plugin(_Preparation())
        except Exception as error:
            raise _failure(error) from error
        queued = max(_MIN_QUEUED_TASKS, 4 * sum(client.nthreads().values()))
        backend, stopped = _Backend(client), threading.Event()
        threading.Thread(target=backend.watch, args=(stopped,), daemon=True).start()
        try:
            yield {"backend": backend, "n_jobs": -1, "pre_dispatch": queued}
        finally:
            stopped.set()
