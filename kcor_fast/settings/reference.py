"""The reference implementation's configuration keys, translated into settings."""

import logging
from collections.abc import Mapping
from typing import Any

from ..core.errors import KcorError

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
        listed = windows if isinstance(windows, list) else [windows]
        settings["quiet_windows"] = [x[:2] if isinstance(x, list) else x for x in listed]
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
