"""The named scenarios, written as a user would write their own."""

import math
from collections.abc import Sequence
from typing import Any

from ...settings.presets import PRESETS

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
