"""What a program written against a release relies on: flags, signatures, defaults and columns.

tests/released.json only ever gains entries. After a release that adds to the surface, add them
with `python -m tests.test_released`.
"""

import inspect
import json
import tempfile
from dataclasses import fields
from pathlib import Path

import polars as pl
import pytest
import typer
from typer.testing import CliRunner

import kcor_fast
from kcor_fast.cli import app

PINNED = Path(__file__).parent / "released.json"
STORED = Path(__file__).parent / "stored" / "1"
LATEST = STORED.with_name("4")


def flags():
    def shape(option):
        value = "switch" if getattr(option, "is_flag", False) else "value"
        return f"{value}{'s' * option.multiple}{', required' * option.required}"

    return {
        f"kcor {name}": {
            spelling if spelling.startswith("-") else "ARGUMENT": shape(option)
            for option in command.params
            for spelling in option.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def parameters(function):
    return {
        each.name: f"{'keyword' if each.kind >= each.KEYWORD_ONLY else position}"
        + ("" if each.default is each.empty else f" = {each.default!r}")
        for position, each in enumerate(inspect.signature(function).parameters.values())
    }


def signatures():
    public = {name: getattr(kcor_fast, name) for name in kcor_fast.__all__}
    found = {name: parameters(each) for name, each in public.items() if inspect.isfunction(each)}
    found["kcor_fast"] = dict.fromkeys(public, "public")
    found["Settings()"] = parameters(kcor_fast.Settings)
    found["defaults"] = {each.name: repr(each.default) for each in fields(kcor_fast.Settings)}
    settings = kcor_fast.Settings(config=STORED / "settings.yaml", replicates=0)
    table = kcor_fast.read(STORED / "counts.csv", settings)
    for name in ("analyze", "sensitivity", "control", "windows"):
        found |= members(f"{name}()", type(public[name](table, settings)))
    drawn = kcor_fast.draw("gamma-null", 1)
    estimates = kcor_fast.estimate(drawn.at_risk, drawn.deaths, drawn.settings)
    for name, each in {"draw()": drawn, "estimate()": estimates}.items():
        found[name] = {key: "member" for key in dir(each) if not key.startswith("_")}
    return found | members("Settings", kcor_fast.Settings)


def members(name, kind):
    own = {key: each for key, each in inspect.getmembers(kind) if not key.startswith("_")}
    methods = {f"{name}.{key}": parameters(each) for key, each in own.items() if callable(each)}
    return {name: dict.fromkeys(own, "member"), **methods}


def outputs(out):
    given = [STORED / "counts.csv", "--config", STORED / "settings.yaml"]
    calls = [
        *([name, *given, "--no-report", "--out", out / name] for name in ("run", "control")),
        ["sensitivity", *given, "--no-report", "--replicates", 0, "--out", out / "sensitivity"],
        ["windows", *given, "--out", out / "windows"],
        *(
            ["aggregate", *given, "--layout", layout, "--out", out / f"{layout}.csv"]
            for layout in ("counts", "outcomes", "hazards")
        ),
        [
            "run",
            LATEST / "counts.csv",
            "--config",
            LATEST / "settings.yaml",
            "--out",
            out / "split",
        ],
        ["combine", out / "run" / "estimates.csv", "--out", out / "combine"],
        ["sweep", STORED / "grid.yaml", "--jobs", 1, "--out", out / "sweep"],
        ["simulate", "gamma-null", "--data-sets", 2, "--jobs", 1, "--no-report", "--out", out],
        ["synth", "--people", 100, "--out", out / "people.csv"],
        ["doses", out / "people.csv", "--enroll", "2021-24", "--no-report", "--out", out / "doses"],
    ]
    for call in calls:
        done = CliRunner().invoke(app, list(map(str, call)), catch_exceptions=False)
        assert done.exit_code == 0, done.output
    readers = {
        ".csv": lambda path: pl.read_csv(path, n_rows=0, infer_schema=False).columns,
        ".parquet": pl.read_parquet_schema,
        ".json": lambda path: json.loads(path.read_bytes()),
    }
    return {
        path.relative_to(out).as_posix(): dict.fromkeys(readers[path.suffix](path), "column")
        for path in sorted(out.rglob("*"))
        if path.suffix in readers and "checkpoints" not in path.parts
    }


def surface(out):
    return flags() | signatures() | outputs(out)


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


def test_nothing_released_is_gone_or_changed(present):
    pinned = json.loads(PINNED.read_text("utf-8"))
    broken = [
        (owner, name, shape, present.get(owner, {}).get(name))
        for owner, entries in pinned.items()
        for name, shape in entries.items()
        if present.get(owner, {}).get(name) != shape
    ]
    assert not broken


def test_released_columns_keep_their_places(present):
    for name, columns in json.loads(PINNED.read_text("utf-8")).items():
        if name.endswith((".csv", ".parquet")):
            assert list(present[name])[: len(columns)] == list(columns), name


def test_nothing_new_is_required_of_a_released_command(present):
    for command, options in json.loads(PINNED.read_text("utf-8")).items():
        added = [shape for name, shape in present[command].items() if name not in options]
        assert not [shape for shape in added if shape.endswith("required")], command


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text("utf-8")) if PINNED.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for owner, entries in surface(Path(scratch)).items():
            pinned[owner] = entries | pinned.get(owner, {})
    lines = (f"{json.dumps(owner)}: {json.dumps(entries)}" for owner, entries in pinned.items())
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
