"""Getting the kernels ready while a command still reads its input.

A thread imports them. On a first run, a second process compiles about half of them instead, and the
command finds those in the cache when it comes to need them.
"""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..runtime.threads import worker_count
from ..settings.methods import LIKELIHOOD

_ELSEWHERE = f"from {__name__} import compile_half; compile_half(%r)"


@contextmanager
def warming_up(method: str, jobs: int | None) -> Iterator[None]:
    """Only the time depends on this, so whatever goes wrong is left to the command itself."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        with suppress(Exception):
            from kcor_kernels.cache import is_cold

            if is_cold():
                helpers.append(_started(_ELSEWHERE % method))
            from . import run  # noqa: F401

    thread = threading.Thread(target=start if worker_count(jobs) > 1 else None)
    thread.start()
    try:
        yield
    finally:
        thread.join()
        for helper in helpers:
            helper.kill()
            helper.wait()


def _started(code: str) -> "subprocess.Popen[bytes]":
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-P", "-c", code]
    return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)


def compile_half(method: str) -> None:
    """The fits, then the last kernels backwards. The command starts with the first."""
    gc.disable()
    import numpy as np

    from kcor_kernels.contrasts import add_to_pool, contrast
    from kcor_kernels.lanes import LANES
    from kcor_kernels.percentiles import percentile_limits

    from ..cohorts.table import Counts, Enrollment, Stratum
    from ..settings import Settings
    from .lanes import Fit, Lanes
    from .methods import solver_module
    from .plan import make_plan

    enrollment = Enrollment(None, (Stratum(),), ("0", "1"), Counts(*np.ones((3, 1, 2, 16))))

    def fit(name: str) -> None:
        plan = make_plan(Settings(method=name, quiet_windows="2:15"), enrollment)
        solver_module(plan.method.solver).fit(Lanes.empty(0, plan.weeks), plan, Fit.empty(0, 0))

    fit(method)
    logs, keys = np.zeros((2, 1, LANES), np.float32), np.empty(LANES, np.int32)
    percentile_limits(logs, 1, 0.1, 0, keys, logs[0, 0].copy(), np.empty((4, 2, 1)))
    add_to_pool(logs[0], logs[0, 0], keys[None], keys[None])
    contrast(logs[0], logs[0], (0, 1), np.zeros(LANES), logs)
    fit(LIKELIHOOD)
