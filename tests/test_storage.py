import signal
from pathlib import Path

import polars as pl
import pytest

from kcor_fast import KcorError
from kcor_fast.results import saving


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, error=None):
    with saving.staged_folder(folder) as scratch:
        for name in "ab":
            (scratch / name).write_text("new")
        if error:
            raise error


def test_files_arrive_together_and_others_stay(tmp_path):
    (tmp_path / "a").write_text("old")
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
    for name in "ab":
        (tmp_path / name).write_text("old")
    move = Path.replace

    def locked(source, target):
        if source == tmp_path / "b":
            raise PermissionError(13, "open in another program")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(KcorError, match="open in another program"):
        write(tmp_path)
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_ctrl_c_during_the_move_waits_for_it_and_is_not_lost(tmp_path, monkeypatch):
    move = Path.replace

    def interrupted(source, target):
        signal.raise_signal(signal.SIGINT)
        return move(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_a_file_in_the_way_is_an_error(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(KcorError, match="it is a file"):
        write(tmp_path / "out")
    assert contents(tmp_path) == {"out": "mine"}


def test_long_tables_are_written_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "_SLICE_ROWS", 2)
    frame = pl.DataFrame(
        {"label": ["a", "b", "=c", "-1", "+d"], "x": [1, 2, float("nan"), 4, 5]}, strict=False
    )
    saving.write_csv(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "label,x\na,1.0\nb,2.0\n'=c,\n-1,4.0\n'+d,5.0\n"
