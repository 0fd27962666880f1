"""Finding the files that describe a table: its YAML file and its SAS catalog."""

import zipfile
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple, TypeVar, cast

from ...settings.files import read_yaml
from .archives import Member, file_errors, open_zipped

YAML_SUFFIXES = (".sidecar.yaml", ".sidecar.yml", ".yaml", ".yml")
# The YAML file of a summary may have one of these words after the table's name.
_LOOSE_NAMES = ("meta", "metadata", "companion", "manifest")
_AnyPath = TypeVar("_AnyPath", bound=PurePath)


class Companion(NamedTuple):
    """Each value of `content` is text, None, or a list or mapping of those."""

    name: str
    content: dict[str, Any]


def find_companion(path: Path, inside: str | None, loosely: bool = True) -> Companion | None:
    """For a member of a zip, a companion within the zip is preferred to one beside it."""
    if inside:
        with file_errors(str(path)), zipfile.ZipFile(path) as archive:
            for name in map(str, _candidates(PurePosixPath(inside), loosely)):
                if name in archive.namelist():
                    open_zipped(archive, name, str(path)).close()
                    content = read_yaml(cast(Path, zipfile.Path(archive, name)))
                    return Companion(f"{path}: {name}", content)
    beside = next(filter(Path.is_file, _candidates(path, loosely)), None)
    return Companion(str(beside), read_yaml(beside)) if beside else None


def find_catalog(path: Path, inside: str | None) -> Member | None:
    """The catalog with a SAS table's value labels: NAME.sas7bcat, or else formats.sas7bcat."""
    if inside:
        with file_errors(str(path)), zipfile.ZipFile(path) as archive:
            for name in map(str, _catalog_names(PurePosixPath(inside))):
                if name in archive.namelist():
                    return Member(path, name)
    beside = next(filter(Path.is_file, _catalog_names(path)), None)
    return Member(beside) if beside else None


def _catalog_names(data: _AnyPath) -> list[_AnyPath]:
    return [data.with_name(f"{stem}.sas7bcat") for stem in (*_stems(data), "formats")]


def _stems(data: PurePath) -> list[str]:
    """For people.csv.gz, these are people.csv.gz, people.csv and people."""
    return [data.name, data.stem, PurePath(data.stem).stem]


def _candidates(data: _AnyPath, loosely: bool) -> list[_AnyPath]:
    stems = _stems(data)
    if loosely:
        stems += [stem + mark + word for stem in stems for mark in "._-" for word in _LOOSE_NAMES]
        stems += ["metadata", "companion"]
    return [data.with_name(stem + suffix) for stem in stems for suffix in YAML_SUFFIXES]
