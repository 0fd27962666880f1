"""Random samples of the people in a count table. Each keeps their week of death or censoring."""

import numpy as np
from numpy.typing import NDArray

from ..cohorts.table import Counts, Floats
from .left_out import NO_COUNTS

Cells = NDArray[np.int64]

_ROUNDING = 1e-6


def generator(seed: int, enrollment: int | None, *purpose: int) -> np.random.Generator:
    """A random generator that does not depend on other enrollments or on earlier draws."""
    return np.random.default_rng([seed, enrollment or 0, *purpose])


def why_no_sample(counts: Counts | None) -> str | None:
    if counts is None:
        return NO_COUNTS
    if (censored_counts(counts) < -_ROUNDING * (1 + counts.at_risk)).any():
        return "people join the risk sets, so they cannot be followed one by one"
    return None


def rounding_caveat(counts: Counts) -> str | None:
    fractional = np.abs(counts.deaths - np.rint(counts.deaths)).max(initial=0) > _ROUNDING
    return "fractional counts were rounded to whole people" if fractional else None


def censored_counts(counts: Counts) -> Floats:
    """The people censored at the end of each week. All survivors are censored in the last."""
    left = counts.at_risk - counts.deaths
    left[..., :-1] -= counts.at_risk[..., 1:]
    return left


def thin(counts: Counts, fraction: float, rng: np.random.Generator) -> Counts:
    """Keep each person with that probability."""
    return _counts(rng.binomial(_cells(counts), fraction), counts)


def split(counts: Counts, rng: np.random.Generator) -> tuple[Counts, Counts]:
    """Assign each person to one of two halves at random."""
    cells = _cells(counts)
    first_half = rng.binomial(cells, 0.5)
    return _counts(first_half, counts), _counts(cells - first_half, counts)


def _cells(counts: Counts) -> Cells:
    """Whole numbers of people [..., t, deaths|censored]. Rounding keeps the total."""
    cells = np.stack([counts.deaths, np.maximum(censored_counts(counts), 0)], axis=-1)
    gone = np.rint(cells.reshape(*cells.shape[:-2], -1).cumsum(axis=-1)).astype(np.int64)
    return np.diff(gone, prepend=0).reshape(cells.shape)


def _counts(cells: Cells, whole: Counts) -> Counts:
    deaths, exits = np.moveaxis(cells.astype(np.float64, order="C"), -1, 0).copy()
    at_risk = np.cumsum((deaths + exits)[..., ::-1], axis=-1)[..., ::-1].copy()
    exits[..., -1] = 0
    return Counts(at_risk, deaths, exits).with_intervals(whole.interval_lengths)
