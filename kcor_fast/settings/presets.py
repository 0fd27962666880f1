"""Named bundles of settings."""

from typing import Any

_BOOSTER_PAIRS = ["1:0", "2:0", "3:2", "3:0"]

_CZECH: dict[str, Any] = {
    "enroll": ["2021-13", "2021-20", "2021-24", "2021-30", "2022-06", "2022-26", "2022-47"],
    "pairs": ["1:0", "2:0", "2:1"],
    "enrollment_pairs": {
        "2022-06": _BOOSTER_PAIRS,
        "2022-26": _BOOSTER_PAIRS,
        "2022-47": ["1:0", "2:0", "3:0", "3:2", "4:0", "4:2", "4:3"],
    },
    "quiet_windows": ["2021-26:2021-36", "2022-22:2022-25", "2023-19:2023-40", "2024-11:2024-14"],
    "birth_years": "1920:2009",
    "wave": "2021-41:2022-12",
}

PRESETS: dict[str, dict[str, Any]] = {
    # The registry's last months are incomplete, hence the end.
    "czech": {**_CZECH, "method": "v7.5", "wave_factor": 1.27, "end": "2024-16"},
    "czech-reference": {
        **_CZECH,
        "method": "v7.5-reference",
        "wave_factor": 1.4,
        "brands": [f"CO{code:02d}" for code in (1, 2, 8, 9, 15, 16, 19, 20, 21, 23)],
    },
}
