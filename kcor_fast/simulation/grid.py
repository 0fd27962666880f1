"""A sweep's grid: the product of scenario and analysis settings, as numbered cells."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ..core.errors import KcorError
from ..settings import Settings
from ..settings import values as v
from ..settings.files import read_yaml
from ..settings.values import REQUIRED, Fields, as_list, as_mapping, read_fields, unchecked
from .scenarios import Scenario, parse_scenario

MAX_CELLS = 100_000
MAX_DATA_SETS = 10_000_000
_MAX_VALUES = 200_000
_MAX_DEPTH = 12

_GRID: Fields = {
    "scenario": (None, unchecked),
    "settings": (None, unchecked),
    "vary": (None, unchecked),
    "repetitions": (REQUIRED, v.whole(1, MAX_DATA_SETS)),
    "seed": (0, v.whole(0, 2**64 - 1)),
}
_SET_ELSEWHERE = {
    "seed": "Put `seed` at the top of the grid",
    "jobs": "Use --jobs",
    "enroll": "Put `enroll` in the scenario",
    "end": "Set `weeks` in the scenario",
    **dict.fromkeys(("preset", "config"), "Write the settings out in the grid"),
    **dict.fromkeys(("pairs", "enrollment_pairs"), "Level 1 is always compared with level 0"),
    **dict.fromkeys(("birth_years", "band", "by", "where"), "Put `strata` in the scenario"),
}


class Cell(NamedTuple):
    """One scenario with its settings, as plain data that a worker validates."""

    scenario: dict[str, Any]
    settings: dict[str, Any]

    def parse(self) -> tuple[Scenario, Settings]:
        for name in sorted(self.settings.keys() & _SET_ELSEWHERE.keys()):
            raise KcorError(f"settings.{name} cannot be used in a sweep. {_SET_ELSEWHERE[name]}.")
        scenario = parse_scenario(self.scenario)
        return scenario, scenario.settings(**self.settings)

    @property
    def has_effect(self) -> bool:
        return parse_scenario(self.scenario).has_effect

    @property
    def has_strata(self) -> bool:
        with suppress(KcorError):  # a worker reports it
            return bool(parse_scenario(self.scenario).strata)
        return False

    @property
    def kind(self) -> str:
        """The same for cells that use the same kernels, as far as can be told."""
        choices = ("method", "interval", "comparators", "selection", "diagnostics", "anchor_search")
        return digest([self.has_strata, *map(self.settings.get, choices)])


@dataclass(frozen=True)
class Grid:
    """A grid, with its values as text, so that a YAML file and a mapping can be compared."""

    scenario: dict[str, Any]
    settings: dict[str, Any]
    vary: list[tuple[str, list[Any]]]
    repetitions: int
    seed: int

    def cells(self) -> list[Cell]:
        """In order of their numbers: the last key of `vary` changes fastest."""
        return [self.cell(choice) for choice in self.choices()]

    def choices(self) -> Iterator[tuple[int, ...]]:
        return product(*(range(len(values)) for _, values in self.vary))

    def cell(self, choice: tuple[int, ...]) -> Cell:
        chosen = {
            key: values[index] for (key, values), index in zip(self.vary, choice, strict=True)
        }
        parts = {
            "scenario": {**self.scenario, **_scenario_mapping(chosen.pop("scenario", None))},
            "settings": {**self.settings, **as_mapping(chosen.pop("settings", None), "settings")},
        }
        for key, value in chosen.items():
            part, _, path = key.partition(".")
            parts[part][path] = value
        return Cell(**parts)

    def labels(self) -> pl.DataFrame:
        """Each cell's number and varied values."""
        choices = list(self.choices())
        columns = [
            _column(key, values).gather([choice[axis] for choice in choices])
            for axis, (key, values) in enumerate(self.vary)
        ]
        return pl.DataFrame([pl.Series("cell", range(len(choices)), pl.Int64), *columns])


def digest(content: Any) -> str:
    """A hash of plain data that ignores the order of keys. Seeds and checkpoints depend on it."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def read_grid(given: str | PathLike[str] | Mapping[str, Any]) -> Grid:
    """The grid in a YAML file or a mapping."""
    if isinstance(given, Mapping):
        return _parse(given)
    if not isinstance(given, str | PathLike):
        raise KcorError(f"A grid is a YAML file or a mapping, not {type(given).__name__}.")
    content = read_yaml(Path(given))
    try:
        return _parse(content)
    except KcorError as error:
        raise KcorError(f"{given}: {error}") from None


def _parse(content: Mapping[str, Any]) -> Grid:
    values = read_fields(_as_text(content, iter(range(_MAX_VALUES)), _MAX_DEPTH), _GRID, "grid")
    vary = [(key, as_list(each)) for key, each in as_mapping(values["vary"], "vary").items()]
    for key, options in vary:
        _check_axis(key, options)
    cells = math.prod(len(options) for _, options in vary)
    if cells > MAX_CELLS or cells * values["repetitions"] > MAX_DATA_SETS:
        raise KcorError(
            f"{cells:,} cells with {values['repetitions']:,} repetitions are too many: the limits "
            f"are {MAX_CELLS:,} cells and {MAX_DATA_SETS:,} data sets. Split the grid."
        )
    scenario = _scenario_mapping(values["scenario"])
    settings = as_mapping(values["settings"], "settings")
    grid = Grid(scenario, settings, vary, values["repetitions"], values["seed"])
    _check_values(grid)
    return grid


def _scenario_mapping(given: Any) -> dict[str, Any]:
    return {"base": given} if isinstance(given, str) else as_mapping(given, "scenario")


def _check_axis(key: str, options: list[Any]) -> None:
    if key.partition(".")[0] not in ("scenario", "settings"):
        raise KcorError(
            f"vary: '{key}' must start with scenario. or settings. Write scenario.{key} or "
            f"settings.{key}."
        )
    if not options:
        raise KcorError(f"vary: '{key}' has no values. List some, like [1, 2], or remove it.")
    if len(set(map(digest, options))) < len(options):
        raise KcorError(f"vary: '{key}' lists a value twice. Keep one.")


def _check_values(grid: Grid) -> None:
    """Refuse a value that no cell can use. One that fails only in some cells is recorded there."""

    @cache
    def fault(choice: tuple[int, ...]) -> str | None:
        try:
            grid.cell(choice).parse()
        except KcorError as error:
            return str(error)
        return None

    def check(axes: list[range | list[int]], prefix: str) -> None:
        if all(map(fault, product(*axes))):
            raise KcorError(f"{prefix}{fault(tuple(axis[0] for axis in axes))}")

    every: list[range | list[int]] = [range(len(options)) for _, options in grid.vary]
    check(every, "")
    for axis, (key, options) in enumerate(grid.vary):
        for index in range(len(options)):
            check(
                [*every[:axis], [index], *every[axis + 1 :]], f"vary, value {index + 1} of {key}: "
            )


def _as_text(content: Any, budget: Iterator[int], depth: int) -> Any:
    """Nested lists and mappings of text. `budget` limits how far YAML aliases can expand."""
    if next(budget, None) is None or not depth:
        raise KcorError("the grid is too large or nested too deeply. Write it more simply.")
    if isinstance(content, Mapping):
        return {str(key): _as_text(each, budget, depth - 1) for key, each in content.items()}
    if isinstance(content, str | int | float) or not hasattr(content, "__len__"):
        return None if content is None else _canonical(str(content).strip())
    return [_as_text(each, budget, depth - 1) for each in content]


def _canonical(text: str) -> str:
    """One spelling for each number and truth value. 2021_24 is a week, so it stays."""
    if text.lower() in ("true", "false"):
        return text.lower()
    if "_" not in text and not text.isdecimal():
        with suppress(ValueError):
            return repr(float(text)).removesuffix(".0")
    return text


def _column(key: str, values: list[Any]) -> pl.Series:
    texts = pl.Series(
        key, [x if isinstance(x, str | None) else json.dumps(x) for x in values], pl.String
    )
    for dtype in (pl.Int64, pl.Float64):
        if (numbers := texts.cast(dtype, strict=False)).null_count() == texts.null_count():
            return numbers
    return texts
