"""The `Settings` class. docs/settings.md describes each field."""

import inspect
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from ..core import limits
from ..core.errors import KcorError, suggest
from ..core.weeks import parse_week
from . import values as v
from .fields import convert_each
from .files import read_yaml
from .keys import Keys
from .methods import DEFAULT_METHOD, METHODS, Method
from .presets import PRESETS
from .reference import translate

HAZARDS = ("log", "nelson-aalen", "midpoint")

Pair = tuple[str, str]

# Setting a key clears the settings listed for it, if an earlier layer gave them. They would
# otherwise override it.
_SUPERSEDES = {
    "pairs": ("enrollment_pairs",),
    "wave_factor": ("wave_risk_ratio", "wave_alpha"),
    "wave_risk_ratio": ("wave_alpha",),
}
_WAVE_SIZES = {"wave_factor", "wave_risk_ratio", "wave_alpha"}
# For these settings it matters whether the user or a preset gave the value.
_WEAKER_FROM_A_PRESET = ("birth_years", "wave_factor")


def _setting(default: Any, convert: v.Convert) -> Any:
    return field(default=default, metadata={"convert": convert})


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Settings:
    """Every parameter of reading and analysis, given by keyword. It cannot be changed afterwards.

    A keyword overrides `config`, which overrides `preset`. Values are written as in the flags.
    Settings are equal if they have the same values, and `replace` changes them in the same way.

    Args:
        preset: `czech` or `czech-reference`.
        config: A YAML file of settings.
        **settings: Any of the keys in docs/settings.md. Each is an attribute too.

    Example:
        >>> settings = kcor.Settings(preset="czech", enroll="2021-24", pairs=["2:0"], method="mle")
        >>> settings.pairs
        (('2', '0'),)
    """

    # Cohorts
    enroll: tuple[str, ...] = _setting((), v.several(v.enrollment))
    end: str | None = _setting(None, v.optional(v.moment))
    pairs: tuple[Pair, ...] = _setting((), v.several(v.pair))
    enrollment_pairs: tuple[tuple[str, tuple[Pair, ...]], ...] = _setting(
        (), v.mapping(v.week, v.several(v.pair))
    )
    reference: str | None = _setting(None, v.nullable(v.text))
    birth_years: tuple[int, int] | None = _setting(None, v.optional(v.years))
    band: int = _setting(10, v.whole(1, 400))
    by: tuple[str, ...] = _setting((), v.several(v.text))
    where: tuple[str, ...] = _setting((), v.several(v.condition))
    level_names: tuple[tuple[str, str], ...] = _setting((), v.mapping(v.text, v.text))

    # Reading
    columns: tuple[tuple[str, str], ...] = _setting((), v.mapping(v.role, v.text))
    join: tuple[str, ...] = _setting((), v.several(v.text))
    sheet: tuple[str, ...] = _setting((), v.several(v.text))
    outcome: str | None = _setting(None, v.optional(v.text))
    first_events: bool = _setting(False, v.flag)
    time_unit: str | None = _setting(None, v.optional(v.choice("day", "week", "month")))
    sum_repeats: bool = _setting(False, v.flag)
    brands: tuple[str, ...] = _setting((), v.several(v.text))
    event_codes: tuple[str, ...] = _setting((), v.codes)
    dose_gap: int | None = _setting(None, v.optional(v.whole(0, 365)))
    missing: tuple[str, ...] = _setting((), v.several(v.text))
    real_dates: tuple[str, ...] = _setting((), v.several(v.text))
    time_zone: str | None = _setting(None, v.optional(v.time_zone))
    date_origin: str | None = _setting(None, v.optional(v.day))
    date_order: str | None = _setting(None, v.optional(v.choice("dmy", "mdy", "year-week")))
    decimal: str | None = _setting(None, v.optional(v.choice("point", "comma")))
    encoding: str | None = _setting(None, v.optional(v.text))

    # Hazards and the wave
    hazard: str = _setting("log", v.choice(*HAZARDS))
    skip: int = _setting(2, v.whole(0, limits.MAX_WEEKS))
    wave: str | None = _setting(None, v.optional(v.span))
    wave_factor: float = _setting(1.27, v.number(0.01, 100))
    wave_risk_ratio: float | None = _setting(None, v.optional(v.number(0.01, 100)))
    wave_alpha: float | None = _setting(None, v.optional(v.number(0.1, 5)))
    covid_slope: float = _setting(11.5, v.number(1, 30))
    gompertz_slope: float = _setting(8.5, v.number(1, 30))
    wave_style: str | None = _setting(None, v.optional(v.choice("whole", "excess")))
    wave_cohort: str = _setting("0", v.text)

    # The fit
    method: str = _setting(DEFAULT_METHOD, lambda name: v.choice(*METHODS)(name))
    quiet_windows: tuple[str, ...] = _setting((), v.several(v.window))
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
    anchor_search: bool | None = _setting(None, v.nullable(v.flag))
    selection: bool = _setting(True, v.flag)
    comparators: bool = _setting(False, v.flag)
    causes: bool = _setting(False, v.flag)

    def __init__(
        self,
        *,
        preset: str | None = None,
        config: str | PathLike[str] | None = None,
        **settings: Unpack[Keys],
    ) -> None:
        from_file = read_yaml(Path(config)) if config is not None else {}
        named_in_file = from_file.pop("preset", None)
        own = vars(self)
        own.update({each.name: each.default for each in fields(self)}, _config=config)
        # Two attributes say which values were not given, so that later changes may still move them.
        # `_not_given` names settings that were derived, or that a preset gave. `_preset_wave` is a
        # wave that applies only while the outcome includes COVID deaths.
        own.update(_not_given=frozenset(), _preset_wave=None)
        self._apply(_preset(preset or named_in_file))
        from_preset = (x for x in _WEAKER_FROM_A_PRESET if own[x] != getattr(Settings, x))
        own.update(_not_given=frozenset(["wave_cohort", *from_preset]), _preset_wave=self.wave)
        self._apply(translate(from_file, str(config)), source=f"{config}: ")
        self._apply(settings)
        self._settle()

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some settings changed.

        Args:
            **changes: Keys, as for `Settings`.

        Example:
            >>> kcor.Settings(method="mle").replace(interval="delta")
            Settings(method='mle', interval='delta')
        """
        changed = copy(self)
        changed._apply(changes)
        changed._settle()
        return changed

    def __eq__(self, other: object) -> bool:
        return self._state() == other._state() if isinstance(other, Settings) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._state())

    def _state(self) -> tuple[Any, ...]:
        names = [*(each.name for each in fields(self)), "_not_given", "_preset_wave"]
        return tuple(getattr(self, name) for name in names)

    def __repr__(self) -> str:
        shown = {each.name: getattr(self, each.name) != each.default for each in fields(self)}
        shown["wave_cohort"] = "wave_cohort" not in vars(self)["_not_given"]
        changed = [name for name in shown if shown[name]]
        return f"Settings({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def _apply(self, layer: Mapping[str, Any], source: str = "") -> None:
        known = {each.name: each for each in fields(self)}
        converters = {name: each.metadata["convert"] for name, each in known.items()}
        values = convert_each(
            layer, converters, lambda name: f"{source}setting '{name}'", f"{source}unknown setting"
        )
        dropped = {each: known[each].default for x in layer for each in _SUPERSEDES.get(x, ())}
        own = vars(self)
        if own["_preset_wave"] and values.keys() & {"wave", *_WAVE_SIZES}:
            own.update(wave=own["_preset_wave"], _preset_wave=None)  # the user now asks for it
        own.update(dropped | values, _not_given=own["_not_given"].difference(values))

    def _settle(self) -> None:
        """Decide the defaults that depend on other settings, then check them all together."""
        own = vars(self)
        if "wave_cohort" in own["_not_given"]:
            own["wave_cohort"] = self.reference or "0"
        if own["_preset_wave"]:
            # The correction is about the epidemic's deaths, which this outcome leaves out.
            own["wave"] = None if is_non_covid(self.outcome) else own["_preset_wave"]
        if v.AUTO in self.quiet_windows and len(self.quiet_windows) > 1:
            raise KcorError(
                "--quiet-window auto cannot be combined with other windows. Give it alone."
            )
        if v.ENTRY in self.enroll and len(self.enroll) > 1:
            raise KcorError("--enroll entry takes the place of calendar weeks. Give it alone.")
        names = [name for _, name in self.columns]
        if twice := [name for name in names if names.count(name) > 1]:
            raise KcorError(f"--column gives '{twice[0]}' two roles. Name a column for each role.")
        if self.interval == "delta" and not method_of(self).has_delta_interval:
            raise KcorError(
                f"The delta interval exists for mle only, not for {self.method}. "
                "Add --method mle, or use --interval bootstrap."
            )
        if self.interval == "delta" and self.wave and self.wave_alpha:
            raise KcorError(
                "The delta interval does not support --wave-alpha. Use --interval bootstrap."
            )
        if self.baseline_trend and method_of(self).gompertz:
            raise KcorError("baseline_trend belongs to v6. Add --method v6, or set gamma instead.")


def _signature() -> inspect.Signature:
    """With every key and its default, which `help` and notebooks then show."""
    _, *sources, rest = inspect.signature(Settings.__init__).parameters.values()
    keys = (
        inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
        for each in fields(Settings)
    )
    return inspect.Signature([*sources, *keys, rest])


Settings.__signature__ = _signature()  # type: ignore[attr-defined]


def method_of(settings: Settings) -> Method:
    return METHODS[settings.method]


def enrolls_at_entry(settings: Settings) -> bool:
    """Whether each person has their own index date."""
    return v.ENTRY in settings.enroll


def calendar_enrollments(settings: Settings) -> list[int]:
    return sorted(parse_week(week) for week in settings.enroll if week != v.ENTRY)


def is_non_covid(outcome: str | None) -> bool:
    return "".join(filter(str.isalnum, (outcome or "").casefold())).startswith("noncovid")


def was_given(settings: Settings, name: str) -> bool:
    """Whether the user set it to something other than its default."""
    is_default = getattr(settings, name) == getattr(Settings, name)
    return not is_default and name not in vars(settings)["_not_given"]


def with_searched_windows(settings: Settings, windows: tuple[str, ...]) -> Settings:
    changed = settings.replace(quiet_windows=windows)
    vars(changed)["_not_given"] |= {"quiet_windows"}
    return changed


def lost_preset_wave(settings: Settings) -> bool:
    return bool(vars(settings)["_preset_wave"]) and not settings.wave


def as_recorded(settings: Settings) -> dict[str, Any]:
    """The keys of run.json that hold the settings. The number of workers changes no result."""
    not_given = vars(settings)["_not_given"]
    return {
        "settings": {
            x.name: getattr(settings, x.name) for x in fields(settings) if x.name != "jobs"
        },
        "settings_not_given": sorted(not_given - {"quiet_windows"}),
        "preset_wave": vars(settings)["_preset_wave"],
        "quiet_windows_searched": "quiet_windows" in not_given,
    }


def from_record(record: Mapping[str, Any]) -> Settings:
    """Undo `as_recorded`. Windows that were searched for count as given from now on."""
    settings = Settings(**record["settings"])
    vars(settings).update(
        _not_given=frozenset(record["settings_not_given"]), _preset_wave=record["preset_wave"]
    )
    return settings


def require_windows(settings: Settings) -> None:
    if not settings.quiet_windows:
        raise KcorError(
            "No quiet window is given. Name weeks without epidemic waves, like --quiet-window "
            "2021-26:2021-36 (or 20:80, in weeks since enrollment), or let --quiet-window auto "
            "search for them, blind to exposure. `kcor windows` ranks them."
        )


def require_settings(settings: Settings, function: str) -> None:
    if not isinstance(settings, Settings):
        raise KcorError(f"Give the data, then Settings: {function}(path, Settings(...)).")


def _preset(name: str | None) -> dict[str, Any]:
    if name is None:
        return {}
    if str(name) not in PRESETS:
        raise KcorError(f"Unknown preset '{name}'. {suggest(str(name), PRESETS)}")
    return PRESETS[name]
