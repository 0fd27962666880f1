"""Saving files safely: all or none, one writer at a time, and never over a user's files.

with saving(out, RUN, inputs) as staged:
    write_csv(table, staged.path / "summary.csv")
"""

import errno
import glob
import hashlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..core.errors import KcorError, listed
from ..runtime import interrupts
from ..settings import Settings
from .owners import LEDGER, Output, Owner, digest_of, ledger_text, owners_in
from .scratch import scratch_in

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
    names: Iterable[str],
    output: Output | None,
    owners: dict[str, Owner],
    input_files: set[tuple[int, int]],
) -> None:
    for name in filter(None, names):
        target, owner = folder / name, owners.get(name)
        if not target.exists():
            continue
        if target.is_dir():
            raise KcorError(f"{target} is a folder. Move it away, or choose another --out.")
        if _identity(target) in input_files:
            raise KcorError(f"A result would replace the input {target}. Choose another --out.")
        if owner and not (output and output.may_replace(owner.command)):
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
    own = {name for name, owner in owners.items() if output.may_replace(owner.command)}
    stale = {name for name in own.difference(names) if not still_current(name)}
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
            owners[name] = Owner(output.command, digest)
    (new / LEDGER).write_text(ledger_text(owners), "utf-8")

    # The record is removed first and added last, and all old files are removed before any new one
    # is added. So a killed process never leaves a mix of old and new files that loads as a result.
    outgoing = sorted(own.intersection(names) | removed, key=lambda name: name != output.record)
    if (folder / LEDGER).exists():
        outgoing.append(LEDGER)
    incoming = sorted(names, key=lambda name: name == output.record)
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
