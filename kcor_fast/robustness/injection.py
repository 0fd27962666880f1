"""The positive control: multiply every member's hazard by a known factor."""

import numpy as np

from ..analysis.engine import neutralized
from ..cohorts.formulas import depleted, weekly_hazard
from ..cohorts.table import Counts, Floats
from .sampling import censored_counts

_MAX_CUMULATIVE_HAZARD = 1e260


def inject(counts: Counts, theta: Floats, multiplier: Floats, skip: int) -> Counts:
    """The counts [cohort, t] if each member's hazard were multiplied by `multiplier` [t].

    Under gamma frailty of variance θ, counted from t = `skip`, extra deaths also deplete the frail
    sooner: H0′ = Σ r·ΔH0, and H′ = log1p(θ·H0′)/θ. The rate of censoring does not change.
    """
    survivors = counts.at_risk - counts.deaths
    dies_out = (counts.at_risk > 0) & (survivors <= 0)
    censoring_rate = np.divide(
        censored_counts(counts), survivors, out=np.zeros_like(survivors), where=survivors > 0
    )

    hazard = np.nan_to_num(weekly_hazard(counts.at_risk, counts.deaths))
    baseline = np.minimum(
        neutralized(hazard[:, skip:].cumsum(axis=1), theta), _MAX_CUMULATIVE_HAZARD
    )
    changed = depleted(multiplied(baseline, multiplier[skip:]), theta[:, None])
    hazard[:, skip:] = np.diff(changed, prepend=0)
    risk = np.where(dies_out, 1, -np.expm1(-hazard))

    staying = np.cumprod((1 - risk) * (1 - censoring_rate), axis=1)[:, :-1]
    at_risk = counts.at_risk[:, :1] * np.pad(staying, ((0, 0), (1, 0)), constant_values=1)
    exits = at_risk * (1 - risk) * censoring_rate
    exits[:, -1] = 0
    return Counts(at_risk, at_risk * risk, exits).with_intervals(counts.interval_lengths)


def multiplied(cumulative: Floats, multiplier: Floats) -> Floats:
    """A cumulative hazard [cohort, t] with each week's increment multiplied."""
    return np.cumsum(np.diff(cumulative, prepend=0) * multiplier, axis=1)
