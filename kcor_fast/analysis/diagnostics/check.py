"""What a check is, and the thresholds of those that decide the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcor_kernels.jit import Floats

# name: (size, standard errors). A departure fails if it is over both. Set by the simulations
# in docs/calibration.md; sizes are relative changes of a hazard, or of kcor.
THRESHOLDS = {
    "cumulative_fit": (0.10, 3.0),
    "linearity": (0.10, 3.5),
    "residual_trend": (0.10, 3.75),
    "residual_outliers": (0.25, 4.25),
    "residual_runs": (0.10, 3.0),
    "residual_autocorrelation": (0.10, 3.0),
    "window_edges": (0.05, 3.5),
    "split_windows": (0.05, 3.5),
    "window_left_out": (0.05, 3.5),
    "longer_skip": (0.05, 3.5),
    "drift": (0.10, 3.5),
    "shared_shocks": (0.50, 5.0),
    "censoring": (0.05, 3.0),
}


@dataclass(frozen=True, eq=False)
class Check:
    """One check's outcome for every cohort, or for every contrast. A NaN value was not checked.

    Only an `enforced` check decides the verdict. `wording` says what a failure means; it may use
    {value} and {note}. `notes` holds one text for all rows, or one for each; `caveats` says
    what part of the check could not be made.
    """

    name: str
    value: Floats
    threshold: float = np.nan
    failed: Any = None
    enforced: bool = False
    wording: str = ""
    z: Floats | None = None
    z_threshold: float = np.nan
    notes: str | Sequence[str | None] | None = None
    caveats: str | None = None

    def note(self, row: int) -> str | None:
        return self.notes if self.notes is None or isinstance(self.notes, str) else self.notes[row]


def guide(name: str, value: Floats, most: float, note: str) -> Check:
    """One of the papers' fixed thresholds: not enforced, since it ignores sample size."""
    return Check(name, value, most, value > most, notes=note)


def worst_departure(
    name: str, sizes: Floats, z: Floats, notes: Sequence[str], wording: str
) -> Check:
    """The departure, among several [departure, row], that comes nearest to failing.

    A departure fails when it is both large enough to matter and beyond sampling noise.
    """
    size_limit, z_limit = THRESHOLDS[name]
    if not len(sizes):
        value = np.full(sizes.shape[1], np.nan)
        return Check(name, value, size_limit, value > 0, True, wording, value, z_limit, notes[0])
    severity = np.minimum(np.abs(sizes) / size_limit, np.abs(z) / z_limit)
    pick = np.nan_to_num(severity, nan=-1.0).argmax(axis=0)
    at = (pick, np.arange(sizes.shape[1]))
    checked = ~np.isnan(severity[at])
    return Check(
        name,
        value=np.where(checked, np.abs(sizes[at]), np.nan),
        threshold=size_limit,
        failed=severity[at] > 1,
        enforced=True,
        wording=wording,
        z=np.where(checked, np.abs(z[at]), np.nan),
        z_threshold=z_limit,
        notes=np.array([*notes, None], object)[np.where(checked, pick, -1)].tolist(),
    )
