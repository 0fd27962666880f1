"""A scenario: two arms whose hazards are known. Users write it as plain data, checked here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..core import limits
from ..core.errors import KcorError
from ..core.weeks import parse_span, parse_week
from ..settings import Settings
from ..settings import values as v
from ..settings.files import PRESETS
from ..settings.values import (
    REQUIRED,
    Fields,
    as_list,
    as_mapping,
    converted,
    read_fields,
    unchecked,
    with_path,
)
from .frailty import Frailty, parse_frailty

# The named scenarios, written as a user would write their own.

REGISTRY_WAVES = ("2021-41:2022-12", "2022-45:2023-05")


def arms(*, treated: Any, control: Any) -> dict[str, Any]:
    """The part of a scenario that gives each arm its frailty."""
    return {"treated": {"frailty": treated}, "control": {"frailty": control}}


def _mixture(*weights: float) -> dict[str, Any]:
    return {"law": "discrete", "values": [1, 2, 4, 6, 10], "weights": list(weights)}


def _lognormal_slices(*quantiles: str) -> dict[str, Any]:
    return {"law": "lognormal", "sigma": math.sqrt(math.log(1.5)), "quantiles": list(quantiles)}


_REGISTRY = {
    "enroll": "2021-24",
    "weeks": 152,
    "people": 200_000,
    "k": 0.001,
    "gamma": 0.085,
    "quiet_windows": PRESETS["czech"]["quiet_windows"],
}
_REGISTRY_WAVES = [{"weeks": weeks, "factor": 1.6} for weeks in REGISTRY_WAVES]
_UNEVEN: dict[str, Any] = {
    **_REGISTRY,
    "waves": _REGISTRY_WAVES,
    "treated": {"people": 600_000, "frailty": 0.5},
    "control": {"people": 200_000, "frailty": 4},
}
_LATE = {**_REGISTRY, "enroll": "2022-47", "weeks": 74, **arms(treated=0.5, control=4)}
_LATE_WAVE = "2022-47:2023-05"


def decades(control: Sequence[int], treated: Sequence[int], regions: int) -> list[dict[str, Any]]:
    """Strata of these sizes, the oldest first, in each region. Waves strike the old harder."""
    return [
        {
            "count": regions,
            "k": 0.003 * math.exp(-0.85 * decade),
            "control.people": untreated_people,
            "treated.people": treated_people,
            "waves": [{"weeks": weeks, "factor": 1.7 - 0.12 * decade} for weeks in REGISTRY_WAVES],
        }
        for decade, (untreated_people, treated_people) in enumerate(
            zip(control, treated, strict=True)
        )
    ]


_MOSTLY_OLD = (12_000, 10_000, 7_000, 4_000, 2_000, 1_000)

SCENARIOS: dict[str, dict[str, Any]] = {
    "cox-null": {
        "people": 200_000,
        "weeks": 52,
        "quiet_windows": "0:51",
        **arms(treated=5, control=0),
    },
    "gamma-null": arms(treated=1.0, control=0.3),
    "mixture-null": {
        "k": -math.log1p(-0.01),
        "weeks": 250,
        **arms(
            treated=_mixture(0.3, 0.2, 0.2, 0.2, 0.1), control=_mixture(0.2, 0.2, 0.2, 0.2, 0.2)
        ),
    },
    "lognormal-null": arms(
        treated={"law": "lognormal", "sigma": 0.8}, control={"law": "lognormal", "sigma": 0.4}
    ),
    "tail-sampling": arms(
        treated=_lognormal_slices("0:0.15", "0.85:1"), control=_lognormal_slices("0.25:0.75")
    ),
    "positive": {
        "weeks": 150,
        "effects": [{"weeks": "20:80", "factor": 1.2}],
        **arms(treated=1.0, control=0.5),
    },
    "joint": {
        "people": 2_000_000,
        "weeks": 260,
        "quiet_windows": "80:140",
        "effects": [{"weeks": "10:25", "factor": 1.2}],
        **arms(treated=0.8, control=0.3),
    },
    "registry-null": {
        **_REGISTRY,
        "waves": _REGISTRY_WAVES,
        **arms(treated=0.5, control=4),
    },
    "fading-selection": {**_REGISTRY, "selection": {"half_life": 10}},
    "uneven-null": _UNEVEN,
    "illness-selection": {**_UNEVEN, "illness": {}},
    "sparse-strata": {
        **_UNEVEN,
        "k": 0.0006,
        "treated": {"people": 6_000, "frailty": 0.5},
        "control": {"people": 1_500, "frailty": 4},
        "strata": 200,
    },
    "unlike-ages": {
        **_REGISTRY,
        "frailty": 1,
        "strata": decades(_MOSTLY_OLD[::-1], _MOSTLY_OLD, regions=30),
    },
    "later-dose": {
        **_UNEVEN,
        "treated": {
            **_UNEVEN["treated"],
            "censoring": {"weeks": "20:31", "share": 0.7, "illness": {}},
        },
    },
    # The treatment takes away two thirds of the first wave's excess, and does nothing else.
    "anchor-in-wave": {
        **_LATE,
        "waves": [{"weeks": _LATE_WAVE, "factor": 1.3}],
        "effects": [{"weeks": _LATE_WAVE, "factor": 1.1 / 1.3}],
    },
    "late-enrollment": {**_LATE, "effects": [{"weeks": "2023-10:2023-30", "factor": 1.2}]},
}


ScenarioData = str | Mapping[str, Any]


@dataclass(frozen=True)
class Episode:
    """A multiplier of the hazard in weeks `first` to `last`. Its excess acts on z^`power`."""

    first: int
    last: int
    factor: float
    shape: str
    power: float = 1.0


@dataclass(frozen=True)
class Selection:
    """Fading selection: at first the treated arm has too few deaths, and the control too many."""

    half_life: float
    depth: float
    uptake: float


@dataclass(frozen=True)
class Illness:
    """An illness precedes `share` of the deaths. Its length is gamma with the mean `weeks`.

    A person who is ill at enrollment is `treated` times as likely to be treated as a healthy one.
    """

    share: float
    weeks: float
    shape: float
    treated: float


@dataclass(frozen=True)
class Censoring:
    """That `share` of an arm is censored, each person in a week from `first` to `last`.

    With an `illness`, a person who is ill in that week is `treated` times as likely to be censored
    as a healthy one.
    """

    first: int
    last: int
    share: float
    illness: Illness | None


@dataclass(frozen=True)
class Shocks:
    """Standard deviations of the log of a weekly multiplier: one for both arms, and each arm's."""

    shared: float
    own: float


@dataclass(frozen=True)
class Arm:
    """`waves` are those that strike this arm alone."""

    people: int
    k: float
    frailty: Frailty
    waves: tuple[Episode, ...]
    censoring: Censoring | None


@dataclass(frozen=True)
class Scenario:
    """`arms` are the control (level 0) and the treated (level 1), on whom the `effects` act.

    Where there are `strata`, the people are in those: each is a scenario, and how many have it.
    """

    weeks: int
    enroll: int | None
    gamma: float
    arms: tuple[Arm, ...]
    waves: tuple[Episode, ...]
    effects: tuple[Episode, ...]
    selection: Selection | None
    illness: Illness | None
    shocks: Shocks | None
    noise: bool
    overdispersion: float
    quiet_windows: tuple[str, ...]
    strata: tuple[tuple["Scenario", int], ...] = ()

    @property
    def has_effect(self) -> bool:
        if self.strata:
            return any(stratum.has_effect for stratum, _ in self.strata)
        return any(effect.factor != 1 for effect in self.effects)

    def settings(self, **changes: Any) -> Settings:
        """Settings that know this scenario's quiet windows and slope, with any changes.

        The reading if selection fades is off unless asked for, since it costs many refits.
        """
        known = {"quiet_windows": self.quiet_windows, "gamma": self.gamma, "selection": False}
        return Settings(**{**known, **changes})


_PEOPLE = v.whole(1, 10**10)
_HAZARD = v.number(1e-9, 10)
_SCENARIO: Fields = {
    "weeks": (120, v.whole(1, limits.MAX_WEEKS)),
    "enroll": (None, v.optional(lambda value: parse_week(v.text(value)))),
    "people": (100_000, _PEOPLE),
    "k": (0.002, _HAZARD),
    "gamma": (0.0, v.number(-1, 1)),
    "frailty": (None, unchecked),
    "control": (None, unchecked),
    "treated": (None, unchecked),
    "waves": ((), as_list),
    "effects": ((), as_list),
    "selection": (None, v.optional(unchecked)),
    "illness": (None, v.optional(unchecked)),
    "censoring": (None, v.optional(unchecked)),
    "shocks": (None, v.optional(unchecked)),
    "noise": (True, v.flag),
    "overdispersion": (1.0, v.number(1, 1000)),
    "quiet_windows": (("20:80",), v.several(v.span)),
    "strata": ((), as_list),
}
_SAME_IN_ALL_STRATA = ("base", "weeks", "enroll", "shocks", "noise", "quiet_windows", "strata")
_EFFECT: Fields = {
    "weeks": (REQUIRED, v.span),
    "factor": (REQUIRED, v.number(0, 1000)),
    "shape": ("step", v.choice("step", "ramp", "bump", "lasting")),
}
_WAVE: Fields = {**_EFFECT, "power": (1.0, v.number(0, 3))}
_SELECTION: Fields = {
    "half_life": (REQUIRED, v.number(0.01, limits.MAX_WEEKS)),
    "depth": (0.75, v.number(-1, 1)),
    "uptake": (0.8, v.number(0, 0.999)),
}
_ILLNESS: Fields = {
    "share": (0.6, v.number(0, 1)),
    "weeks": (10.0, v.number(0.01, limits.MAX_WEEKS)),
    "shape": (0.5, v.number(0.1, 1000)),
    "treated": (0.2, v.number(0, 1)),
}
_CENSORING: Fields = {
    "weeks": (REQUIRED, v.span),
    "share": (REQUIRED, v.number(0, 1)),
    "illness": (None, v.optional(unchecked)),
}
_SHOCKS: Fields = dict.fromkeys(("shared", "own"), (0.0, v.number(0, 1)))
_DISTORTIONS: dict[str, tuple[type, Fields]] = {
    "selection": (Selection, _SELECTION),
    "illness": (Illness, _ILLNESS),
    "shocks": (Shocks, _SHOCKS),
}
_MAX_EPISODES = 100
_MAX_STRATA = 10_000


def parse_scenario(given: ScenarioData) -> Scenario:
    """The scenario that a built-in name or a mapping describes. docs/sweeps.md lists the keys."""
    changes = {"base": given} if isinstance(given, str) else as_mapping(given, "scenario")
    name = converted(changes.pop("base", None), v.optional(v.choice(*SCENARIOS)), "scenario")
    content = _changed(SCENARIOS[name] if name else {}, changes, "scenario")
    scenario = _two_arms(content, "scenario")
    strata = tuple(
        _stratum(content, item, f"scenario.strata.{index}")
        for index, item in enumerate(as_list(content.get("strata")))
    )
    most = min(_MAX_STRATA, limits.MAX_COHORT_WEEKS // (len(scenario.arms) * scenario.weeks))
    if strata and not 2 <= (total := sum(count for _, count in strata)) <= most:
        raise KcorError(f"scenario.strata: give 2 to {most:,} strata or none, not {total:,}.")
    return replace(scenario, strata=strata)


def _stratum(content: dict[str, Any], given: Any, place: str) -> tuple[Scenario, int]:
    """The scenario with a stratum's changes, and its count. A number alone is the count."""
    changes = as_mapping(given, place) if isinstance(given, Mapping) else {"count": given}
    count = converted(changes.pop("count", 1), v.whole(1, _MAX_STRATA), f"{place}.count")
    for path in changes:
        if (key := path.partition(".")[0]) in _SAME_IN_ALL_STRATA:
            raise KcorError(f"{place}: all strata share `{key}`. Set it in the scenario itself.")
    return _two_arms(_changed(content, changes, place), place), count


def _two_arms(content: dict[str, Any], place: str) -> Scenario:
    values = read_fields(content, _SCENARIO, place)
    del values["strata"]
    calendar = _Calendar(values["enroll"], values["weeks"])
    arm_fields: Fields = {
        "people": (values.pop("people"), _PEOPLE),
        "k": (values.pop("k"), _HAZARD),
        "frailty": (parse_frailty(values.pop("frailty"), f"{place}.frailty"), unchecked),
        "waves": ((), as_list),
        "censoring": (
            calendar.censoring(values.pop("censoring"), f"{place}.censoring"),
            v.optional(unchecked),
        ),
    }
    arms = [
        _arm(values.pop(name), arm_fields, calendar, f"{place}.{name}")
        for name in ("control", "treated")
    ]
    values["waves"] = calendar.episodes(values["waves"], _WAVE, f"{place}.waves")
    values["effects"] = calendar.episodes(values["effects"], _EFFECT, f"{place}.effects")
    for name, (kind, fields) in _DISTORTIONS.items():
        if values[name] is not None:
            values[name] = kind(**read_fields(values[name], fields, f"{place}.{name}"))
    if (selection := values["selection"]) and selection.uptake * (1 - selection.depth) > 1:
        raise KcorError(
            f"{place}.selection: at this depth the treated would have more than all of the "
            "deaths. Bring the depth nearer to 0, or lower the uptake."
        )
    return Scenario(arms=tuple(arms), **values)


def _changed(content: dict[str, Any], changes: dict[str, Any], place: str) -> dict[str, Any]:
    """A copy with the changes, whose keys may have dots."""
    for path in sorted(changes, key=lambda path: path.count(".")):
        if path.count(".") > 4 or path.partition(".")[0].isdecimal():
            raise KcorError(f"{place}: unknown key '{path}'. Choose from: {', '.join(_SCENARIO)}.")
        content = with_path(content, path, changes[path], place)
    return content


@dataclass(frozen=True)
class _Calendar:
    enroll: int | None
    weeks: int

    def episodes(self, items: list[Any], fields: Fields, key_path: str) -> tuple[Episode, ...]:
        if len(items) > _MAX_EPISODES:
            raise KcorError(f"{key_path}: {len(items)} are too many. Give at most {_MAX_EPISODES}.")
        episodes = []
        for index, item in enumerate(items):
            values = read_fields(item, fields, f"{key_path}.{index}")
            first, last = converted(values.pop("weeks"), self._span, f"{key_path}.{index}.weeks")
            episodes.append(Episode(first, last, **values))
            if episodes[-1].power != 1 and episodes[-1].factor < 1:
                raise KcorError(
                    f"{key_path}.{index}: a factor below 1 leaves no excess for `power` to act on. "
                    "Raise the factor, or drop the power."
                )
        return tuple(episodes)

    def censoring(self, given: Any, key_path: str) -> Censoring | None:
        if given is None or isinstance(given, Censoring):
            return given
        values = read_fields(given, _CENSORING, key_path)
        first, last = converted(values.pop("weeks"), self._span, f"{key_path}.weeks")
        if (illness := values.pop("illness")) is not None:
            illness = Illness(**read_fields(illness, _ILLNESS, f"{key_path}.illness"))
        return Censoring(first, last, values["share"], illness)

    def _span(self, text: str) -> tuple[int, int]:
        moments = parse_span(text)
        if moments[0].on_calendar and self.enroll is None:
            raise ValueError(f"{text} are calendar weeks; give the scenario `enroll`, like 2021-24")
        first, last = (moment.since(self.enroll) for moment in moments)
        if last < 0 or first >= self.weeks:
            raise ValueError(
                f"{text} lies outside follow-up (weeks 0 to {self.weeks - 1}); "
                "move it, or raise `weeks`"
            )
        return first, last


def _arm(given: Any, fields: Fields, calendar: _Calendar, key_path: str) -> Arm:
    values = read_fields(given, fields, key_path)
    if not isinstance(values["frailty"], Frailty):
        values["frailty"] = parse_frailty(values["frailty"], f"{key_path}.frailty")
    values["waves"] = calendar.episodes(values["waves"], _WAVE, f"{key_path}.waves")
    values["censoring"] = calendar.censoring(values["censoring"], f"{key_path}.censoring")
    return Arm(**values)
