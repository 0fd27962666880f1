"""Sweeps: what their results depend on, and how they stop, resume and fail."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal

from kcor_fast import KcorError, sweep
from kcor_fast.simulation import trials
from kcor_fast.simulation.grid import digest, read_grid

GRID = {
    "scenario": {"base": "gamma-null", "weeks": 60},
    "settings": {"replicates": 40, "diagnostics": False},
    "vary": {"scenario.people": [20_000, 50_000], "settings.method": ["v7.5", "mle"]},
    "repetitions": 130,
    "seed": 3,
}
SWEEP_MODULE = import_module("kcor_fast.simulation.sweep")
LONG = {**GRID, "repetitions": 1000}


@pytest.fixture(scope="module")
def expected():
    return sweep(GRID, jobs=1)


@pytest.fixture(scope="module")
def expected_long():
    return sweep(LONG, jobs=1)


def finished_blocks(out):
    return sorted(out.glob("checkpoints/*/*.parquet"))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextmanager
def started(folder, grid, *flags):
    """`kcor sweep` in a process group of its own, once it has finished a block."""
    (folder / "grid.yaml").write_text(yaml.safe_dump(grid, sort_keys=False))
    command = [sys.executable, "-m", "kcor_fast", "sweep", "grid.yaml", "--out", "out", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            wait_until(lambda: finished_blocks(folder / "out") or process.poll() is not None)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_every_cell_and_repetition_has_its_own_row_and_data(expected):
    cells = expected.select("cell", "scenario.people", "settings.method").unique().sort("cell")
    assert cells.rows() == [
        (0, 20_000, "v7.5"),
        (1, 20_000, "mle"),
        (2, 50_000, "v7.5"),
        (3, 50_000, "mle"),
    ]
    assert expected["repetition"].to_list() == list(range(130)) * 4
    raw = expected["raw_ratio"].to_numpy().reshape(4, 130)
    assert (raw[0] == raw[1]).all()  # settings meet the same data
    assert len(np.unique(raw[[0, 2]])) == 260


def test_results_depend_on_neither_workers_nor_other_cells(expected):
    assert_frame_equal(sweep(GRID, jobs=2), expected, check_exact=True)
    vary = {"settings.method": ["mle"], "scenario.people": [70, "5e4"]}
    moved = sweep({**GRID, "vary": vary}, jobs=1).filter(cell=1).drop("cell")
    same = expected.filter(cell=3).drop("cell")
    assert_frame_equal(moved, same, check_exact=True, check_column_order=False)
    assert (sweep({**GRID, "seed": 4}, jobs=1)["kcor"] != expected["kcor"]).all()


@pytest.mark.parametrize("part", [7, 1000])
def test_the_summary_holds_the_means_of_the_rows(tmp_path, monkeypatch, part):
    monkeypatch.setattr(SWEEP_MODULE, "_PART_ROWS", part)
    grid = {
        "scenario": "positive",
        "settings": {"replicates": 40, "comparators": True},
        "repetitions": 60,
    }
    rows = sweep(grid, tmp_path, jobs=1)
    assert_frame_equal(pl.read_parquet(tmp_path / "results.parquet"), rows)
    (summary,) = pl.read_csv(tmp_path / "summary.csv").to_dicts()
    truth = (51 + 0.2 * 33) / 51  # weeks 2 to 52, with the effect in 20 to 52
    errors = np.log(rows["kcor"].to_numpy() / truth)
    covered = ((rows["lower"] <= truth) & (truth <= rows["upper"])).to_numpy()
    identified = (rows["verdict"] == "identified").to_numpy()
    wanted = {
        "true_kcor": truth,
        "bias": errors.mean(),
        "bias_se": errors.std(ddof=1) / 60**0.5,
        "spread": errors.std(ddof=1),
        "rmse": (errors**2).mean() ** 0.5,
        "coverage": covered.mean(),
        "coverage_se": covered.std() / 60**0.5,
        "spread_se": ((errors - errors.mean()) ** 2).std(ddof=1) / 60**0.5 / 2 / errors.std(ddof=1),
        "rmse_se": (errors**2).std(ddof=1) / 60**0.5 / 2 / (errors**2).mean() ** 0.5,
        "wide_coverage": ((rows["wide_lower"] <= truth) & (rows["wide_upper"] >= truth)).mean(),
        "wide_excludes_1": (rows["wide_lower"] > 1).mean(),
        "robust_given": rows["robust_lower"].count() / 60,
        "robust_coverage": ((rows["robust_lower"] < truth) & (rows["robust_upper"] > truth)).mean(),
        "robust_power": (rows["robust_lower"] > 1).sum() / 60,
        "coverage_identified": covered[identified].mean(),
        "not_identified": 1 - identified.mean(),
        "identified_and_excludes_1": (identified & (rows["lower"].to_numpy() > 1)).mean(),
        "cox": np.exp(np.log(rows["cox"].to_numpy()).mean()),
    }
    assert {name: summary[name] for name in wanted} == pytest.approx(wanted)


def test_what_was_not_measured_is_missing_rather_than_zero(tmp_path):
    settings = {"replicates": 0, "diagnostics": False}
    sweep(
        {"settings": settings, "vary": {"scenario.people": [1, 10_000]}, "repetitions": 5},
        tmp_path,
        jobs=1,
    )
    summary = pl.read_csv(tmp_path / "summary.csv")
    assert summary["defined"].to_list() == [0, 5]
    assert summary["bias"].is_null().to_list() == [True, False]
    assert summary["coverage"].null_count() == summary["excludes_1"].null_count() == 2


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_resumes_with_identical_results(tmp_path, expected_long, stop):
    out = tmp_path / "out"
    with started(tmp_path, LONG, "--jobs", "2") as process:
        # Ctrl-C reaches the whole group. A kill of the parent alone must end its workers too,
        # or they would keep the pipes open.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        _, errors = process.communicate(timeout=30)
    assert process.returncode != 0
    assert not (out / "results.parquet").exists()
    if stop == signal.SIGINT:
        assert "Traceback" not in errors
        assert "Warning" not in errors
        assert not list(out.rglob(".kcor-partial-*"))
    kept = {path: path.stat().st_mtime_ns for path in finished_blocks(out)}
    assert 0 < sum(len(pl.read_parquet(path)) for path in kept) < len(expected_long)
    assert_frame_equal(sweep(LONG, out, jobs=1), expected_long, check_exact=True)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_grown_sweep_computes_only_what_is_new_and_a_shrunk_one_deletes_nothing(
    tmp_path, monkeypatch, expected
):
    computed, rows_of_blocks = [], trials.rows_of_blocks
    grid = {**GRID, "settings": {"interval": "delta", "diagnostics": False}}

    def noted(scenario, settings, blocks):
        computed.extend((scenario.arms[0].people, seed[-1], size) for size, seed in blocks)
        return rows_of_blocks(scenario, settings, blocks)

    def swept(folder, people, repetitions):
        computed.clear()
        vary = {"settings.method": ["mle"], "scenario.people": people}
        return sweep({**grid, "vary": vary, "repetitions": repetitions}, tmp_path / folder, jobs=1)

    monkeypatch.setattr(trials, "rows_of_blocks", noted)
    small = swept("grown", [50_000], 1100)
    swept("grown", [20_000, 50_000], 1200)
    assert [x[1:] for x in computed if x[0] == 50_000] == [(8, 128), (9, 48)]
    swept("fresh", [20_000, 50_000], 1200)
    for name in ("results.parquet", "summary.csv", "sweep.json"):
        assert (tmp_path / "grown" / name).read_bytes() == (tmp_path / "fresh" / name).read_bytes()

    files = finished_blocks(tmp_path / "grown")
    shrunk = swept("grown", [50_000], 130)
    assert computed == [(50_000, 1, 2)]
    assert shrunk["kcor"].equals(expected.filter(cell=3)["kcor"])
    assert set(files) < set(finished_blocks(tmp_path / "grown"))
    assert swept("grown", [50_000], 1100).equals(small) and not computed


def test_damaged_checkpoints_are_computed_again(tmp_path, expected):
    sweep(GRID, tmp_path / "a [b]", jobs=1)
    first, second, *_ = finished_blocks(tmp_path / "a [b]")
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:-40])
    assert_frame_equal(sweep(GRID, tmp_path / "a [b]", jobs=1), expected, check_exact=True)


def test_format_1_checkpoints_open_and_grow(tmp_path, expected, caplog):
    """The layout is spelled out here, so that a release which changes it fails."""
    grid = {
        "scenario": {"base": "positive"},
        "settings": {"method": "mle", "interval": "delta"},
        "vary": [],
        "repetitions": 128,
        "seed": 0,
    }
    (tmp_path / "sweep.json").write_text(
        json.dumps({"format": 1, "version": "0.0.1", "grid": grid})
    )
    folder = tmp_path / "checkpoints" / "8ef07c08e9ee1485"
    folder.mkdir(parents=True)
    rows = expected.head(128).drop("scenario.people", "settings.method")[:, :"ratio_at_true_theta"]
    rows.write_parquet(folder / "0-0.parquet")
    for repetitions in (128, 140, 150):
        found = sweep({**grid, "vary": {}, "repetitions": repetitions}, tmp_path, jobs=1)
        assert_frame_equal(found.head(128).select(rows.columns), rows)
    assert caplog.text.count("started by kcor-fast 0.0.1") == 3
    # The older rows have no interval, and do not count as data sets that detect nothing.
    summary = pl.read_csv(tmp_path / "summary.csv")
    assert summary["power"].item() == pytest.approx((found["wide_lower"] > 1).mean())
    assert summary["power"].item() > 0.5 and summary["robust_given"].item() > 0.5


def test_another_grid_or_a_later_format_is_not_mixed_in(tmp_path, expected):
    sweep(GRID, tmp_path, jobs=1)
    with pytest.raises(KcorError, match="another grid, which differs in seed"):
        sweep({**GRID, "seed": 4}, tmp_path)
    assert_frame_equal(pl.read_parquet(tmp_path / "results.parquet"), expected)
    for text, message in [
        ('{"format": 5, "version": "9"}', "later release 9"),
        ("[", "not the rec"),
    ]:
        (tmp_path / "sweep.json").write_text(text)
        with pytest.raises(KcorError, match=message):
            sweep(GRID, tmp_path)
    (tmp_path / "sweep.json").unlink()
    assert (sweep({**GRID, "seed": 4}, tmp_path, jobs=1)["kcor"] != expected["kcor"]).all()


def test_failing_cells_are_recorded_and_tried_again(tmp_path, monkeypatch, caplog):
    vary = {"settings.method": ["v7.5", "mle"], "settings.interval": ["bootstrap", "delta"]}
    grid, rows_of_blocks = {**GRID, "vary": vary}, trials.rows_of_blocks

    def out_of_memory(scenario, settings, blocks):
        if settings.interval == "delta":
            raise MemoryError("no room")
        return rows_of_blocks(scenario, settings, blocks)

    with monkeypatch.context() as patch:
        patch.setattr(trials, "rows_of_blocks", out_of_memory)
        assert set(sweep(grid, tmp_path, jobs=1)["cell"]) == {0, 2}
    failures = dict(pl.read_csv(tmp_path / "failures.csv").select("cell", "error").rows())
    assert "mle only" in failures.pop(1)
    assert failures == {3: "MemoryError: no room"}
    assert "2 of 4 cells failed" in caplog.text
    assert set(sweep(grid, tmp_path, jobs=1)["cell"]) == {0, 2, 3}


def test_a_grid_in_which_nothing_works_leaves_no_folder(tmp_path):
    with pytest.raises(KcorError, match=r"every cell failed.*lies in the wave"):
        sweep({**GRID, "settings": {"wave": "30:40"}}, tmp_path / "out", jobs=1)
    assert not (tmp_path / "out").exists()


def test_a_file_and_a_mapping_are_the_same_grid(tmp_path):
    text = "scenario: {k: 2e-3, noise: True, enroll: 2021_24}\nvary: {settings.skip: [2.0]}"
    (tmp_path / "grid.yaml").write_text(f"{text}\nrepetitions: 3")
    scenario = {"enroll": "2021_24", "noise": True, "k": 0.002}
    given = read_grid(
        {"scenario": scenario, "vary": {"settings.skip": np.arange(2, 3)}, "repetitions": 3}
    )
    assert read_grid(tmp_path / "grid.yaml") == given
    assert digest(given.cells()[0].scenario) == "284d28712d53310e"  # seeds must never change


ALIASES = "\n".join(["a0: &a0 [x]", *(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]" for i in range(9))])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the key 'repetitions' is missing"),
        ("repetitions:", "repetitions has no value"),
        ("repetition: 5", "Did you mean 'repetitions'"),
        ("repetitions: 5\nvary: [a]", "vary: expected lines"),
        ("repetitions: 5\nvary: {people: [1]}", "Write scenario.people or"),
        ("repetitions: 5\nvary: {scenario.k: []}", "has no values"),
        ("repetitions: 5\nvary: {scenario.k: [0.1, 1e-1]}", "lists a value twice"),
        ("repetitions: 5\nvary: {scenario.peeple: [1, 2]}", "Did you mean 'people'"),
        ("repetitions: 5\nvary: {settings.method: [mle, mlee]}", "value 2 of settings.method: "),
        ("repetitions: 5\nvary: {scenario: {people: [1, 2]}}", "scenario.people"),
        ("repetitions: 5\nsettings: {seed: 1}", "Put `seed` at the top"),
        ("repetitions: 5\nsettings: {config: other.yaml}", "cannot be used in a sweep"),
        ("repetitions: 9000000\nvary: {scenario.k: [1, 2]}", "too many"),
        (ALIASES, "too large"),
    ],
)
def test_a_bad_grid_is_refused_with_the_files_name(tmp_path, text, message):
    (tmp_path / "grid.yaml").write_text(text)
    with pytest.raises(KcorError, match=f"grid.yaml: .*{message}"):
        sweep(tmp_path / "grid.yaml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_every_cell_of_the_example_grid_is_valid():
    cells = read_grid(Path(__file__).parents[2] / "examples" / "grid.yaml").cells()
    assert len({cell.parse() for cell in cells}) == 12


@contextmanager
def local_cluster(workers, **options):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield cluster.scheduler_address, client


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(tmp_path, expected_long):
    with local_cluster(2) as (address, client):
        victim = next(iter(client.run(os.getpid).values()))
        with started(tmp_path, LONG, "--scheduler", address) as process:
            os.kill(victim, signal.SIGKILL)
            assert not (tmp_path / "out" / "results.parquet").exists()
            printed, errors = process.communicate(timeout=120)
        client.wait_for_workers(2)  # the nanny restarts it
        assert set(client.run(lambda: import_module("polars").thread_pool_size()).values()) == {1}
    assert process.returncode == 0, errors
    assert "Cells: 4. Data sets: 4,000." in printed
    found = pl.read_parquet(tmp_path / "out" / "results.parquet")
    assert_frame_equal(found, expected_long, check_exact=True)


def test_a_cluster_of_one_thread_does_the_work_and_a_task_it_gives_up_is_an_error():
    from kcor_fast.runtime.workers import running

    dask = pytest.importorskip("dask")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1) as cluster,
    ):
        address, client = cluster
        with running(lambda _: os.getpid(), [0], "", None, address) as outcomes:
            assert list(dict(outcomes).values()) == list(client.run(os.getpid).values())
        with (
            pytest.raises(KcorError, match="gave up on a task"),
            running(os._exit, [1], "", None, address) as outcomes,
        ):
            list(outcomes)


def test_a_cluster_that_loses_its_last_worker_says_so_and_ends(monkeypatch, caplog):
    from kcor_fast.runtime.workers import running

    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("kcor_fast.runtime.cluster.RETURN_SECONDS", 0.2)
    with (
        local_cluster(1, processes=False, protocol="tcp") as (address, client),
        pytest.raises(KcorError, match="lost its last worker"),
        running(time.sleep, [0.1] * 100, "", None, address) as outcomes,
    ):
        next(outcomes)
        (worker,) = client.cluster.workers.values()
        assert isinstance(worker, distributed.Worker)
        client.sync(worker.close)
        list(outcomes)
    assert "no worker left" in caplog.text


def test_a_cluster_without_workers_or_one_that_has_closed_is_an_error(monkeypatch):
    with local_cluster(0) as (address, _):
        monkeypatch.setattr("kcor_fast.runtime.cluster.WORKER_SECONDS", 0.2)
        with pytest.raises(KcorError, match="no worker joined"):
            sweep(GRID, scheduler=address)
    monkeypatch.setattr("kcor_fast.runtime.cluster.CONNECT_SECONDS", 0.2)
    with pytest.raises(KcorError, match="no Dask scheduler answers"):
        sweep(GRID, scheduler=address)


def test_a_local_worker_that_dies_is_an_error():
    from kcor_fast.runtime.workers import running

    with (
        pytest.raises(KcorError, match="worker was ended"),
        running(os._exit, [1, 1], "", 2) as outcomes,
    ):
        list(outcomes)
