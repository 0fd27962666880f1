"""Frailty distributions ("laws") of the hazard's multiplier z, and the survival that they give."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from ..cohorts.formulas import depleted
from ..cohorts.table import Floats
from ..core.errors import KcorError
from ..settings import values as v
from ..settings.values import REQUIRED, Fields, as_list, converted, read_fields

# Cumulative hazards [..., t] by the power of z that they act on. Power 1 is the usual case.
Loads = Mapping[float, Floats]

_NODES = 160
_NORMAL_RANGE = 8.0
_GAMMA_LAWS = ("gamma", "gamma-first-order", "shared")


@dataclass(frozen=True)
class Frailty:
    """One law with its parameters; docs/sweeps.md describes them. The default is no frailty."""

    law: str = "gamma"
    variance: float = 0.0
    sigma: float = 0.0
    quantiles: tuple[tuple[float, float], ...] = ()
    values: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    ratio: float = 1.0
    share: float = 0.5
    groups: int = 1
    group_variance: float = 0.0

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights)) if self.values else 1.0

    @property
    def theta(self) -> float:
        """The variance of z over its squared mean: what θ estimates, if the law is gamma."""
        if self._has_closed_form:
            return (1 + self.variance) * (1 + self.group_variance) - 1
        z, weights = support(self)
        return float(weights @ z**2 / self.mean**2 - 1)

    @property
    def _has_closed_form(self) -> bool:
        return self.law in _GAMMA_LAWS and not self.quantiles

    def log_survival(self, loads: Loads) -> Floats:
        """log E exp(−Σ z^power · load), apart from any multiplier that a subgroup shares."""
        if self._has_closed_form and loads.keys() == {1.0}:
            load = loads[1.0]
            if self.law == "gamma-first-order":
                weekly = np.diff(load) / (1 + self.variance * load[..., :-1])
                return -np.insert(weekly, 0, 0.0, axis=-1).cumsum(axis=-1)
            return -depleted(load, self.variance)
        total: Any = -np.inf
        for z, weight in zip(*support(self), strict=True):
            hazard = sum(z**power * load for power, load in loads.items())
            total = np.logaddexp(total, np.log(weight) - hazard)
        return total


@cache
def support(frailty: Frailty) -> tuple[Floats, Floats]:
    """Values of z and their probabilities: exact for a discrete law, else a quadrature rule."""
    if frailty.law == "discrete":
        return np.array(frailty.values), np.array(frailty.weights) / sum(frailty.weights)
    from scipy import special

    # Integrating over normal scores keeps both tails smooth, also where the density has a pole.
    points, point_weights = np.polynomial.legendre.leggauss(_NODES)
    edges = special.ndtri(frailty.quantiles or [(0.0, 1.0)]).clip(-_NORMAL_RANGE, _NORMAL_RANGE)
    halves = np.diff(edges) / 2
    scores = (edges[:, :1] + halves * (points + 1)).ravel()
    weights = (halves * point_weights).ravel() * np.exp(-(scores**2) / 2)
    if frailty.variance:
        z = special.gammainccinv(1 / frailty.variance, special.ndtr(-scores))
    else:
        z = np.exp(frailty.sigma * scores)
    if frailty.law in ("two-point", "bimodal"):
        z = np.outer([1, frailty.ratio], z).ravel()
        weights = np.outer([1 - frailty.share, frailty.share], weights).ravel()
    weights /= weights.sum()
    return z / (weights @ z), weights


def _quantile_ranges(value: Any) -> tuple[tuple[float, float], ...]:
    ranges = []
    for item in as_list(value):
        parts = item.split(":") if isinstance(item, str) else as_list(item)
        if len(parts) != 2:
            raise ValueError(f"{item!r} is not a range of quantiles; write it like 0.25:0.75")
        first, last = map(v.number(0, 1), parts)
        if last - first < 1e-6:
            raise ValueError(f"{first:g}:{last:g} is empty; put the lower quantile first")
        ranges.append((first, last))
    ranges.sort()
    if any(later[0] < earlier[1] for earlier, later in pairwise(ranges)):
        raise ValueError("two ranges overlap; join them")
    return tuple(ranges)


def _numbers(low: float, high: float) -> v.Convert:
    def convert(value: Any) -> tuple[float, ...]:
        if not 1 <= len(as_list(value)) <= 1000:
            raise ValueError("give 1 to 1,000 numbers, like [1, 2, 4]")
        return tuple(map(v.number(low, high), as_list(value)))

    return convert


def _variance(value: Any) -> float:
    variance = v.number(0, 100)(value)
    return variance if variance > 1e-12 else 0.0


_VARIANCE = {"variance": (REQUIRED, _variance)}
_SIGMA = {"sigma": (REQUIRED, v.number(0, 2))}
_QUANTILES = {"quantiles": ((), _quantile_ranges)}
_TWO_CLASSES = {"ratio": (REQUIRED, v.number(1, 1e6)), "share": (0.5, v.number(1e-6, 1 - 1e-6))}
_LAWS: dict[str, Fields] = {
    "none": {},
    "gamma": {**_VARIANCE, **_QUANTILES},
    "gamma-first-order": _VARIANCE,
    "lognormal": {**_SIGMA, **_QUANTILES},
    "two-point": _TWO_CLASSES,
    "bimodal": {**_TWO_CLASSES, **_SIGMA},
    "discrete": {"values": (REQUIRED, _numbers(1e-9, 1e6)), "weights": ((), _numbers(1e-9, 1e12))},
    "shared": {
        **_VARIANCE,
        "groups": (REQUIRED, v.whole(1, 1000)),
        "group_variance": (REQUIRED, _variance),
    },
}


def parse_frailty(given: Any, key_path: str) -> Frailty:
    """A law from its mapping. A number alone is the variance of a gamma law."""
    if not isinstance(given, Mapping):
        return Frailty(variance=converted(given, v.optional(_variance), key_path) or 0.0)
    name = converted(given.get("law") or "gamma", v.choice(*_LAWS), f"{key_path}.law")
    values = read_fields({**given, "law": name}, {"law": (name, v.text), **_LAWS[name]}, key_path)
    if name == "discrete":
        values["weights"] = values["weights"] or (1.0,) * len(values["values"])
        if len(values["weights"]) != len(values["values"]):
            raise KcorError(
                f"{key_path}: the numbers of values and weights differ. Give one weight for each "
                "value."
            )
    frailty = Frailty() if name == "none" else Frailty(**values)
    with np.errstate(invalid="ignore"):
        if frailty.quantiles and not np.isfinite(support(frailty)[0]).all():
            raise KcorError(
                f"{key_path}.quantiles: the frailty is 0 in this range. Choose higher quantiles."
            )
    return frailty
