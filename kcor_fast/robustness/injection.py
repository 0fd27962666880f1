"""A known multiplier of every member's hazard, and the curve that it should give."""

import numpy as np

from ..analysis.engine import neutralized
from ..cohorts.formulas import depleted, weekly_hazard
from ..cohorts.table import Counts, Floats
from .sampling import leavers

_NO_OVERFLOW = 1e260


def inject(counts: Counts, theta: Floats, multiplier: Floats, skip: int) -> Counts:
    """The cohorts [cohort, t] had each member's hazard been `multiplier` [t] times as high.

    Under gamma frailty of variance θ, counted from t = `skip`, extra deaths also deplete the frail
    sooner: H0′ = Σ r·ΔH0, and H′ = log1p(θ·H0′)/θ. Survivors leave at the rate they did.
    """
    survivors = counts.at_risk - counts.deaths
    dies_out = (counts.at_risk > 0) & (survivors <= 0)
    leaving = np.divide(
        leavers(counts), survivors, out=np.zeros_like(survivors), where=survivors > 0
    )

    hazard = np.nan_to_num(weekly_hazard(counts.at_risk, counts.deaths))
    baseline = np.minimum(neutralized(hazard[:, skip:].cumsum(axis=1), theta), _NO_OVERFLOW)
    changed = depleted(multiplied(baseline, multiplier[skip:]), theta[:, None])
    hazard[:, skip:] = np.diff(changed, prepend=0)
    risk = np.where(dies_out, 1, -np.expm1(-hazard))

    staying = np.cumprod((1 - risk) * (1 - leaving), axis=1)[:, :-1]
    at_risk = counts.at_risk[:, :1] * np.pad(staying, ((0, 0), (1, 0)), constant_values=1)
    exits = at_risk * (1 - risk) * leaving
    exits[:, -1] = 0
    return Counts(at_risk, at_risk * risk, exits).with_intervals(counts.interval_lengths)


def multiplied(cumulative: Floats, multiplier: Floats) -> Floats:
    """A cumulative hazard [cohort, t] with each week's increment multiplied."""
    return np.cumsum(np.diff(cumulative, prepend=0) * multiplier, axis=1)
