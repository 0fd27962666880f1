"""Choosing which members of an archive and which sheets of a workbook are read."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath

from ...core.errors import listed
from .partitions import is_leftover, partition_values, refuse_logs, warn_of_layouts
from .source_table import YAML_SUFFIXES

# Of one table in several formats, the first of these is read.
_TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".tab", ".dat", ".parquet", ".pq", ".arrow", ".arrows", ".feather"),
    *(".ipc", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".por", ".xlsx", ".xlsm"),
)
_UNREADABLE_SUFFIXES = (".xls", ".xlsb", ".ods", ".zip", ".7z", ".rar", ".tar", ".tgz")
_NO_TABLE_SUFFIXES = (*YAML_SUFFIXES, ".md5", ".sha1", ".sha256", ".sig", ".asc", ".json", ".log")
_HIDDEN_FILE = re.compile(r"(^|/)(\.(?!\.?/)|~\$|__macosx/)")
_BACKUP = re.compile(r"(~|\.(bak|backup|old|orig|tmp|swp|save)\d*)(\.|$)|(^|/)backups?/")
_COPY_WORD = re.compile(
    r"(?<![^\W_])(copy of|copy|kopie|kopia|copie|copia|backup|bak|old|orig|original|previous"
    r"|archive|checkpoint|autosave)(?![^\W\d_])[\W_\d]*"
)
_NUMBERED = re.compile(r" ?\(\d+\)")
_MOST_NAMES = 40


class Contents:
    """Records which parts of a file were read or skipped. `wanted` is the setting `sheet`."""

    def __init__(self, name: str, wanted: Iterable[str] = ()) -> None:
        self.name = name
        self.wanted = {each.casefold() for each in wanted}
        self.matched: set[str] = set()
        self.read: list[str] = []
        self.skipped: dict[str, list[str]] = defaultdict(list)
        self.warnings: list[str] = []

    def is_named(self, *names: str) -> bool:
        found = self.wanted.intersection(name.casefold() for name in names)
        self.matched |= found
        return bool(found)

    def add(self, name: str) -> None:
        if name != self.name:
            self.read.append(self._part(name))

    def skip(self, name: str, reason: str, warn: bool = False, remedy: str = "") -> None:
        """`warn` is for a part that may hold rows of the registry."""
        self.skipped[reason].append(self._part(name))
        if warn:
            self.warnings.append(f"{name} is skipped: {reason}. {remedy}".strip())

    def warn_of_copies(self, names: Collection[str], prefix: str) -> None:
        """Warn of a name like 'people (2)' or 'people old'. It may be a copy or a further part."""
        by_lower = {name.lower(): name for name in names}
        self.warnings += [
            f"{prefix}: '{name}' is named like a copy of '{original}', and both are counted. "
            "If it is one, choose with --sheet."
            for name in names
            for bare in [_COPY_WORD.sub("", _NUMBERED.sub("", name.lower())).strip(" _-")]
            if bare != name.lower().strip(" _-") and (original := by_lower.get(bare))
        ]

    @property
    def skipped_text(self) -> str:
        parts = self.skipped.items()
        return "; ".join(f"{listed(names, _MOST_NAMES)} ({reason})" for reason, names in parts)

    @property
    def notes(self) -> list[str]:
        skipped = f" Skipped {self.skipped_text}." if self.skipped else ""
        read = listed(self.read, _MOST_NAMES)
        return [f"{self.name}: read {read}.{skipped}"] if self.read else []

    def _part(self, name: str) -> str:
        return name.removeprefix(self.name).lstrip(":, ")


def members_to_read(archive: zipfile.ZipFile, contents: Contents) -> list[str]:
    """The tables of an archive, each once. With `wanted`, the named ones and the workbooks."""
    files = {each.filename: each for each in archive.infolist() if not each.is_dir()}
    paths = {name: PurePosixPath(name) for name in files}
    if any(path.suffix == ".parquet" for path in paths.values()):
        held = (PurePosixPath(name) for name in archive.namelist())
        refuse_logs((x for path in held for x in (path, *path.parents)), f"{contents.name}: ")
    named = [name for name in files if contents.is_named(name, paths[name].name)]
    tables = []
    for name in sorted(files):
        lower, full_name = name.lower(), f"{contents.name}: {name}"
        if name in named:
            tables.append(name)
        elif lower.endswith(YAML_SUFFIXES):
            contents.skip(full_name, "YAML, not a table")
        elif lower.endswith(".sas7bcat"):
            contents.skip(full_name, "a SAS catalog, not a table")
        elif _HIDDEN_FILE.search(lower) or is_leftover(paths[name]):
            contents.skip(full_name, "hidden")
        elif lower.endswith(_UNREADABLE_SUFFIXES):
            contents.skip(full_name, "its format is not read", True, "Unpack or convert it.")
        elif _format_rank(lower) is None:
            contents.skip(full_name, "not named as a table")
        elif contents.wanted and not lower.endswith((".xlsx", ".xlsm")):
            contents.skip(full_name, "not named by --sheet")
        else:
            tables.append(name)
    if contents.wanted:
        return tables
    copies = _copies([files[name] for name in tables])
    for name, reason in copies.items():
        contents.skip(f"{contents.name}: {name}", reason, True, "--sheet chooses the members.")
    kept = [name for name in tables if name not in copies]
    contents.warn_of_copies(kept, contents.name)
    contents.warnings += warn_of_layouts({f"{contents.name}: {x}": paths[x] for x in kept})
    return kept


def _format_rank(name: str) -> int | None:
    suffixes = PurePosixPath(name.rstrip("~")).suffixes
    ranks = [_TABLE_SUFFIXES.index(each) for each in suffixes if each in _TABLE_SUFFIXES]
    return ranks[-1] if ranks and not name.endswith(_NO_TABLE_SUFFIXES) else None


def _stem(name: str) -> str:
    """The name without the suffixes of its format and its compression."""
    endings = "|".join(map(re.escape, (*_TABLE_SUFFIXES, ".gz", ".xz", ".bz2", ".zst")))
    return re.sub(f"({endings})+$", "", name.lower())


def named_as_copies(names: Collection[str]) -> dict[str, str]:
    """The names that mark a file as a copy of another of them, each with the reason."""

    def words(text: str) -> tuple[str, ...]:
        return tuple(re.findall(r"[^\W_]+", text))

    copies = {}
    by_words = {words(_stem(name)): name for name in names}
    for name in by_words.values():
        original = by_words.get(words(_COPY_WORD.sub(" ", _stem(name))), name)
        if original != name:
            copies[name] = f"it is named as a copy of {original}"
    by_stem: dict[str, str] = {}
    for name in sorted(names, key=_preference):
        if name not in copies and (original := by_stem.setdefault(_stem(name), name)) != name:
            copies[name] = f"it is named as {original} in another format"
    return copies


def _preference(name: str) -> tuple[int, int]:
    """Of several files with one table, the first in this order is read."""
    rank = _format_rank(name.lower())
    return len(_TABLE_SUFFIXES) if rank is None else rank, len(name)


def _copies(tables: list[zipfile.ZipInfo]) -> dict[str, str]:
    """The members that repeat another, each with the reason for thinking so."""
    names = [each.filename for each in tables]
    copies = {name: "it is named as a backup" for name in names if _BACKUP.search(name.lower())}
    if len(copies) == len(names):
        copies = {}
    copies |= named_as_copies([name for name in names if name not in copies])
    by_content: dict[object, str] = {}
    for table in sorted(tables, key=lambda each: _preference(each.filename)):
        if (name := table.filename) not in copies:
            partitions = tuple(partition_values(PurePosixPath(name)).items())
            original = by_content.setdefault((table.CRC, table.file_size, partitions), name)
            if original != name:
                copies[name] = f"it has the same content as {original}"
    return copies
