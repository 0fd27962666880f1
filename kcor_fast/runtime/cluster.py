"""joblib's Dask backend, adjusted so that a cluster's troubles end in an error, not in a wait."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from distributed import Client
from joblib._dask import DaskDistributedBackend

from ..core.errors import KcorError

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 120.0
# Tasks handed over in advance, so that workers who join later find work.
_QUEUED = 512


class _Backend(DaskDistributedBackend):
    def effective_n_jobs(self, n_jobs: int) -> int:
        # For a cluster of one thread, joblib would do the work on this machine instead.
        return max(sum(self.client.nthreads().values()), 2)

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future[Any]:
        # joblib calls back on results only, and would wait forever for a task that Dask gave up.
        def report_failure(done: Future[Any]) -> None:
            if error := done.exception():
                callback(error)

        future = super().submit(func, callback)
        future.add_done_callback(report_failure)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        if isinstance(out, BaseException):
            raise KcorError(
                f"The cluster gave up on a task ({type(out).__name__}: {out}). Check its scheduler "
                "and workers, which need this version of kcor-fast, then run the command again."
            )
        return super().retrieve_result_callback(out)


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
        queued = max(_QUEUED, 4 * sum(client.nthreads().values()))
        yield {"backend": _Backend(client=client), "n_jobs": -1, "pre_dispatch": queued}
