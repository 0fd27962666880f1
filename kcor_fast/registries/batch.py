"""`batch`: analyse each registry of a study into its own folder, then combine them.

The workers check, analyse and save, and send back only what is combined. Those of a cluster return
the files instead, so they need no access to the output folder. `.kcor-batch/NAME` records the
inputs and settings of each result.
"""

import glob
import hashlib
import json
import logging
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ..core import __version__
from ..core.errors import KcorError, as_written
from ..report import PAGE
from ..results.combination import Combination, Registry
from ..results.result import Result
from ..results.saving import (
    COMBINE,
    LEDGER,
    RUN,
    digest_of,
    expand,
    files_read,
    owners_in,
    saving,
    scratch_in,
)
from ..runtime.temporary import temporary_folder
from ..runtime.threads import worker_count
from ..runtime.workers import compile_first, running
from ..settings import Settings, values
from ..settings.files import read_yaml
from ..settings.model import require_windows
from ..settings.values import REQUIRED, as_mapping, read_fields, unchecked
from .combine import AnyPath, combination_of, require_one, write_combination
from .loading import registry_of

StudySource = str | PathLike[str] | Mapping[str, Any]

_STUDY = {"settings": (None, unchecked), "registries": (REQUIRED, unchecked)}
_REGISTRY = {"inputs": (REQUIRED, values.several(values.text)), "settings": (None, unchecked)}
# Names that some operating system refuses for a folder, and the names of the combination's files.
_BAD_NAME = re.compile(r'^$|^[. ]|[. ]$|[\x00-\x1f/\\:*?"<>|]|^combined(_registries)?\.', re.I)
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Entry:
    """One registry. `inputs` and `settings.join` are paths or globs, relative to `base`."""

    name: str
    base: Path
    inputs: tuple[str, ...]
    settings: Settings


def read_study(source: StudySource) -> list[Entry]:
    """Read and check a study, so that its errors are reported before any input is opened."""
    if isinstance(source, Mapping):
        return _parse(source, Path.cwd())
    if not isinstance(source, str | PathLike):
        raise KcorError(f"A study is a YAML file or a mapping, not {type(source).__name__}.")
    content = read_yaml(Path(source))
    try:
        return _parse(content, Path(source).absolute().parent)
    except KcorError as error:
        raise KcorError(f"{source}: {error}") from None


def _parse(content: Mapping[str, Any], base: Path) -> list[Entry]:
    study = read_fields(content, _STUDY, "study")
    shared = as_mapping(study["settings"], "settings")
    entries: dict[str, Entry] = {}
    known: dict[str, Settings] = {}  # most registries have the same
    for name, given in as_mapping(study["registries"], "registries").items():
        place = f"registries.{name}"
        if _BAD_NAME.search(name) or len(name.encode()) > _LONGEST_NAME:
            raise KcorError(
                f"{place}: {name!r} cannot be a folder's name. Choose a plain name, like north."
            )
        if twin := entries.get(name.casefold()):
            raise KcorError(
                f"{place}: on some disks this is the same folder as {twin.name}, since the names "
                "differ only in upper and lower case. Rename it."
            )
        own = read_fields(given, _REGISTRY, place)
        if not own["inputs"]:
            raise KcorError(f"{place}.inputs is empty. Name its files, like [north.csv].")
        changes = as_mapping(own["settings"], f"{place}.settings")
        try:
            if (settings := known.get(repr(changes))) is None:
                settings = known[repr(changes)] = _settings(shared, changes, base)
            require_windows(settings)
        except KcorError as error:
            raise KcorError(f"the settings of {place}: {error}") from None
        entries[name.casefold()] = Entry(name, base, own["inputs"], settings)
    if not entries:
        raise KcorError("registries is empty. Add lines like `north: {inputs: [north.csv]}`.")
    require_one("method", [(each.name, each.settings.method) for each in entries.values()])
    return list(entries.values())


def _settings(shared: dict[str, Any], own: dict[str, Any], base: Path) -> Settings:
    """A registry's own settings override the shared ones, as a flag overrides --config."""
    both = shared | own
    if both.get("config") is not None:
        both["config"] = base / Path(str(both["config"])).expanduser()
    # Applied once more, so that `wave_factor`, say, also overrides a shared `wave_alpha`.
    return Settings(**both).replace(**{x: own[x] for x in own.keys() - {"preset", "config"}})


_STAMPS = ".kcor-batch"

_NOT_OPENED = "its input could not be opened"
_NOT_READ = "its input was refused"
_NOT_ANALYSED = "it could not be analysed with these settings"
_NOT_SAVED = "its results could not be saved"
_UNEXPECTED = "an unexpected error stopped it"

_log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """`combination` is None if it could not be made. `faults` are the error messages."""

    combination: Combination | None
    faults: list[str]


class _Failure(NamedTuple):
    """Why a registry failed. Only `kind` is saved, since `cause` can quote personal data."""

    kind: str
    cause: str


class _Task(NamedTuple):
    """One registry to analyse. `key` is a hash of everything that its result depends on."""

    name: str
    inputs: list[str]
    settings: Settings
    key: str
    size: int
    folder: Path
    report: bool


class _Unsaved(NamedTuple):
    registry: Registry
    files: dict[str, bytes]


def batch(
    study: StudySource, out: AnyPath, *, jobs: int | None = None, scheduler: str | None = None
) -> pl.DataFrame:
    """Analyse every registry of a study into `out`/NAME, and combine them in `out`.

    Calling it again redoes only what failed or changed. If a registry fails, the others are still
    saved and combined, and then `KcorError` names it and its cause.

    Args:
        study: A YAML file, or a mapping with the same keys. See docs/registries.md.
        out: The folder for the results.
        jobs: The maximum number of processes. Default: the cores that are allowed.
        scheduler: The address of a Dask cluster to run on instead.

    Returns:
        The table of combined.csv.

    Example:
        >>> import polars as pl
        >>> for name, deaths in [("east", 40), ("west", 50)]:
        ...     rows = [(t, x, 9000 - t * deaths, "death", deaths) for x in "01" for t in range(60)]
        ...     columns = ["t", "cohort_id", "n_at_risk", "outcome", "n_events"]
        ...     pl.DataFrame(rows, columns, orient="row").write_csv(f"{name}.csv")
        >>> registries = {name: {"inputs": [f"{name}.csv"]} for name in ("east", "west")}
        >>> study = {"settings": {"quiet_windows": "2:59"}, "registries": registries}
        >>> kcor.batch(study, "study", jobs=1).filter(scope="every")["kcor"].to_list()
        [1.0]
    """
    combination, faults = run_batch(study, Path(out), jobs, scheduler)
    if faults or combination is None:
        raise KcorError("\n".join(faults))
    return combination.combined


def run_batch(
    study: StudySource, out: Path, jobs: int | None, scheduler: str | None, report: bool = True
) -> Batch:
    entries, jobs = read_study(study), Settings(jobs=jobs).jobs
    combination, faults = None, []
    with saving(out, COMBINE, files_read([study], Settings())) as staged:
        outcomes = _run_all(entries, out.absolute(), jobs, scheduler, report)
        failed = {name: each for name, each in outcomes.items() if isinstance(each, _Failure)}
        if failed:
            faults.append(f"{len(failed):,} of {len(entries):,} registries failed:")
        for name, failure in failed.items():
            faults.append(f"  {name}: {failure.cause}")
            if (out / name / RUN.record).exists():
                faults[-1] += f" ({out / name} has an earlier result.)"
        if registries := [each for each in outcomes.values() if isinstance(each, Registry)]:
            # The error is caught here, so that an outdated combination is still removed.
            try:
                kinds = {name: failure.kind for name, failure in failed.items()}
                combination = combination_of(registries, kinds)
            except KcorError as error:
                faults.append(f"The registries are saved, but not combined. {error}")
            else:
                write_combination(combination, staged, page=report)
    stamped = (x.name for x in (out / _STAMPS).glob("*") if (out / x.name / RUN.record).exists())
    if dropped := sorted(set(stamped) - {each.name for each in entries}):
        _log.warning("Warning: in %s, but no longer in the study: %s.", out, ", ".join(dropped))
    return Batch(combination, faults)


def _run_all(
    entries: Sequence[Entry], out: Path, jobs: int | None, scheduler: str | None, report: bool
) -> dict[str, Registry | _Task | _Failure]:
    """Bring each registry's folder up to date. The outcomes are in the order of the study."""
    check = partial(_checked, out, report)
    with running(check, entries, "Checking", jobs, failure=_Failure, grouped=True) as checked:
        found = {entries[index].name: each for index, each in sorted(checked, key=itemgetter(0))}
    if done := sum(isinstance(each, Registry) for each in found.values()):
        _log.info("Resuming: %d of %d registries are up to date.", done, len(entries))
    if not (tasks := [each for each in found.values() if isinstance(each, _Task)]):
        return found
    work: Callable[[_Task], Registry | _Unsaved | _Failure] = partial(_analyse, 1)
    if not scheduler:
        # If there are more cores than registries, each registry uses several threads.
        work = partial(_analyse_and_save, max(worker_count(jobs) // len(tasks), 1))
        smallest = min(tasks, key=lambda task: task.size)
        kind = "-".join(["batch", smallest.settings.method, Path(smallest.inputs[0]).suffix])
        compile_first({kind: partial(_analyse, worker_count(jobs), smallest)}, jobs, len(tasks))
    try:
        with running(work, tasks, "Registries", jobs, scheduler, failure=_Failure) as outcomes:
            for index, each in outcomes:
                task = tasks[index]
                found[task.name] = _save(task, each) if isinstance(each, _Unsaved) else each
    except BaseException:
        # A worker may have been ended while it saved. The next writer clears what it left.
        for folder in (task.folder for task in tasks if task.folder.is_dir()):
            with suppress(OSError, KcorError), scratch_in(folder, "stopped"):
                pass
        raise
    return found


def _checked(out: Path, report: bool, entry: Entry) -> Registry | _Task | _Failure:
    """The registry's result if it is up to date, or else its task, or why it cannot run."""
    try:
        inputs, joined = (_files(x, entry.base, out) for x in (entry.inputs, entry.settings.join))
        contents = [list(map(_input_fingerprint, files)) for files in (inputs, joined)]
        size = sum(path.stat().st_size for path in inputs)
    except KcorError as error:
        return _Failure(_NOT_OPENED, as_written(error))
    except OSError as error:
        cause = f"{error.filename}: cannot read it ({error.strerror}). Check its permissions."
        return _Failure(_NOT_OPENED, cause)
    made_from = (__version__, asdict(entry.settings) | {"jobs": None}, contents)
    key = hashlib.sha256(repr(made_from).encode()).hexdigest()
    folder = out / entry.name
    with suppress(OSError, ValueError, LookupError, TypeError, KcorError):
        stamp = json.loads((out / _STAMPS / entry.name).read_bytes())
        if stamp == _stamp(key, folder, stamp["files"]) and (PAGE in stamp["files"] or not report):
            return registry_of(entry.name, folder)
    settings = entry.settings.replace(join=joined) if joined else entry.settings
    return _Task(entry.name, list(map(str, inputs)), settings, key, size, folder, report)


def _files(patterns: Sequence[str], base: Path, out: Path) -> list[Path]:
    from ..inputs.files.partitions import files_of_table

    files = []
    for pattern in (Path(each).expanduser() for each in patterns):
        if (base / pattern).is_file():
            files.append(base / pattern)
            continue
        if (base / pattern).is_dir():
            files += files_of_table(base / pattern)
            continue
        matches = expand(glob.escape(str(base)) / pattern)
        # A glob must not take in the results that an earlier batch put beside the inputs.
        near = {x.parent for x in matches if x.parent.resolve().is_relative_to(out.resolve())}
        results = {folder / name for folder in near for name in owners_in(folder)}
        if not (matches := [each for each in matches if each not in results]):
            raise KcorError(f"{base / pattern}: no such file. Paths are relative to the study.")
        files += matches
    return files


def _input_fingerprint(path: Path) -> list[object]:
    """A file's name and digest, with its partition values and its companion files."""
    from ..inputs.files.partitions import partition_values
    from ..inputs.files.source_table import find_catalog, find_companion

    parts: list[object] = [path.name, digest_of(path), partition_values(path)]
    try:
        companion, catalog = find_companion(path, None), find_catalog(path, None)
    except KcorError as error:  # the reader decides whether it matters
        return [*parts, as_written(error)]
    return [*parts, companion and companion.content, catalog and digest_of(catalog.path)]


def _stamp(key: str, folder: Path, names: Sequence[str]) -> dict[str, object]:
    """What shows that a folder is up to date. `kcor report` may change the page's content."""
    files = {
        x: (folder / x).exists() if x.endswith(".html") else digest_of(folder / x) for x in names
    }
    return {"key": key, "files": files}


def _analyse_and_save(threads: int, task: _Task) -> Registry | _Failure:
    outcome = _analyse(threads, task)
    return _save(task, outcome) if isinstance(outcome, _Unsaved) else outcome


def _analyse(threads: int, task: _Task) -> _Unsaved | _Failure:
    """The files that `kcor run` would write, or why there are none."""
    from ..analysis.run import analyze
    from ..inputs.dispatch import read

    kind = _NOT_READ
    try:
        settings = task.settings.replace(jobs=threads)
        table = read(task.inputs, settings)
        kind = _NOT_ANALYSED
        result = analyze(table, settings)
        kind = _NOT_SAVED
        files = _saved_files(result, task.report)
        return _Unsaved(registry_of(task.name, result, task.folder), files)
    except KcorError as error:
        return _Failure(kind, as_written(error))
    except (Exception, pl.exceptions.PanicException) as error:  # the others must go on
        return _Failure(_UNEXPECTED, f"{type(error).__name__}: {error}")


def _saved_files(result: Result, report: bool) -> dict[str, bytes]:
    try:
        parent = temporary_folder()
        with tempfile.TemporaryDirectory(dir=parent.path) as folder:
            result.save(folder, report=report, jobs=1)
            return {x.name: x.read_bytes() for x in Path(folder).iterdir() if x.name != LEDGER}
    except (KcorError, OSError) as error:
        cause = error.__cause__ if isinstance(error, KcorError) else error
        if not isinstance(cause, OSError):
            raise
        raise KcorError(
            f"{tempfile.gettempdir()}: cannot write there ({cause.strerror or cause}). "
            "Make room, or set TMPDIR."
        ) from error


def _save(task: _Task, unsaved: _Unsaved) -> Registry | _Failure:
    stamps = task.folder.parent / _STAMPS
    try:
        with saving(task.folder, RUN, files_read(task.inputs, task.settings)) as own:
            for name, content in unsaved.files.items():
                (own.path / name).write_bytes(content)
            # A stamp holds the files' digests, so one without its files misleads nobody.
            stamps.mkdir(exist_ok=True)
            stamp = _stamp(task.key, own.path, sorted(unsaved.files))
            (stamps / task.name).write_text(json.dumps(stamp), "utf-8")
    except KcorError as error:
        return _Failure(_NOT_SAVED, as_written(error))
    return unsaved.registry
