"""What long runs rely on: a log, one compilation, and temporary folders on a shared disk."""

import logging
import os
import re
import time

from kcor_fast.runtime import progress, temporary
from kcor_fast.runtime.workers import _try_new, running


def test_without_a_terminal_the_log_tells_what_is_done_failed_and_left(monkeypatch, caplog):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.01)
    caplog.set_level(logging.INFO)
    with running(lambda x: x, [0, "fault", 0], "Work", 1, None, [10, 5, 1985], str) as outcomes:
        next(outcomes), next(outcomes)
        while "5 failed" not in caplog.text:  # it comes although no task ends
            time.sleep(0.01)
        list(outcomes)
    assert re.search(r"Work: 10 of 2,000 done, 5 failed, about [1-9]\d* \w+ left", caplog.text)


def test_each_kind_of_work_is_tried_once_for_each_cache(monkeypatch, tmp_path):
    tried = []
    for cache, kinds in [("a", "xy"), ("a", "yz"), ("b", "x")]:
        (tmp_path / cache).mkdir(exist_ok=True)
        monkeypatch.setattr("kcor_kernels.cache.cache_folder", lambda x=cache: tmp_path / x)
        _try_new(False, {kind: lambda x=kind: tried.append(x) for kind in kinds})
    assert tried == list("xyzx")


def test_only_the_folders_of_this_host_are_cleared(monkeypatch, tmp_path):
    # Neither is locked here, as on a disk whose locks are local to each node.
    for host in ("other", "this"):
        monkeypatch.setattr("platform.node", lambda x=host: x)
        os.close(temporary.acquire(tmp_path / f"work-{host}", wait=False))
    temporary.remove_abandoned(tmp_path, "work-")
    assert [path.name for path in tmp_path.iterdir()] == ["work-other"]
