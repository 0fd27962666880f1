"""Batches: what they write, and what they do again."""

import gc
import json
import os
import re
import shutil
import weakref
from datetime import date
from pathlib import Path

import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from kcor_fast import KcorError, Result
from kcor_fast.cli import app
from kcor_fast.core.weeks import format_week, parse_week
from kcor_fast.registries import batch as module
from kcor_fast.registries.batch import batch, read_study
from kcor_fast.runtime.workers import running
from tests.cohorts import registry
from tests.inputs.registers import PEOPLE, WIDE, changed
from tests.simulation.test_sweeps import local_cluster

SHARED = {"enroll": "2021-24", "quiet_windows": ["2:12", "50:69"], "replicates": 40}
QUICK = {**SHARED, "diagnostics": False, "selection": False}


def write_counts(path, seed):
    counts = registry(seed, strata=1).enrollments[0].counts
    rows = [
        (format_week(parse_week("2021-24") + t), dose, *(int(x[0, dose, t]) for x in arrays))
        for arrays in [(counts.at_risk, counts.deaths)]
        for dose in (0, 1)
        for t in range(70)
    ]
    path.parent.mkdir(exist_ok=True, parents=True)
    frame = pl.DataFrame(rows, ["ISOweekDied", "Dose", "Alive", "Dead"], orient="row")
    frame.with_columns(YearOfBirth=1930).write_csv(path)


def write_study(folder, shared=QUICK, **more):
    registries = {"north": {"inputs": ["north.csv"]}, "south": {"inputs": "south/*.csv"}} | more
    (folder / "study.yaml").write_text(
        yaml.safe_dump({"settings": shared, "registries": registries})
    )
    return folder / "study.yaml"


@pytest.fixture
def home(tmp_path):
    for seed, name in enumerate(("north.csv", "south/part.csv")):
        write_counts(tmp_path / "a [b]" / name, seed)
    return tmp_path / "a [b]"


@pytest.fixture
def analysed(monkeypatch):
    """Gives the names of the registries that were analysed since it was last called."""
    names, analyse = [], module._analyse

    def noted(threads, task):
        names.append(task.name)
        return analyse(threads, task)

    monkeypatch.setattr(module, "_analyse", noted)
    return lambda: sorted(names.pop() for _ in list(names))


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_a_registrys_folder_is_what_run_writes(home, tmp_path):
    (home / "shared.yaml").write_text(yaml.safe_dump(SHARED))
    own = {"inputs": "north.csv", "settings": {"quiet_windows": "auto"}}
    study = write_study(home, {"config": "shared.yaml"}, north=own)
    assert "2 registries" in invoke("batch", study, "--out", tmp_path / "out", "--jobs", 1)
    flags = ["--config", home / "shared.yaml", "--quiet-window", "auto", "--out", tmp_path / "run"]
    invoke("run", home / "north.csv", *flags)
    assert contents(tmp_path / "out" / "north") == contents(tmp_path / "run")
    invoke("combine", *(tmp_path / "out").glob("[ns]*"), "--out", tmp_path / "again")
    assert len({(tmp_path / x / "combined.csv").read_text() for x in ("out", "again")}) == 1


def test_only_what_changed_is_done_again(home, analysed, caplog):
    def again(**more):
        batch(write_study(home, **more), home, jobs=1)  # south/*.csv now also matches results
        return analysed()

    assert again() == ["north", "south"]
    (home / "north.csv").touch()
    assert again() == []
    before, text = (home / "north.csv").stat(), (home / "north.csv").read_text()
    (home / "north.csv").write_text(text.replace("1930", "1940"))
    os.utime(home / "north.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert again() == ["north"]
    (home / "south" / "part.yaml").write_text("birthBandYears: 10")
    assert again() == ["south"]
    (home / "north" / "curves.csv").write_text("")
    assert again() == ["north"]
    assert again(north={"inputs": "north.csv", "settings": {"seed": 1}}) == ["north"]
    batch({"settings": QUICK, "registries": {"south": {"inputs": home / "south/part.csv"}}}, home)
    assert analysed() == [] and "no longer in the study: north." in caplog.text


def test_a_bad_registry_stops_no_other_and_is_tried_again(home, analysed):
    (home / "bad.csv").write_text("no,known\ncolumns,here\n")
    study = write_study(home, bad={"inputs": "bad.csv"}, lost={"inputs": "lost.csv"})
    with pytest.raises(KcorError, match=r"2 of 4 .*\n  bad: .*bad.csv(.|\n)*lost: .*no such file"):
        batch(study, home / "out", jobs=1)
    assert set(pl.read_csv(home / "out" / "combined.csv", glob=False)["registries"]) == {2}
    assert "bad failed" in (home / "out" / "combined.html").read_text("utf-8")
    analysed()
    for seed, name in enumerate(("bad.csv", "lost.csv"), 2):
        write_counts(home / name, seed)
    assert set(batch(study, home / "out", jobs=1)["registries"]) == {4}
    assert analysed() == ["bad", "lost"]

    shutil.copy(home / "north.csv", home / "bad.csv")
    with pytest.raises(KcorError, match=r"saved, but not combined.*same registry"):
        batch(study, home / "out", jobs=1)
    assert not list((home / "out").glob("combined*")) and Result.load(home / "out" / "bad")


def test_a_stop_loses_only_the_registry_under_way(home, analysed, monkeypatch):
    analyse = module._analyse

    def stopped(threads, task):
        if task.name == "south":
            raise KeyboardInterrupt
        return analyse(threads, task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module, "_analyse", stopped)
        batch(write_study(home), home / "out", jobs=1)
    assert analysed() == ["north"] and not list(home.rglob(".kcor-partial-*"))
    batch(write_study(home), home / "out", jobs=1)
    assert analysed() == ["south"]


def test_results_do_not_depend_on_the_workers(home):
    study = write_study(home)
    alone = batch(study, home / "1", jobs=1)
    assert_frame_equal(batch(study, home / "2", jobs=2), alone, check_exact=True)
    with local_cluster(1, processes=False, protocol="tcp") as (address, _):
        batch(study, home / "3", scheduler=address)
    assert contents(home / "1") == contents(home / "2") == contents(home / "3")
    (home / "2" / "north" / "fits.csv").unlink()
    batch(study, home / "2", jobs=2)  # one registry is analysed, and the other is loaded
    assert contents(home / "1") == contents(home / "2")


def test_pages_are_left_out_on_request_and_made_when_they_are_wanted(home, analysed):
    for flags, pages, redone in [(["--no-report"], 0, 2), ([], 3, 2), (["--no-report"], 2, 0)]:
        printed = invoke("batch", write_study(home), "--out", home / "out", "--jobs", 1, *flags)
        assert (len(list(home.rglob("*.html"))), len(analysed())) == (pages, redone)
        assert ("combined.html" in printed.split("Wrote")[1]) != bool(flags)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"z": {"input": "a.csv"}}, "registries.z: unknown key 'input'. Did you mean 'inputs'"),
        ({"z": None}, "'inputs' is missing"),
        ({"z": {"inputs": []}}, "is empty"),
        ({"z": {"inputs": "a", "settings": {"skip": "two"}}}, "registries.z: setting 'skip'"),
        ({"z": {"inputs": "a", "settings": {"quiet_windows": None}}}, "No quiet window"),
        ({"z": {"inputs": "a", "settings": {"method": "v6"}}}, "differ in their method"),
        ({"North": {"inputs": "a"}}, "on some disks"),
        *(({x: {"inputs": "a"}}, "folder's name") for x in ("..", "a/b", "/a", "combined.csv")),
    ],
)
def test_the_whole_study_is_checked_before_any_work(tmp_path, more, message):
    with pytest.raises(KcorError, match=f"study.yaml: .*{message}"):
        batch(write_study(tmp_path, **more), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_registrys_settings_beat_the_shared_ones(tmp_path):
    own = {"inputs": "a", "settings": {"wave_factor": 1.1}}
    study = write_study(tmp_path, {**SHARED, "wave_alpha": 1.2}, south=own)
    assert [each.settings.wave_alpha for each in read_study(study)] == [1.2, None]


def test_the_example_study_is_valid():
    assert len(read_study(Path(__file__).parents[2] / "examples/registries/study.yaml")) == 4


def test_the_shared_files_name_only_the_kind_of_a_fault(home):
    (home / "secret place").mkdir()
    people = "YearOfBirth,DeathDate,V1Date\n1940,,2021-10\n1941,Jane Roe,2021-10\n"
    (home / "secret place" / "people.csv").write_text(people)
    study = write_study(
        home,
        bad={"inputs": "secret place/people.csv"},
        lost={"inputs": "secret place/lost.csv"},
        odd={"inputs": "north.csv", "settings": {"pairs": "7:0"}},
    )
    with pytest.raises(KcorError, match=r"secret place.*Jane Roe"):
        batch(study, home / "out", jobs=1)
    for shared in (home / "out").glob("combined*"):
        assert not re.search("secret place|Jane Roe", shared.read_text("utf-8"))
    assert json.loads((home / "out" / "combined.json").read_bytes())["failed"] == {
        "bad": "its input was refused",
        "lost": "its input could not be opened",
        "odd": "it could not be analysed with these settings",
    }


def test_the_shared_files_quote_no_persons_date(home):
    people = changed(PEOPLE, pl.col("id") == 1, died=date(2024, 3, 19))
    people.write_csv(home / "people.csv")
    own = {"enroll": "2021-24", "columns": WIDE, "quiet_windows": ["2:50"], "pairs": "2:0"}
    study = {"settings": own, "registries": {"town": {"inputs": "people.csv"}}}
    (home / "one.yaml").write_text(json.dumps(study))
    batch(home / "one.yaml", home / "out", jobs=1)
    assert "2024-03-19" in (home / "out" / "town" / "run.json").read_text("utf-8")
    page = (home / "out" / "combined.html").read_text("utf-8")
    assert "Nobody dies" in page and "2024-03-19" not in page


def test_a_parquet_folder_is_an_input_and_its_partitions_are_part_of_it(home, analysed):
    (band := home / "table" / "YearOfBirth=1930").mkdir(parents=True)
    counts = pl.read_csv(home / "north.csv", glob=False)
    counts.drop("YearOfBirth").write_parquet(band / "0.parquet")
    study = write_study(home, north={"inputs": "table"})
    batch(study, home / "out", jobs=1)
    assert analysed() == ["north", "south"]
    band.rename(band.with_name("YearOfBirth=1940"))
    batch(study, home / "out", jobs=1)
    assert analysed() == ["north"]


def test_a_task_leaves_no_reference_cycles_for_the_next():
    class Cycle:
        def __init__(self):
            self.itself = self

    alive = weakref.WeakSet()

    def work(task):
        alive.add(Cycle())
        return len(alive)

    gc.disable()  # the command's threshold is so high that it has nearly this effect
    try:
        with running(work, range(5), "", jobs=1) as outcomes:
            assert [count for _, count in outcomes] == [1] * 5
    finally:
        gc.enable()
