"""Bundles of settings: presets, YAML files in our keys or the reference's, and protocols."""

import hashlib
import logging
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from ..core.errors import KcorError, listed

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


@cache
def _text_loader() -> Any:
    """A loader that keeps every value as text. YAML would read 2021_24 and 20:40 as numbers."""
    import yaml

    class TextLoader(yaml.BaseLoader):
        def construct_scalar(self, node: Any) -> Any:
            value = super().construct_scalar(node)
            return None if node.style is None and value in ("", "~", "null") else value

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            seen = set()
            for key, _ in node.value:
                if (name := str(key.value)) in seen:
                    raise yaml.MarkedYAMLError(None, None, f"'{name}' repeats", key.start_mark)
                seen.add(name)
            return super().construct_mapping(node, deep)

    return TextLoader


def read_yaml(path: Path) -> dict[str, Any]:
    """The file's mapping, with each value as text, None, or lists and mappings of those."""
    import yaml  # most runs have no YAML file, and need not wait for this

    try:
        content = yaml.load(path.read_bytes(), _text_loader())
    except OSError as error:
        raise KcorError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise KcorError(
            f"{path}, line {line}: not valid YAML ({error.problem}). Correct that line."
        ) from error
    except (yaml.YAMLError, RecursionError) as error:
        raise KcorError(f"{path}: not YAML text. Save it as UTF-8.") from error
    if not isinstance(content, dict | None):
        raise KcorError(f"{path}: expected lines of the form `key: value`.")
    return content or {}


# A protocol is a file of all settings, with two more keys. Its format comes last, so that a file
# that was cut short lacks it. A new setting needs a new format, in which it is required.
PROTOCOL_FORMAT = 4
FORMAT_KEY, NOT_GIVEN_KEY = "format_version", "not_given"


def take_protocol(
    content: dict[str, Any], path: Path, required: Collection[str]
) -> tuple[str, list[str]] | None:
    """Remove a protocol's own keys. Return its SHA-256, and the settings that nobody chose."""
    if content.keys().isdisjoint([FORMAT_KEY, NOT_GIVEN_KEY]):
        return None
    version, not_given = str(content.pop(FORMAT_KEY, "")), content.pop(NOT_GIVEN_KEY, None)
    if version.isdecimal() and float(version) > PROTOCOL_FORMAT:
        raise KcorError(f"{path} has format {version}, from a later release. Upgrade kcor-fast.")
    is_sound = {
        **{name: name in content for name in required},
        NOT_GIVEN_KEY: isinstance(not_given, list) and all(str(x) in required for x in not_given),
        FORMAT_KEY: version == str(PROTOCOL_FORMAT),
    }
    if faults := [name for name in is_sound if not is_sound[name]]:
        raise KcorError(
            f"{path} is a damaged protocol: it has no valid {listed(faults, 3)}. "
            "Restore the file that was deposited."
        )
    return hashlib.sha256(path.read_bytes()).hexdigest(), not_given


# The keys of the reference implementation's configuration.
_RENAMED = {"enrollmentDates": "enroll", "observationEndDate": "end"}
_THETA_KEYS = {
    "gompertz_gamma": "gamma",
    "k_anchor_weeks": "anchor_weeks",
    "theta_max": "theta_max",
    "min_quiet_deaths": "min_quiet_deaths",
}
# These keys are not needed: the readers detect the input's form, and commands name the files.
_WITHOUT_EFFECT = (
    "schema",
    "timezone",
    "birthBandYears",
    "input",
    "output",
    "startDate",
    "endDate",
)
_BLOCKS = ("covidCorrection", "quietWindow", "time_varying_theta", "NPH_correction")
_KEYS = (*_RENAMED, *_WITHOUT_EFFECT, *_BLOCKS, "dosePairs", "theta_estimation_windows")

_ALPHA_KEYS = {"forced_alpha": "forced_alpha", "identified_only": "identified_alpha"}
_NEUTRALIZATION = "symmetric_all_cohorts"

_OFF = ("off", "false", "no", "none")


def translate(content: Mapping[str, Any], source: str) -> dict[str, Any]:
    """A configuration with the reference's keys replaced. Any other key passes through."""
    blocks = {name: _block(content, name, source) for name in _BLOCKS}
    settings = {ours: content[key] for key, ours in _RENAMED.items() if key in content}
    settings |= _pairs(content.get("dosePairs"))
    settings |= _exponent(blocks["NPH_correction"], source) or _wave(
        blocks["covidCorrection"], source
    )
    theta = blocks["time_varying_theta"]
    settings |= {ours: theta.pop(key) for key, ours in _THETA_KEYS.items() if key in theta}
    if windows := content.get("theta_estimation_windows"):
        # A window's third entry is a caption.
        spans = windows if isinstance(windows, list) else [windows]
        settings["quiet_windows"] = [x[:2] if isinstance(x, list) else x for x in spans]
    elif blocks["quietWindow"]:
        settings["quiet_windows"] = [_span(blocks["quietWindow"], "quietWindow", source)]

    unused = [key for key in _WITHOUT_EFFECT if key in content]
    unused += [f"{name}.{key}" for name, block in blocks.items() for key in block]
    if unused:
        logging.getLogger(__name__).warning(
            "%s: these keys have no effect: %s.", source, ", ".join(unused)
        )
    own = {key: value for key, value in content.items() if key not in _KEYS}
    if both := sorted(own.keys() & settings.keys()):
        raise KcorError(
            f"{source}: '{both[0]}' is also set by one of the reference's keys. Keep one of them."
        )
    return settings | own


def _block(content: Mapping[str, Any], name: str, source: str) -> dict[str, Any]:
    """A copy of one block. The caller removes each key that it uses, so unused keys remain."""
    block = content.get(name)
    if block is None or str(block).lower() in _OFF:
        return {"enabled": "false"} if name == "covidCorrection" and name in content else {}
    if not isinstance(block, Mapping):
        raise KcorError(f"{source}: {name} must hold lines of the form `key: value`, or be off.")
    return dict(block)


def _exponent(block: dict[str, Any], source: str) -> dict[str, Any]:
    """The wave and its α, or nothing if the block leaves the correction off."""
    place = f"{source}: NPH_correction"
    mode = str(block.pop("mode", "" if block else "off")).lower()
    if mode not in (*_ALPHA_KEYS, *_OFF):
        raise KcorError(f"{place} needs a mode: off, {' or '.join(_ALPHA_KEYS)}.")
    alpha = {key: block.pop(name, None) for key, name in _ALPHA_KEYS.items()}.get(mode)
    if alpha is None:
        if mode == "forced_alpha":
            raise KcorError(f"{place} has no 'forced_alpha', which its mode needs. Add it.")
        if mode not in _OFF:
            logging.getLogger(__name__).warning("%s has no identified_alpha, so it is off.", place)
        block.clear()
        return {}
    if (given := block.pop("neutralization", _NEUTRALIZATION)) != _NEUTRALIZATION:
        raise KcorError(f"{place}: the neutralization '{given}' is unknown. Use {_NEUTRALIZATION}.")
    return {"wave": _span(block, "NPH_correction", source), "wave_alpha": alpha}


def _pairs(pairs: Any) -> dict[str, Any]:
    if not isinstance(pairs, Mapping):
        return {} if pairs is None else {"pairs": pairs}
    by_enrollment = {key: value for key, value in pairs.items() if key != "default"}
    default = {"pairs": pairs["default"]} if "default" in pairs else {}
    return {**default, "enrollment_pairs": by_enrollment}


def _wave(block: dict[str, Any], source: str) -> dict[str, Any]:
    if str(block.pop("enabled", "true")).lower() in _OFF:
        return {"wave": None}
    if not block:
        return {}
    factor = {"wave_factor": block.pop("factor")} if "factor" in block else {}
    return {"wave": _span(block, "covidCorrection", source), **factor}


def _span(block: dict[str, Any], name: str, source: str) -> list[Any]:
    for key in ("startDate", "endDate"):
        if key not in block:
            raise KcorError(f"{source}: {name} has no '{key}'. Add it, as a week like 2021-41.")
    return [block.pop("startDate"), block.pop("endDate")]
