"""When people are at risk and when they take each dose, which weekly counts no longer show."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .table import CohortTable, Floats, Stratum

Weeks = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Histories:
    """Each entry of the arrays is a group of `people` with the same history, in calendar weeks.

    A group is at risk from its `first` week to its `last`, in which it `dies` or is censored.
    `doses` has the weeks of dose 1, 2 and so on. A dose that was not taken lies after `last`.
    """

    strata: tuple[Stratum, ...]
    stratum: NDArray[np.integer]
    first: Weeks
    last: Weeks
    dies: NDArray[np.bool_]
    people: Floats
    doses: tuple[Weeks, ...]


@dataclass(frozen=True, eq=False, repr=False)
class TableWithHistories(CohortTable):
    """The histories cover everyone in the records, also those who are in no cohort by its date."""

    histories: Histories = field(kw_only=True)
