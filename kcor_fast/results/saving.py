"""Saving files safely: all or none, one writer at a time, and never over a user's files.

with saving(out, RUN, inputs) as staged:
    write_csv(table, staged.path / "summary.csv")
"""

import errno
import glob
import hashlib
import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ..core.errors import KcorError, listed
from ..runtime import interrupts, temporary
from ..settings import Settings

# It gives the command that wrote each file, and the file's SHA-256. Folders of the first release
# lack it, so there the command is inferred from the JSON records and the names of the files.
LEDGER = ".kcor-files.json"
# The hidden folder in which files are prepared. It also locks the folder that they go to.
_PREFIX = ".kcor-partial-"
_FIGURES = ("png", "svg", "pdf")


class Output(NamedTuple):
    """The files of a command: its JSON `record`, those it `always` writes, and other globs."""

    command: str
    record: str
    always: tuple[str, ...] = ()
    sometimes: tuple[str, ...] = ()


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

# What `kcor run --full` adds to a run.
STEPS = (WINDOWS.command, SENSITIVITY.command, CONTROL.command, DOSES.command)
PROTOCOL = "protocol.yaml"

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


def run_output(folder: Path) -> Output:
    """DEMO if the result in `folder` is the demo's, and otherwise RUN."""
    owner = owners_in(folder).get(RUN.record)
    return DEMO if owner and owner.command == DEMO.command else RUN


def _writer(output: Output, name: str) -> str:
    """The command that owns a file. A full run writes each step's files in that step's name."""
    step = name.replace(".", "_").partition("_")[0]
    return step if output == RUN and step in STEPS else output.command


def _replaceable(output: Output, names: Iterable[str], owners: dict[str, Owner]) -> set[str]:
    """The files of the commands that write `names`. A run may also replace those of the demo."""
    commands = {output.command, *(_writer(output, name) for name in names)}
    commands |= {DEMO.command} if output == RUN else set()
    return {name for name, owner in owners.items() if owner.command in commands}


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


@contextmanager
def scratch_in(folder: Path, key: str) -> Iterator[Path]:
    """Give an empty folder inside `folder`. Wait while another process uses the same `key`."""
    scratch = folder / f"{_PREFIX}{key}"
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = None
    with interrupts.exit_on_termination():
        try:
            lock = temporary.acquire(scratch, wait=True)
            temporary.empty(scratch)
            temporary.remove_abandoned(folder, _PREFIX, own=scratch)
            yield scratch
        finally:
            with interrupts.deferred():
                if lock is not None:
                    temporary.release(scratch, lock)
                for path in (scratch, *created):
                    with suppress(OSError):  # it holds results, or the next writer's lock
                        path.rmdir()


Inputs = Iterable[str | os.PathLike[str]]

_MOST_NAMED = 3
_DISK_FULL = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)

_log = logging.getLogger(__name__)


@dataclass
class Staged:
    """Files written under `path` move into `folder` together.

    Afterwards `written` names the entries of `path`, and `kept` names the older files that were
    kept because they are `still_current`.
    """

    folder: Path
    path: Path
    written: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)

    def changes_nothing(self) -> bool:
        """Whether `folder` already holds identical copies of the files written so far."""
        pairs = ((new, self.folder / new.name) for new in self.path.iterdir())
        return all(old.is_file() and digest_of(old) == digest_of(new) for new, old in pairs)

    @contextmanager
    def checkpoint(self, name: str) -> Iterator[Path]:
        """Give a path for one file that is saved at once, and stays even if later work fails."""
        yield (path := self.path / "checkpoint")
        _move_all_or_none([(path, self.folder / name)])


@contextmanager
def saving(
    folder: Path,
    output: Output,
    inputs: Inputs = (),
    still_current: Callable[[str], bool] = lambda name: False,
) -> Iterator[Staged]:
    """Write a command's files into `folder`. On any failure the folder is left as it was.

    Only files that the same command wrote are replaced, and never one of `inputs` (paths or globs).
    The command's older files that it does not write again are removed, unless `still_current` is
    true for their names.
    """
    with _write_errors(folder), scratch_in(folder, "folder") as scratch:
        input_files = _identities(inputs)
        # This is checked again after the work. Checking first saves the user a wasted wait.
        _refuse_clashes(
            folder, [*output.always, output.record], output, owners_in(folder), input_files
        )
        staged = Staged(folder, scratch / "new")
        staged.path.mkdir()
        yield staged
        staged.written = sorted(path.name for path in staged.path.iterdir())
        _commit(staged, output, input_files, still_current)


@contextmanager
def staged_file(path: Path, inputs: Inputs = ()) -> Iterator[Path]:
    """Give a scratch path, with the same name, that replaces `path` if the block succeeds.

    The user chose this name, so it may replace any file except an input or a command's result.
    """
    key = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    with _write_errors(path), scratch_in(path.parent, key) as scratch:
        _refuse_clashes(path.parent, [path.name], None, owners_in(path.parent), _identities(inputs))
        (scratch / "new").mkdir()
        yield scratch / "new" / path.name
        (scratch / "new" / path.name).replace(path)


def files_read(sources: Iterable[object], settings: Settings) -> list[str]:
    """The paths among `sources`, and those that the settings came from or name."""
    named = [*sources, *settings.join, vars(settings).get("_config")]
    return [os.fspath(each) for each in named if isinstance(each, str | os.PathLike)]


def expand(name: str | os.PathLike[str]) -> list[Path]:
    """The file of that name, or else those that match it as a glob."""
    path = os.path.expanduser(name)  # noqa: PTH111
    found = [path] if os.path.exists(path) else glob.glob(path, recursive=True)  # noqa: PTH110, PTH207
    return [Path(each) for each in sorted(found) if os.path.isfile(each)]  # noqa: PTH113


@contextmanager
def _write_errors(place: Path) -> Iterator[None]:
    try:
        yield
    except KcorError:
        raise
    except Exception as caught:
        if (error := _underlying_os_error(caught)) is None:
            raise
        cause = error.strerror or str(error).partition(" (os error")[0]
        if isinstance(error, FileExistsError | NotADirectoryError):
            blocking = next((x for x in (place, *place.parents) if os.path.lexists(x)), place)
            cause = f"{'it' if blocking == place else blocking} is a file"
        raise KcorError(
            f"{place}: cannot write there ({cause}). Make room, or choose another --out."
        ) from error


def _underlying_os_error(error: BaseException | None) -> OSError | None:
    """Find the OSError, if any. A full disk can make a library raise a different error."""
    if isinstance(error, OSError):
        return error
    while error := error and error.__context__:
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            return error
    return None


def _identities(inputs: Inputs) -> set[tuple[int, int]]:
    """Identify files by device and inode, so that links to the same file are recognised."""
    return {_identity(path) for name in inputs for path in expand(name)}


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _refuse_clashes(
    folder: Path,
    names: list[str],
    output: Output | None,
    owners: dict[str, Owner],
    input_files: set[tuple[int, int]],
) -> None:
    own = _replaceable(output, names, owners) if output else set()
    for name in filter(None, names):
        target, owner = folder / name, owners.get(name)
        if not target.exists():
            continue
        if target.is_dir():
            raise KcorError(f"{target} is a folder. Move it away, or choose another --out.")
        if _identity(target) in input_files:
            raise KcorError(f"A result would replace the input {target}. Choose another --out.")
        if owner and name not in own:
            raise KcorError(
                f"{target} belongs to the results of `kcor {owner.command}`, and would be "
                "replaced. Choose another --out."
            )
        if output and not owner:
            raise KcorError(
                f"{target} would be replaced, and is no earlier result of `kcor {output.command}`. "
                "Move it away, or choose another --out."
            )


def _commit(
    staged: Staged,
    output: Output,
    input_files: set[tuple[int, int]],
    still_current: Callable[[str], bool],
) -> None:
    folder, new = staged.folder, staged.path
    names = sorted(path.relative_to(new).as_posix() for path in new.rglob("*") if path.is_file())
    owners = owners_in(folder)
    _refuse_clashes(folder, names, output, owners, input_files)
    own = _replaceable(output, names, owners)
    # A protocol may have been deposited, so it outlasts the tables that were written with it.
    stale = {name for name in own.difference(names, [PROTOCOL]) if not still_current(name)}
    staged.kept = sorted(own.difference(names, stale))
    # A file that the user has edited is never removed.
    removed = {
        name
        for name in stale
        if owners[name].digest == digest_of(folder / name)
        and _identity(folder / name) not in input_files
    }
    lookalikes = {x for x in output.sometimes if x not in owners and (folder / x).exists()}
    owners = {name: owner for name, owner in owners.items() if name not in removed}
    for name in names:
        digest = digest_of(new / name)
        if name not in owners or owners[name].digest != digest:
            owners[name] = Owner(_writer(output, name), digest)
    lines = (f"{json.dumps(name)}: {json.dumps(owners[name])}" for name in sorted(owners))
    (new / LEDGER).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    def place(name: str) -> tuple[bool, bool]:
        return name == output.record, name.endswith(".json")

    # Records are removed first and added last, and all old files are removed before any new one
    # is added. So a killed process never leaves a mix of old and new files that loads as a result.
    outgoing = sorted(own.intersection(names) | removed, key=place, reverse=True)
    if (folder / LEDGER).exists():
        outgoing.append(LEDGER)
    incoming = sorted(names, key=place)
    if owners:
        incoming.insert(0, LEDGER)
    with interrupts.deferred():
        _move_all_or_none(
            [(folder / name, new.with_name("old") / name) for name in outgoing]
            + [(new / name, folder / name) for name in incoming]
        )
        for inner in {(folder / name).parent for name in removed}:
            with suppress(OSError):  # it still holds files
                inner.rmdir()
    if removed:
        _log.info("Removed from %s what an earlier run left: %s.", folder, _file_names(removed))
    if left := (stale - removed) | lookalikes:
        _log.warning(
            "Warning: %s has files from you or an earlier run, and not part of this one: %s.",
            folder,
            _file_names(left),
        )


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.replace(source)
        raise


def _file_names(names: set[str]) -> str:
    return listed(sorted(names, key=lambda name: ("/" in name, name)), _MOST_NAMED)
