"""A record of which command wrote each file of a folder.

`.kcor-files.json` gives each file's command and SHA-256. Folders of the first release lack it.
There, the command is inferred from the JSON records and from the names of the files.
"""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

LEDGER = ".kcor-files.json"

_FIGURES = ("png", "svg", "pdf")


class Output(NamedTuple):
    """The files of a command: its JSON `record`, those it `always` writes, and other globs."""

    command: str
    record: str
    always: tuple[str, ...] = ()
    sometimes: tuple[str, ...] = ()

    def may_replace(self, command: str) -> bool:
        """A command may replace its own files. A run may also replace those of the demo."""
        return command == self.command or (self, command) == (RUN, DEMO.command)


def _prefixed(command: str, prefix: str, *tables: str) -> Output:
    always = tuple(f"{prefix}_{table}.csv" for table in tables)
    return Output(command, f"{prefix}.json", always, (f"{prefix}.html",))


RUN = Output(
    "run",
    "run.json",
    ("summary.csv", "curves.csv", "fits.csv", "hazards.csv", "diagnostics.csv"),
    ("report.html", "results.xlsx", "comparators.csv", *(f"figures/*.{x}" for x in _FIGURES)),
)
DEMO = Output("demo", RUN.record, (*RUN.always, "truth.csv"), (*RUN.sometimes, "demo.png"))
SENSITIVITY = _prefixed("sensitivity", "sensitivity", "variants", "ranges")
CONTROL = _prefixed("control", "control", "summary", "curves")
WINDOWS = _prefixed("windows", "windows", "summary", "weeks")
DOSES = _prefixed("doses", "doses", "since", "spans", "crossover")
SWEEP = Output("sweep", "sweep.json", ("results.parquet", "summary.csv", "failures.csv"))
SIMULATE = Output("simulate", "")
COMBINE = Output(
    "combine", "combined.json", ("combined.csv", "combined_registries.csv"), ("combined.html",)
)

OUTPUTS = {
    each.command: each for each in (RUN, DEMO, SENSITIVITY, CONTROL, WINDOWS, DOSES, SWEEP, COMBINE)
}

_STUDY_ENDINGS = ("-detail.csv", "-published.csv", ".csv", ".png")


class Owner(NamedTuple):
    """The command that wrote a file. Without a digest this is a guess, and the file is kept."""

    command: str
    digest: str | None


def owners_in(folder: Path) -> dict[str, Owner]:
    """The files of `folder` that a command wrote, by their relative names."""
    try:
        listed = {name: Owner(*each) for name, each in _read_json(folder / LEDGER).items()}
    except TypeError:
        listed = {}
    known = {name: owner for name, owner in listed.items() if _is_inside(folder, name)}
    commands = {owner.command for owner in known.values()}
    for command, name, is_certain in _inferred_owners(folder, known):
        if command not in commands and name not in known and _is_inside(folder, name):
            known[name] = Owner(command, digest_of(folder / name) if is_certain else None)
    return known


def ledger_text(owners: dict[str, Owner]) -> str:
    lines = (f"{json.dumps(name)}: {json.dumps(owners[name])}" for name in sorted(owners))
    return "{\n" + ",\n".join(lines) + "\n}\n"


def run_output(folder: Path) -> Output:
    """DEMO if the result in `folder` is the demo's, and otherwise RUN."""
    owner = owners_in(folder).get(RUN.record)
    return DEMO if owner and owner.command == DEMO.command else RUN


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def study_of(name: str) -> str:
    """The study to which a file of `kcor simulate` belongs."""
    return name.removesuffix(next((x for x in _STUDY_ENDINGS if name.endswith(x)), ""))


def _inferred_owners(folder: Path, known: dict[str, Owner]) -> Iterator[tuple[str, str, bool]]:
    """Infer (command, file name, whether that is certain) for files that are not listed."""
    # Studies have no record. They come first, since their page has the name of a run's.
    for path in folder.glob("*-detail.csv"):
        if path.name not in known and b"case,method," in _first_bytes(path):
            yield from ((SIMULATE.command, study_of(path.name) + x, False) for x in _STUDY_ENDINGS)
            if b"<title>Simulation studies" in _first_bytes(folder / "report.html"):
                yield SIMULATE.command, "report.html", True
    from_frame = _read_json(folder / RUN.record).get("inputs") == ["data frame"]
    is_demo = from_frame and _first_bytes(folder / "truth.csv").startswith(
        b"numerator,denominator,t,"
    )
    run = DEMO if is_demo else RUN
    # The first release let a sweep and a run replace each other's summary.csv.
    candidates = (
        (SWEEP, run) if _first_bytes(folder / "summary.csv").startswith(b"cell,") else (run, SWEEP)
    )
    for output in (*candidates, SENSITIVITY, CONTROL, WINDOWS, DOSES, COMBINE):
        if output.record in known:
            continue
        record = _read_json(folder / output.record)
        if not record.keys() & {"format_version", "grid"}:
            continue
        tables = (f"{name}.csv" for name in record.get("tables") or ())
        yield from ((output.command, x, True) for x in (output.record, *tables, *output.always))
        for path in (path for pattern in output.sometimes for path in folder.glob(pattern)):
            is_ours = path.suffix == ".html" and b"<title>KCOR " in _first_bytes(path)
            yield output.command, path.relative_to(folder).as_posix(), is_ours


def _is_inside(folder: Path, name: str) -> bool:
    """Whether the name is a file within the folder. A folder from others is not trusted."""
    parts = PurePosixPath(name).parts
    is_plain = ".." not in parts and not Path(name).anchor and "\\" not in name
    return is_plain and (folder / name).is_file()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(1000)
