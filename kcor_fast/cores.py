"""How many workers to use."""

import os


def worker_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may run on."""
    if jobs:
        return jobs
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
