"""The study file of a batch: its registries, each with its inputs and settings."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ..core.errors import KcorError
from ..settings import Settings, values
from ..settings.fields import REQUIRED, as_mapping, read_fields, unchecked
from ..settings.files import read_yaml
from ..settings.model import require_windows
from .combine import require_one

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
            settings = _settings(shared, changes, base)
            require_windows(settings)
        except KcorError as error:
            raise KcorError(f"the settings of {place}: {error}") from None
        entries[name.casefold()] = Entry(name, base, own["inputs"], settings)
    if not entries:
        raise KcorError("registries is empty. Add lines like `north: {inputs: [north.csv]}`.")
    require_one("method", {each.name: each.settings.method for each in entries.values()})
    return list(entries.values())


def _settings(shared: dict[str, Any], own: dict[str, Any], base: Path) -> Settings:
    """A registry's own settings override the shared ones, as a flag overrides --config."""
    both = shared | own
    if both.get("config") is not None:
        both["config"] = base / Path(str(both["config"])).expanduser()
    # Applied once more, so that `wave_factor`, say, also overrides a shared `wave_alpha`.
    return Settings(**both).replace(**{x: own[x] for x in own.keys() - {"preset", "config"}})
