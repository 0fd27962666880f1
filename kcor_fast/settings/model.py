"""The `Settings` class. docs/settings.md describes each field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

from .. import limits
from ..errors import KcorError, suggest
from . import values as v
from .files import read_yaml
from .presets import PRESETS
from .reference import translate

METHODS = ("v7.5", "v7.5-reference", "v6", "mle")
HAZARDS = ("log", "nelson-aalen", "midpoint")

Pair = tuple[str, str]

# Setting the key drops what an earlier layer gave for the value, which would otherwise win.
_SUPERSEDES = {"pairs": "enrollment_pairs", "wave_factor": "wave_risk_ratio"}


def _setting(default: Any, convert: v.Convert) -> Any:
    return field(default=default, metadata={"convert": convert})


@dataclass(frozen=True, init=False, repr=False)
class Settings:
    """Every parameter of reading and analysis, given by keyword.

    A keyword beats the YAML file `config`, which beats `preset`. Values may be written as on the
    command line: `Settings(preset="czech", enroll="2021-24", pairs=["2:0"], method="mle")`.
    """

    # Cohorts
    enroll: tuple[str, ...] = _setting((), v.several(v.week))
    end: str | None = _setting(None, v.optional(v.moment))
    pairs: tuple[Pair, ...] = _setting((), v.several(v.pair))
    enrollment_pairs: tuple[tuple[str, tuple[Pair, ...]], ...] = _setting(
        (), v.mapping(v.week, v.several(v.pair))
    )
    birth_years: tuple[int, int] | None = _setting(None, v.optional(v.years))
    band: int = _setting(10, v.whole(1, 400))
    by: tuple[str, ...] = _setting((), v.several(v.text))

    # Reading
    columns: tuple[tuple[str, str], ...] = _setting((), v.mapping(v.role, v.text))
    outcome: str | None = _setting(None, v.optional(v.text))
    brands: tuple[str, ...] = _setting((), v.several(v.text))
    date_order: str | None = _setting(None, v.optional(v.choice("dmy", "mdy", "year-week")))
    decimal: str | None = _setting(None, v.optional(v.choice("point", "comma")))
    encoding: str | None = _setting(None, v.optional(v.text))

    # Hazards and the wave
    hazard: str = _setting("log", v.choice(*HAZARDS))
    skip: int = _setting(2, v.whole(0, limits.MAX_WEEKS))
    wave: str | None = _setting(None, v.optional(v.span))
    wave_factor: float = _setting(1.27, v.number(0.01, 100))
    wave_risk_ratio: float | None = _setting(None, v.optional(v.number(0.01, 100)))
    covid_slope: float = _setting(11.5, v.number(1, 30))
    gompertz_slope: float = _setting(8.5, v.number(1, 30))
    wave_style: str | None = _setting(None, v.optional(v.choice("whole", "excess")))
    wave_cohort: str = _setting("0", v.text)

    # The fit
    method: str = _setting("v7.5", v.choice(*METHODS))
    quiet_windows: tuple[str, ...] = _setting((), v.several(v.span))
    gamma: float = _setting(0.085, v.number(-1, 1))
    theta_max: float = _setting(100.0, v.number(1e-3, 1e6))
    k_source: str = _setting("auto", v.choice("auto", "joint", "anchor"))
    anchor_weeks: int = _setting(4, v.whole(1, limits.MAX_WEEKS))
    negative_offset: str = _setting("reset", v.choice("reset", "first-window"))
    baseline_trend: float = _setting(0.0, v.number(-1, 1))
    min_quiet_deaths: int = _setting(30, v.whole(0, 10**12))
    bad_fit_threshold: float = _setting(1e5, v.number(0, 1e300))
    tolerance: float = _setting(1e-8, v.number(1e-12, 1))
    max_iterations: int | None = _setting(None, v.optional(v.whole(1, 10_000)))

    # The contrast and its uncertainty
    anchor: str | None = _setting(None, v.optional(v.choice("window", "point")))
    normalization_weeks: int = _setting(4, v.whole(1, limits.MAX_WEEKS))
    report_week: str | None = _setting(None, v.optional(v.moment))
    interval: str = _setting("bootstrap", v.choice("bootstrap", "delta"))
    confidence: float = _setting(0.95, v.number(0.5, 0.999))
    replicates: int = _setting(1000, v.whole(0, limits.MAX_REPLICATES))
    seed: int = _setting(0, v.whole(0, 2**64 - 1))
    jobs: int | None = _setting(None, v.optional(v.whole(1, limits.MAX_JOBS)))
    diagnostics: bool = _setting(True, v.flag)
    comparators: bool = _setting(False, v.flag)

    def __init__(
        self,
        *,
        preset: str | None = None,
        config: str | PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        from_file = read_yaml(Path(config)) if config is not None else {}
        named_in_file = from_file.pop("preset", None)
        self._apply({each.name: each.default for each in fields(self)})
        self._apply(_preset(preset or named_in_file))
        self._apply(translate(from_file, str(config)), source=f"{config}: ")
        self._apply(settings)
        self._check_together()

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some settings changed."""
        superseded = {_SUPERSEDES.get(name) for name in changes}
        kept = {name: value for name, value in vars(self).items() if name not in superseded}
        return Settings(**{**kept, **changes})

    def __repr__(self) -> str:
        changed = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        return f"Settings({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def _apply(self, layer: Mapping[str, Any], source: str = "") -> None:
        known = {each.name: each for each in fields(self)}
        for name in _SUPERSEDES.keys() & layer.keys():
            object.__setattr__(self, _SUPERSEDES[name], known[_SUPERSEDES[name]].default)
        for name, value in layer.items():
            if name not in known:
                raise KcorError(f"{source}unknown setting '{name}'. {suggest(name, known)}")
            try:
                object.__setattr__(self, name, known[name].metadata["convert"](value))
            except ValueError as error:
                cause = str(error) if str(error)[-1] in ".?" else f"{error}."
                raise KcorError(f"{source}setting '{name}': {cause}") from None

    def _check_together(self) -> None:
        names = [name for _, name in self.columns]
        if twice := [name for name in names if names.count(name) > 1]:
            raise KcorError(f"--column gives '{twice[0]}' two roles. Name a column for each role.")
        if self.interval == "delta" and self.method != "mle":
            raise KcorError(
                f"The delta interval exists for mle only, not for {self.method}. "
                "Add --method mle, or use --interval bootstrap."
            )
        if self.baseline_trend and self.method != "v6":
            raise KcorError("baseline_trend belongs to v6. Add --method v6, or set gamma instead.")


def _preset(name: str | None) -> dict[str, Any]:
    if name is None:
        return {}
    if str(name) not in PRESETS:
        raise KcorError(f"Unknown preset '{name}'. {suggest(str(name), PRESETS)}")
    return PRESETS[name]
