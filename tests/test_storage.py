"""The one way to save. Commands run in process, but where a signal or a limit must reach them."""

import errno
import json
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from itertools import permutations
from pathlib import Path

import filelock
import polars as pl
import pytest
from typer.testing import CliRunner

from kcor_fast import KcorError, Result, Settings, analyze, read, windows
from kcor_fast.cli import app
from kcor_fast.results import table_files
from kcor_fast.results.result import load_beside, table_of
from kcor_fast.results.saving import (
    DEMO,
    LEDGER,
    OUTPUTS,
    RUN,
    SIMULATE,
    SWEEP,
    Output,
    files_read,
    saving,
    staged_file,
)

STORED = Path(__file__).parent / "stored" / "1"
GIVEN = [STORED / "counts.csv", "--config", STORED / "settings.yaml", "--replicates", 0]
PAIR = Output("pair", "b", ("a",))


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.name != LEDGER)
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_text("latin-1")
        for path in paths
    }


def write(folder, error=None, text="new", names="ab", output=PAIR, inputs=()):
    with saving(folder, output, inputs) as staged:
        for name in names:
            (staged.path / name).parent.mkdir(exist_ok=True)
            (staged.path / name).write_text(text)
        if error:
            raise error


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_files_arrive_together_and_others_stay(tmp_path):
    write(tmp_path, text="old", names="a")
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, KeyboardInterrupt)
    assert contents(tmp_path) == {"a": "old", "notes": "mine"}
    write(tmp_path)
    assert contents(tmp_path) == {"a": "new", "b": "new", "notes": "mine"}


def test_a_failure_leaves_no_new_folder(tmp_path):
    with pytest.raises(KcorError):
        write(tmp_path / "deep" / "out", KcorError())
    assert not contents(tmp_path)


def test_a_move_that_fails_is_undone(tmp_path, monkeypatch):
    write(tmp_path, text="old")
    move = Path.replace

    def locked(source, target):
        if source == tmp_path / "b":
            raise PermissionError(13, "open in another program")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(KcorError, match="open in another program"):
        write(tmp_path)
    assert contents(tmp_path) == {"a": "old", "b": "old"}


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_during_the_move_waits_and_is_not_lost(tmp_path, monkeypatch, number, error):
    move = Path.replace

    def interrupted(source, target):
        signal.raise_signal(number)
        return move(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(error):
        write(tmp_path)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_a_file_in_the_way_is_an_error(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(KcorError, match="it is a file"):
        write(tmp_path / "out")
    assert contents(tmp_path) == {"out": "mine"}


def test_long_tables_are_written_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(table_files, "_SLICE_ROWS", 2)
    frame = pl.DataFrame(
        {"label": ["a", "b", "=c", "-1", "+d"], "x": [1, 2, float("nan"), 4, 5]}, strict=False
    )
    table_files.write_csv(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "label,x\na,1.0\nb,2.0\n'=c,\n-1,4.0\n'+d,5.0\n"


def test_at_no_moment_of_the_move_is_there_a_mix_or_a_record_without_its_files(
    tmp_path, monkeypatch
):
    write(tmp_path, text="old", names="abc")
    move, seen = Path.replace, []

    def watched(source, target):
        move(source, target)
        seen.append({path.name: path.read_text() for path in tmp_path.glob("?")})

    monkeypatch.setattr(Path, "replace", watched)
    write(tmp_path, names="abc")
    assert len(seen) == 8
    assert all(len(set(each.values())) < 2 and ("b" not in each or len(each) == 3) for each in seen)


def test_a_users_file_of_a_results_name_is_not_replaced(tmp_path):
    for name in ("a", "c"):  # known before the work, and only after it
        (tmp_path / name).write_text("mine")
        with pytest.raises(KcorError, match="no earlier result of `kcor pair`"):
            write(tmp_path, names="abc")
        assert contents(tmp_path) == {name: "mine"}
        (tmp_path / name).unlink()


def test_stale_files_go_unless_the_user_changed_them_or_reads_them(tmp_path, caplog):
    write(tmp_path, text="old", names=[*"abcde", "f/old", "g/old"])
    (tmp_path / "d").write_text("annotated")
    (tmp_path / "f" / "own").write_text("mine")
    write(tmp_path, inputs=[tmp_path / "e"])
    kept = {"d": "annotated", "e": "old", "f": False, "f/own": "mine"}
    assert contents(tmp_path) == {"a": "new", "b": "new", **kept}
    assert "not part of this one: d, e." in caplog.text


def test_a_ledger_cannot_reach_outside_its_folder(tmp_path):
    write(tmp_path / "theirs", text="old")
    write(tmp_path / "out", text="old")
    entry = json.loads((tmp_path / "out" / LEDGER).read_text())["a"]
    names = ["../theirs/a", str(tmp_path / "theirs" / "b"), "a", "b"]
    (tmp_path / "out" / LEDGER).write_text(json.dumps(dict.fromkeys(names, entry)))
    write(tmp_path / "out")
    assert contents(tmp_path / "theirs") == {"a": "old", "b": "old"}


def test_an_input_is_spared_under_any_of_its_names(tmp_path):
    out = tmp_path / "out"
    write(out, text="old")
    (tmp_path / "link").symlink_to(out / "a")
    joined = files_read([pl.DataFrame()], Settings(join=str(out / "b")))
    for inputs in ([out / ".." / "out" / "a"], [tmp_path / "link"], [out / "*"], joined):
        with pytest.raises(KcorError, match="would replace the input"):
            write(out, inputs=inputs)
    assert contents(out) == {"a": "old", "b": "old"}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("run", "hazards.csv"),
        ("windows", "windows_weeks.csv"),
        ("control", "control_curves.csv"),
        ("sensitivity", "sensitivity_ranges.csv"),
    ],
)
def test_no_command_replaces_its_input(tmp_path, command, name):
    write(tmp_path, text=GIVEN[0].read_text(), names=[name], output=OUTPUTS[command])
    with pytest.raises(KcorError, match="would replace the input"):
        invoke(command, tmp_path / name, *GIVEN[1:], "--out", tmp_path)
    assert contents(tmp_path) == {name: GIVEN[0].read_text()}


def test_saving_from_python_spares_the_input_too(tmp_path):
    name = "windows_weeks.csv"
    write(tmp_path, text=GIVEN[0].read_text(), names=[name], output=OUTPUTS["windows"])
    with pytest.raises(KcorError, match="would replace the input"):
        windows(tmp_path / name).save(tmp_path)


def test_one_commands_files_never_replace_anothers(tmp_path):
    for first, second in permutations([*OUTPUTS.values(), SIMULATE], 2):
        folder = tmp_path / f"{first.command}-{second.command}"
        write(folder, text="first", names=["report.html"], output=first)
        if (first, second) == (DEMO, RUN):
            continue
        with pytest.raises(KcorError, match=f"results of `kcor {first.command}`"):
            write(folder, names=["report.html"], output=second)
    with pytest.raises(KcorError, match="results of"), staged_file(folder / "report.html"):
        pass


def test_folders_of_the_first_release_are_known_by_their_records(tmp_path, caplog):
    run = Path(shutil.copytree(STORED / "result", tmp_path / "run"))
    (run / "report.html").write_text("<title>KCOR report</title>")
    (run / "results.xlsx").write_text("whose?")
    before = contents(run)
    with pytest.raises(KcorError, match="results of `kcor run`"):
        invoke("sweep", STORED / "grid.yaml", "--out", run)
    with pytest.raises(KcorError, match="results of `kcor run`"):
        invoke("demo", "--out", run)
    assert contents(run) == before
    invoke("run", *GIVEN, "--no-report", "--set", "comparators=false", "--out", run)
    assert before.keys() - contents(run).keys() == {"comparators.csv", "report.html"}
    assert "not part of this one: results.xlsx." in caplog.text

    sweep = Path(shutil.copytree(STORED / "sweep", tmp_path / "sweep"))
    (sweep / "summary.csv").write_text("cell,bias")
    with pytest.raises(KcorError, match="results of `kcor sweep`"):
        Result.load(run).save(sweep)
    write(sweep, names=SWEEP.always, output=SWEEP)

    (tmp_path / "joint-detail.csv").write_text("case,method,t")
    (tmp_path / "report.html").write_text("<title>Simulation studies</title>")
    with pytest.raises(KcorError, match="results of `kcor simulate`"):
        write(tmp_path, names=["report.html"], output=RUN)


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_run_takes_the_demos_folder_and_leaves_no_truth_there(tmp_path, has_ledger):
    with saving(tmp_path, DEMO) as staged:
        shutil.copytree(STORED / "result", staged.path, dirs_exist_ok=True)
        record = json.loads((staged.path / "run.json").read_text()) | {"inputs": ["data frame"]}
        (staged.path / "run.json").write_text(json.dumps(record))
        (staged.path / "truth.csv").write_text("numerator,denominator,t,truth")
    if not has_ledger:
        (tmp_path / LEDGER).unlink()
    invoke("run", *GIVEN, "--no-report", "--out", tmp_path)
    assert Result.load(tmp_path).settings.replicates == 0 and not (tmp_path / "truth.csv").exists()
    with pytest.raises(KcorError, match="results of `kcor run`"):
        invoke("demo", "--out", tmp_path)


def test_saving_a_result_again_keeps_its_page_and_another_result_does_not(tmp_path):
    folder = Path(shutil.copytree(STORED / "result", tmp_path / "old"))
    (folder / "report.html").write_text("<title>KCOR report</title>")
    Result.load(folder).save(folder)
    assert (folder / "report.html").exists()

    settings = Result.load(folder).settings.replace(replicates=0)
    fresh = analyze(read(GIVEN[0], settings), settings)
    fresh.save(folder, xlsx=True)
    assert not (folder / "report.html").exists()
    fresh.save(folder)
    Result.load(folder).save(folder)
    assert (folder / "results.xlsx").exists()


def test_drawing_again_replaces_the_figures_and_keeps_the_rest(tmp_path):
    Result.load(STORED / "result").save(tmp_path)
    with saving(tmp_path, RUN, (), lambda name: True) as staged:
        (staged.path / "figures").mkdir()
        for name in ("figures/old.png", "results.xlsx"):
            (staged.path / name).write_text("earlier")
    invoke("report", tmp_path, "--figures", "svg", "--jobs", 1)
    assert {path.suffix for path in (tmp_path / "figures").iterdir()} == {".svg"}
    assert (tmp_path / "results.xlsx").exists() and len(Result.load(tmp_path).summary)


def test_other_studies_stay_and_are_named(tmp_path):
    earlier = ["joint.csv", "joint-detail.csv", "gamma-null.png", "report.html"]
    write(tmp_path, names=earlier, output=SIMULATE)
    flags = ["--data-sets", 2, "--jobs", 1, "--no-report", "--out", tmp_path]
    assert "not part of this one: joint." in invoke("simulate", "gamma-null", *flags)
    assert [name for name in earlier if (tmp_path / name).exists()] == earlier[:2]


def test_a_second_writer_waits(tmp_path, caplog):
    second = threading.Thread(target=write, args=(tmp_path, None, "second"))
    with saving(tmp_path, PAIR) as staged:
        (staged.path / "c").write_text("first")
        with staged_file(tmp_path / "beside") as path:  # a single file need not wait
            path.write_text("mine")
        second.start()
        while "Waiting" not in caplog.text and second.is_alive():
            time.sleep(0.01)
        assert not (tmp_path / "a").exists()
    second.join()
    assert contents(tmp_path) == {"a": "second", "b": "second", "beside": "mine"}


def test_without_locks_a_second_writer_is_refused(tmp_path, monkeypatch):
    def unsupported(file, blocking=True):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock, "lock_descriptor", unsupported)
    with saving(tmp_path, PAIR) as staged:
        (staged.path / "a").write_text("first")
        with pytest.raises(KcorError, match="Another kcor command"):
            write(tmp_path)
    assert contents(tmp_path) == {"a": "first"}


_HOLD = """
import sys, time, pathlib
from kcor_fast.results.saving import staged_file
with staged_file(pathlib.Path(sys.argv[1])) as path:
    path.write_text("half")
    print(flush=True)
    time.sleep(60)
"""


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_writer_leaves_nothing_for_good(tmp_path, stop):
    command = [sys.executable, "-c", _HOLD, tmp_path / "file"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(stop)
    assert process.returncode and bool(contents(tmp_path)) == (stop == signal.SIGKILL)
    write(tmp_path)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.xlsx"])
def test_a_full_disk_is_an_error_that_names_the_destination(tmp_path, name):
    writers = {"t.csv": table_files.write_csv, "t.parquet": table_files.write_parquet}
    writer = writers.get(name, lambda frame, path: table_files.write_xlsx([("t", frame)], path))
    frame = pl.DataFrame({"x": [number**0.5 for number in range(2000)]})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(KcorError) as caught, staged_file(tmp_path / "out" / name) as path:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        try:
            writer(frame, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(caught.value).startswith(f"{tmp_path}/out/{name}: cannot write there (File too")
    assert not contents(tmp_path)


def test_a_library_that_trips_over_a_full_disk_is_seen_through(tmp_path):
    error = AttributeError("while closing")
    with pytest.raises(AttributeError):
        write(tmp_path, error)
    error.__context__ = OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(KcorError, match="No space left"):
        write(tmp_path, error)


def test_a_result_keeps_the_format_that_made_it(tmp_path):
    old = Result.load(STORED / "result")
    old.save(tmp_path / "again")
    assert Result.load(tmp_path / "again").run["format_version"] == 1 and old.selection is None
    invoke("windows", *GIVEN, "--out", tmp_path)
    beside = load_beside(tmp_path, "windows")
    assert beside.run["format_version"] == 4 and len(table_of(beside, "weeks"))
    assert load_beside(tmp_path, "control") is None
