"""Containers, embedded Pythons, narrow terminals, killed processes, and the ways of Windows."""

import builtins
import io
import os
import subprocess
import sys
import threading

import pytest

from kcor_fast.cli.terminal import _ClosablePipe
from kcor_fast.report.document import Row, Table
from kcor_fast.report.text import SPELL_OUT, table_lines
from kcor_fast.runtime import workers
from kcor_fast.runtime.threads import worker_count

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="this test uses parts of Linux")


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


@on_linux
@pytest.mark.parametrize(("quota", "cores"), [("200000 100000", 2), ("max 100000", 128)])
def test_a_containers_cpu_quota_limits_the_workers(tmp_path, monkeypatch, quota, cores):
    # A test cannot put itself under a quota, so the kernel's file is swapped for another.
    (tmp_path / "cpu.max").write_text(quota)

    def redirected(function):
        swap = {"/sys/fs/cgroup/cpu.max": tmp_path / "cpu.max"}
        return lambda path, *more, **options: function(swap.get(path, path), *more, **options)

    monkeypatch.setattr(builtins, "open", redirected(open))
    monkeypatch.setattr(os.path, "exists", redirected(os.path.exists))
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(128))
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert (worker_count(None), worker_count(5)) == (cores, 5)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert (worker_count(None), worker_count(9)) == (min(cores, 6), 9)


_EMBEDDED = """
import ctypes, signal, sys
libc = ctypes.CDLL(None)
# Python notes the handlers when its module for signals starts, as it does within a host program.
libc.signal(signal.SIGINT, libc.getpid)
del sys.modules["_signal"], sys.modules["signal"]
import signal
assert signal.getsignal(signal.SIGINT) is None

from kcor_fast import Result
Result.load(sys.argv[1]).save(sys.argv[2])
print(signal.getsignal(signal.SIGINT))
"""


@on_linux
def test_saving_leaves_a_host_programs_signal_handler_alone(tmp_path, request):
    stored = request.path.parent / "stored" / "2" / "result"
    with python(_EMBEDDED, stored, tmp_path) as process:
        assert process.stdout.read() == "None\n"
    assert (tmp_path / "summary.csv").exists()


def test_what_an_encoding_lacks_is_spelled_out_and_tables_stay_aligned(monkeypatch):
    text = "θ ≤ 2 − Δ, Plzeň, Nîmes, 市"
    shown = text.encode("cp1252", SPELL_OUT).decode("cp1252")
    assert shown == "theta <= 2 - Delta, Plzen, Nîmes, \\u5e02"
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert table_lines(Table(["θ", "n"], [Row(["1.5", "7"])], [0, 1])) == ["theta  n", "  1.5  7"]


def test_the_command_spells_theta_under_cp1252(kcor, tmp_path):
    legacy = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = kcor("run", "θ.csv", "--quiet-window", "2:9", "--out", tmp_path, env=legacy)
    assert "theta.csv: no such file" in done.stderr


@on_linux
def test_output_is_dropped_for_windows_closed_pipe_but_not_for_a_full_disk():
    # An event counter refuses a short write with EINVAL, as a closed pipe does on Windows.
    with _ClosablePipe(os.eventfd(0), "w") as closed:
        assert closed.write(b"text") == 4
    with _ClosablePipe("/dev/full", "w") as full, pytest.raises(OSError, match="No space"):
        full.write(b"text")


def test_the_wait_that_workers_use_on_windows_ends_with_the_process():
    with python("input()", stdin=subprocess.PIPE) as process:
        waiting = threading.Thread(target=workers._wait_for_process, args=[process.pid])
        waiting.start()
        waiting.join(0.2)
        assert waiting.is_alive()
        process.kill()
    waiting.join(10)
    assert not waiting.is_alive()


_HOLD_A_FOLDER = """
import sys
from kcor_fast.runtime.temporary import temporary_folder
folder = temporary_folder()
(folder.path / "people.csv").write_text("unpacked")
print(flush=True)
sys.stdin.read()
"""


def test_a_killed_process_leaves_its_temporary_folder_only_until_the_next(tmp_path):
    options = {"env": {**os.environ, "TMPDIR": str(tmp_path)}, "stdin": subprocess.PIPE}
    with python(_HOLD_A_FOLDER, **options) as living:
        living.stdout.readline()
        (kept,) = tmp_path.iterdir()
        assert os.name != "posix" or kept.stat().st_mode & 0o777 == 0o700
        with python(_HOLD_A_FOLDER, **options) as killed:
            killed.stdout.readline()
            killed.kill()
        assert len(list(tmp_path.rglob("people.csv"))) == 2
        with python(_HOLD_A_FOLDER, **options) as later:
            later.communicate()
        assert list(tmp_path.rglob("people.csv")) == [kept / "files" / "people.csv"]
    assert not list(tmp_path.iterdir())


_KILL_FROM_A_WORKER = """
import os, sys, time
from kcor_fast.runtime.temporary import temporary_folder
from kcor_fast.runtime.workers import running

def work(victim):
    if victim is not None:
        folder = temporary_folder()
        print(folder.path, flush=True)
        os.kill(victim or os.getpid(), 9)
        time.sleep(20)

victim = os.getpid() if sys.argv[1] == "parent" else 0
with running(work, [victim, None], "", 2) as outcomes:
    list(outcomes)
"""


@on_linux
@pytest.mark.parametrize("victim", ["worker", "parent"])
def test_a_kill_leaves_no_workers_folder(tmp_path, victim):
    options = {"env": {**os.environ, "TMPDIR": str(tmp_path)}, "stderr": subprocess.DEVNULL}
    with python(_KILL_FROM_A_WORKER, victim, **options) as process:
        assert str(tmp_path) in process.communicate(timeout=15)[0]
    assert process.returncode
    assert not list(tmp_path.glob("kcor-*"))
