"""Confidence intervals, whichever way they were found, and the columns that they give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ...cohorts.formulas import widened


@dataclass(frozen=True, eq=False)
class Intervals:
    """`binomial` is [LOWER|UPPER, RATIO|KCOR, contrast, week], before widening by the dispersion.

    Only a bootstrap gives the rest, which is NaN otherwise. `band` [contrast, week] is the
    half-width in log kcor that holds the whole curve. For each contrast, `missing` counts the
    replicates without a kcor in the reporting week, and `reset` those in which a θ was reset.
    """

    binomial: Floats
    band: Floats
    missing: Floats
    reset: Floats

    @classmethod
    def without_replicates(cls, binomial: Floats) -> "Intervals":
        unknown = np.broadcast_to(np.nan, binomial.shape[2:])
        return cls(binomial, unknown, unknown[:, 0], unknown[:, 0])

    @classmethod
    def joined(cls, parts: Sequence["Intervals"]) -> "Intervals":
        return cls(
            np.concatenate([each.binomial for each in parts], axis=2),
            np.concatenate([each.band for each in parts]),
            np.concatenate([each.missing for each in parts]),
            np.concatenate([each.reset for each in parts]),
        )

    def of(self, contrasts: slice = slice(None), weeks: slice = slice(None)) -> "Intervals":
        return Intervals(
            self.binomial[:, :, contrasts, weeks],
            self.band[contrasts, weeks],
            self.missing[contrasts],
            self.reset[contrasts],
        )

    def columns(self, ratio: Floats, kcor: Floats, dispersion: Floats) -> dict[str, Floats]:
        """The limits of values [contrast, week].

        There are none if the value is missing or 0: resampling no deaths gives no deaths.
        """
        dispersion = dispersion[:, None]
        binomial = np.where(kcor > 0, self.binomial[:, KCOR], np.nan)
        reach = np.exp(self.band)
        # Where replicates are skewed, a symmetric band could lie inside the pointwise interval.
        band = np.minimum(kcor / reach, binomial[0]), np.maximum(kcor * reach, binomial[1])
        by_prefix = {
            "": binomial,
            "ratio_": np.where(ratio > 0, self.binomial[:, RATIO], np.nan),
            "wide_": widened(binomial, kcor, dispersion),
            "band_": widened(np.array(band), kcor, dispersion),
        }
        return {
            f"{prefix}{side}": values
            for prefix, limits in by_prefix.items()
            for side, values in zip(("lower", "upper"), limits, strict=True)
        }
