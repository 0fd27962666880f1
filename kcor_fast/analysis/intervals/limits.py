"""Intervals, whichever way they were found, and the columns that they give."""

from dataclasses import dataclass

import numpy as np

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats, Ints

from ...cohorts.formulas import widened


@dataclass(frozen=True, eq=False)
class Intervals:
    """`limits` is [LOWER|UPPER, RATIO|KCOR, contrast, week]; the pooled contrasts come last.

    Only a bootstrap gives the rest. `band` [contrast, week] is the half-width in log kcor that
    holds the whole curve. For each contrast, `missing` counts the replicates without a kcor in the
    reporting week, and `reset` those in which a θ was reset.
    """

    limits: Floats
    band: Floats | None = None
    missing: Ints | None = None
    reset: Ints | None = None

    def of(self, contrasts: slice = slice(None), weeks: slice = slice(None)) -> "Intervals":
        band = None if self.band is None else self.band[contrasts, weeks]
        return Intervals(self.limits[:, :, contrasts, weeks], band)

    def columns(self, ratio: Floats, kcor: Floats, dispersion: Floats) -> dict[str, Floats]:
        """The limits of values [contrast, week].

        There are none without a value, nor around 0: no replicate has deaths where none were.
        """
        dispersion = dispersion[:, None]
        plain = np.where(kcor > 0, self.limits[:, KCOR], np.nan)
        of_ratio = np.where(ratio > 0, self.limits[:, RATIO], np.nan)
        reach = np.exp(np.nan if self.band is None else self.band)
        # Where replicates are skewed, a symmetric band could lie inside the pointwise interval.
        band = np.minimum(kcor / reach, plain[0]), np.maximum(kcor * reach, plain[1])
        both = {
            "": plain,
            "ratio_": of_ratio,
            "wide_": widened(plain, kcor, dispersion),
            "band_": widened(np.array(band), kcor, dispersion),
        }
        return {
            f"{name}{side}": values
            for name, limits in both.items()
            for side, values in zip(("lower", "upper"), limits, strict=True)
        }
