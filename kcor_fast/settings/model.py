"""`Settings`: the declaration of each setting, and how those that were given are resolved."""

import inspect
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ..core import limits
from ..core.errors import KcorError, suggest
from ..core.weeks import parse_week
from . import values as v
from .files import PRESETS, read_yaml, take_protocol, translate
from .methods import DEFAULT_METHOD, LIKELIHOOD, METHODS, Method

HAZARDS = ("log", "nelson-aalen", "midpoint")
READING, ANALYSIS = "reading", "analysis"

Pair = tuple[str, str]
Values = Mapping[str, Any]


class Declaration(NamedTuple):
    """All that the package knows of one setting. Without a flag, --set gives it."""

    stage: str  # what READING applied, the table remembers, and an analysis cannot undo
    heading: str  # in --help
    default: Any
    convert: v.Convert
    flag: str = ""  # with the name of its value, unless it is a switch
    help: str = ""


def _setting(*parts: Any) -> Any:
    declared = Declaration(*parts)
    return field(default=declared.default, metadata={"declared": declared})


_people = partial(_setting, READING, "Cohorts")
_cohorts = partial(_setting, ANALYSIS, "Cohorts")
_reading = partial(_setting, READING, "Reading")
_method = partial(_setting, ANALYSIS, "Method")
_intervals = partial(_setting, ANALYSIS, "Confidence intervals")

_TEXTS = v.several(v.text)
_WEEKS = v.whole(1, limits.MAX_WEEKS)


@dataclass(frozen=True, init=False, repr=False)
class Settings:
    """Every parameter of reading and analysis, given by keyword. It cannot be changed afterwards.

    A keyword overrides `config`, which overrides `preset`. Values are written as in the flags.
    Settings are equal if they have the same values, wherever those came from.

    Args:
        preset: `czech` or `czech-reference`.
        config: A YAML file of settings, or a protocol.
        **settings: Any of the keys in docs/settings.md. Each is an attribute too.

    Example:
        >>> settings = kcor.Settings(preset="czech", enroll="2021-24", pairs=["2:0"], method="mle")
        >>> settings.pairs
        (('2', '0'),)
    """

    enroll: tuple[str, ...] = _people(
        (), v.several(v.enrollment), "--enroll WEEK", "Like 2021-24, or entry for own index dates."
    )
    end: str | None = _people(None, v.optional(v.moment), "--end WEEK", "Last week of follow-up.")
    pairs: tuple[Pair, ...] = _cohorts(
        (), v.several(v.pair), "--pair A:B", "Levels to compare. Default: each with the reference."
    )
    enrollment_pairs: tuple[tuple[str, tuple[Pair, ...]], ...] = _cohorts(
        (), v.mapping(v.week, v.several(v.pair))
    )
    reference: str | None = _cohorts(
        None, v.nullable(v.text), "--reference LEVEL", "The level that others are compared with."
    )
    birth_years: tuple[int, int] | None = _people(
        None, v.optional(v.years), "--birth-years FIRST:LAST", "Birth years to keep."
    )
    band: int = _cohorts(10, v.whole(1, 400), "--band YEARS", "Width of a birth band.")
    by: tuple[str, ...] = _people((), _TEXTS, "--by COLUMN", "A further column to stratify by.")
    where: tuple[str, ...] = _people(
        (),
        v.conditions,
        "--where COLUMN=A,B",
        "Keep the people, or a joined table's rows, with these values. != leaves them out, and "
        "<, <=, > and >= take a number or a date. Quote it in a shell.",
    )
    level_names: tuple[tuple[str, str], ...] = _cohorts(
        (), v.mapping(v.text, v.text), "--level-name LEVEL=NAME", "Like 0=unvaccinated."
    )

    columns: tuple[tuple[str, str], ...] = _reading(
        (), v.mapping(v.role, v.text), "--column ROLE=NAME", v.ABOUT_ROLES
    )
    join: tuple[str, ...] = _reading((), _TEXTS, "--join FILE", "A table linked by the role id.")
    sheet: tuple[str, ...] = _reading((), _TEXTS, "--sheet NAME", "A workbook's sheet to read.")
    outcome: str | None = _reading(
        None,
        v.optional(v.text),
        "--outcome NAME",
        "non-covid, a cause or its group, or a summary's.",
    )
    cause_groups: tuple[tuple[str, tuple[str, ...]], ...] = _reading(
        (), v.mapping(v.text, v.codes), "--cause-group NAME=CODES", "Like circulatory=I00-I99,R96."
    )
    first_events: bool = _reading(False, v.flag)
    time_unit: str | None = _reading(
        None,
        v.optional(v.choice("day", "week", "month", "year")),
        "--time-unit UNIT",
        "day, week or month: the unit of t. The role time also takes year.",
    )
    sum_repeats: bool = _reading(False, v.flag)
    brands: tuple[str, ...] = _reading((), _TEXTS)
    event_codes: tuple[str, ...] = _reading(
        (), v.codes, "--event-codes A,B", "The values of the role event that mean death."
    )
    dose_gap: int | None = _reading(
        None, v.optional(v.whole(0, 365)), "--dose-gap DAYS", "Records this close are one dose."
    )
    missing: tuple[str, ...] = _reading(
        (), _TEXTS, "--missing VALUE", "A code for a missing value, like 1900-01-01."
    )
    real_dates: tuple[str, ...] = _reading(
        (), _TEXTS, "--real-date DATE", "A date that only looks like a code for a missing value."
    )
    time_zone: str | None = _reading(
        None, v.optional(v.time_zone), "--time-zone ZONE", "Like Europe/Prague, for times in UTC."
    )
    date_origin: str | None = _reading(
        None, v.optional(v.day), "--date-origin DATE", "Day 0 of dates that are day counts."
    )
    date_order: str | None = _reading(
        None,
        v.optional(v.choice("dmy", "mdy", "year-week")),
        "--date-order ORDER",
        "dmy, mdy or year-week, for ambiguous dates.",
    )
    decimal: str | None = _reading(
        None, v.optional(v.choice("point", "comma")), "--decimal MARK", "point or comma."
    )
    encoding: str | None = _reading(
        None, v.optional(v.text), "--encoding NAME", "Code page of a text file, like cp1250."
    )

    method: str = _method(
        DEFAULT_METHOD,
        lambda name: v.choice(*METHODS)(name),
        "--method NAME",
        f"{', '.join(METHODS)}. For a new analysis, use {LIKELIHOOD}.",
    )
    quiet_windows: tuple[str, ...] = _method(
        (),
        v.several(v.window),
        "--quiet-window FROM:TO",
        "Weeks without epidemic waves, in which frailty is fitted: like 2021-26:2021-36, "
        "or 20:80 since enrollment. auto searches for them.",
    )
    hazard: str = _method("log", v.choice(*HAZARDS), "--hazard NAME", f"{', '.join(HAZARDS)}.")
    skip: int = _method(
        2, v.whole(0, limits.MAX_WEEKS), "--skip WEEKS", "First weeks to leave out."
    )
    wave: str | None = _method(
        None, v.optional(v.span), "--wave FROM:TO", "An epidemic wave to correct for, or none."
    )
    wave_factor: float = _method(
        1.27, v.number(0.01, 100), "--wave-factor F", "Divides the reference's hazard in the wave."
    )
    wave_risk_ratio: float | None = _method(None, v.optional(v.number(0.01, 100)))
    wave_alpha: float | None = _method(
        None, v.optional(v.number(0.1, 5)), "--wave-alpha A", "Correct all cohorts by α instead."
    )
    covid_slope: float = _method(11.5, v.number(1, 30))
    gompertz_slope: float = _method(8.5, v.number(1, 30))
    wave_style: str | None = _method(None, v.optional(v.choice("whole", "excess")))
    wave_cohort: str = _method("0", v.text)
    gamma: float = _method(0.085, v.number(-1, 1))
    theta_max: float = _method(100.0, v.number(1e-3, 1e6))
    k_source: str = _method("auto", v.choice("auto", "joint", "anchor"))
    anchor_weeks: int = _method(4, _WEEKS)
    negative_offset: str = _method("reset", v.choice("reset", "first-window"))
    baseline_trend: float = _method(0.0, v.number(-1, 1))
    min_quiet_deaths: int = _method(30, v.whole(0, 10**12))
    bad_fit_threshold: float = _method(1e5, v.number(0, 1e300))
    tolerance: float = _method(1e-8, v.number(1e-12, 1))
    max_iterations: int | None = _method(None, v.optional(v.whole(1, 10_000)))
    anchor: str | None = _method(None, v.optional(v.choice("window", "point")))
    normalization_weeks: int = _method(4, _WEEKS)
    report_week: str | None = _method(
        None, v.optional(v.moment), "--report-week WEEK", "Default: a year after enrollment."
    )

    interval: str = _intervals(
        "bootstrap", v.choice("bootstrap", "delta"), "--interval NAME", "Or delta, for mle."
    )
    confidence: float = _intervals(0.95, v.number(0.5, 0.999))
    replicates: int = _intervals(
        1000, v.whole(0, limits.MAX_REPLICATES), "--replicates N", "0 gives no intervals."
    )
    seed: int = _intervals(0, v.whole(0, 2**64 - 1), "--seed N", "Seed of the random numbers.")
    jobs: int | None = _intervals(
        None, v.optional(v.whole(1, limits.MAX_JOBS)), "--jobs N", "Cores to use. Default: all."
    )
    diagnostics: bool = _method(True, v.flag)
    anchor_search: bool | None = _method(None, v.nullable(v.flag))
    selection: bool = _method(True, v.flag)
    comparators: bool = _method(False, v.flag)
    causes: bool = _method(False, v.flag, "--causes", "Split each contrast by cause of death.")

    def __init__(
        self,
        *,
        preset: str | None = None,
        config: str | PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        from_file = read_yaml(Path(config)) if config is not None else {}
        protocol = take_protocol(from_file, Path(config or ""), PRESPECIFIED)
        named_in_file = from_file.pop("preset", None)
        base = _preset(preset or named_in_file)
        given = _layer(translate(from_file, str(config)), f"{config}: ")
        vars(self).update(_config=config, _protocol=None)
        if protocol:
            digest, not_given = protocol
            base, given = given, {name: x for name, x in given.items() if name not in not_given}
            vars(self)["_protocol"] = digest, _holding(copy(self), base, given)
        _holding(self, base, given | _layer(settings))

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some settings changed. Defaults that depend on them are decided again.

        Args:
            **changes: Keys, as for `Settings`.

        Example:
            >>> kcor.Settings(method="mle").replace(interval="delta")
            Settings(method='mle', interval='delta')
        """
        return _holding(copy(self), vars(self)["_preset"], _given(self) | _layer(changes))

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) != default for name, default in DEFAULTS.items()}
        shown["wave_cohort"] = "wave_cohort" in _given(self)
        changed = [name for name in shown if shown[name]]
        return f"Settings({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


DECLARED: dict[str, Declaration] = {x.name: x.metadata["declared"] for x in fields(Settings)}
DEFAULTS = {name: each.default for name, each in DECLARED.items()}
APPLIED_ON_READING = tuple(name for name, each in DECLARED.items() if each.stage == READING)
# A protocol leaves out paths, and the number of workers.
PRESPECIFIED = tuple(name for name in DECLARED if name not in ("join", "jobs"))
_CONVERTERS = {name: each.convert for name, each in DECLARED.items()}

# Giving a key clears those listed for it, which would otherwise override it from an earlier layer.
_SUPERSEDES = {
    "pairs": ("enrollment_pairs",),
    "wave_factor": ("wave_risk_ratio", "wave_alpha"),
    "wave_risk_ratio": ("wave_alpha",),
}
_OF_THE_WAVE = {"wave", "wave_factor", "wave_risk_ratio", "wave_alpha"}
_OF_THE_METHOD = ("anchor", "wave_style", "max_iterations")

# `help` and notebooks show every key with its default.
_, *_sources, _rest = inspect.signature(Settings.__init__).parameters.values()
_keys = [inspect.Parameter(x, _sources[0].kind, default=DEFAULTS[x]) for x in DEFAULTS]
Settings.__signature__ = inspect.Signature([*_sources, *_keys, _rest])  # type: ignore[attr-defined]


def resolve(preset: Values, given: Values) -> dict[str, Any]:
    """The value of every setting."""
    values = {**DEFAULTS, **preset, **given}
    if "wave_cohort" not in given:
        values["wave_cohort"] = values["reference"] or "0"
    if _OF_THE_WAVE.isdisjoint(given) and is_non_covid(values["outcome"]):
        values["wave"] = None  # a preset corrects for deaths that this outcome leaves out
    if values["method"] != preset.get("method"):  # a protocol has its own method's defaults
        values |= {name: given.get(name) for name in _OF_THE_METHOD}
    return values


def _holding(settings: Settings, preset: Values, given: Values) -> Settings:
    vars(settings).update(resolve(preset, given), _preset=preset, _given=given)
    _check_together(settings)
    return settings


def _given(settings: Settings) -> dict[str, Any]:
    return vars(settings)["_given"]


def _layer(written: Values, source: str = "") -> dict[str, Any]:
    """The converted values, with the defaults of those that they supersede."""
    values = v.convert_each(
        written, _CONVERTERS, lambda name: f"{source}setting '{name}'", f"{source}unknown setting"
    )
    return {x: DEFAULTS[x] for name in values for x in _SUPERSEDES.get(name, ())} | values


def _preset(name: str | None) -> dict[str, Any]:
    if name is not None and str(name) not in PRESETS:
        raise KcorError(f"Unknown preset '{name}'. {suggest(str(name), PRESETS)}")
    return {} if name is None else _layer(PRESETS[name])


def _check_together(settings: Settings) -> None:
    if v.AUTO in settings.quiet_windows and len(settings.quiet_windows) > 1:
        raise KcorError("--quiet-window auto cannot be combined with other windows. Give it alone.")
    if v.ENTRY in settings.enroll and len(settings.enroll) > 1:
        raise KcorError("--enroll entry takes the place of calendar weeks. Give it alone.")
    roles = dict(settings.columns)
    if roles.get("cause") == roles.get("event"):  # one status column may be both
        roles.pop("cause", None)
    names = list(roles.values())
    if twice := [name for name in names if names.count(name) > 1]:
        raise KcorError(f"--column gives '{twice[0]}' two roles. Name a column for each role.")
    if empty := [name for name, codes in settings.cause_groups if not codes]:
        raise KcorError(f"The cause group '{empty[0]}' has no codes. Give some, like I00-I99.")
    if settings.interval == "delta" and not method_of(settings).has_delta_interval:
        raise KcorError(
            f"The delta interval exists for mle only, not for {settings.method}. "
            "Add --method mle, or use --interval bootstrap."
        )
    if settings.interval == "delta" and settings.wave and settings.wave_alpha:
        raise KcorError(
            "The delta interval does not support --wave-alpha. Use --interval bootstrap."
        )
    if settings.baseline_trend and method_of(settings).gompertz:
        raise KcorError("baseline_trend belongs to v6. Add --method v6, or set gamma instead.")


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
    """Whether the user, and not a preset, set it to something other than its default."""
    return _given(settings).get(name, DEFAULTS[name]) != DEFAULTS[name]


class _Searched(tuple[str, ...]):
    """Quiet windows that the search found, and that nobody chose."""


def with_searched_windows(settings: Settings, windows: tuple[str, ...]) -> Settings:
    found = {"quiet_windows": _Searched(map(v.span, windows))}
    return _holding(copy(settings), vars(settings)["_preset"], _given(settings) | found)


def with_method_decided(settings: Settings) -> Settings:
    """With the method's defaults as values. Another method still brings its own."""
    method, preset = method_of(settings), vars(settings)["_preset"]
    own = {x: getattr(settings, x) or getattr(method, x) for x in _OF_THE_METHOD}
    given = {name: x for name, x in _given(settings).items() if x or name not in own}
    return _holding(copy(settings), preset | own | {"method": settings.method}, given)


def protocol_of(settings: Settings) -> tuple[str, Settings] | None:
    """The SHA-256 and the settings of the protocol that these started from."""
    return vars(settings)["_protocol"]


def preset_wave(settings: Settings) -> str | None:
    """The preset's wave, unless the user has said something about the wave."""
    is_untouched = _OF_THE_WAVE.isdisjoint(_given(settings))
    return vars(settings)["_preset"].get("wave") if is_untouched else None


def lost_preset_wave(settings: Settings) -> bool:
    return bool(preset_wave(settings)) and not settings.wave


def as_recorded(settings: Settings) -> dict[str, Any]:
    """The keys of run.json that hold the settings. The number of workers changes no result."""
    values = {name: getattr(settings, name) for name in DECLARED if name != "jobs"}
    # Only for these does it matter later that they were not given.
    weaker = ("birth_years", "wave_factor", *_OF_THE_METHOD)
    implied = {"wave_cohort", *(name for name in weaker if values[name] != DEFAULTS[name])}
    return {
        "settings": values,
        "settings_not_given": sorted(implied - _given(settings).keys()),
        "preset_wave": preset_wave(settings),
        "quiet_windows_searched": isinstance(settings.quiet_windows, _Searched),
    }


def from_record(record: Mapping[str, Any]) -> Settings:
    """Undo `as_recorded`. Windows that were searched for count as given."""
    values, wave = _layer(v.with_quoted_codes(record["settings"])), record["preset_wave"]
    implied = {*record["settings_not_given"], *(_OF_THE_WAVE if wave else ())}
    given = {name: value for name, value in values.items() if name not in implied}
    return _holding(Settings(), values | {"wave": wave}, given)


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
