"""What a study is: cases, the methods to run on them, and the published values to compare with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...settings.methods import METHODS


@dataclass(frozen=True)
class Case:
    """A scenario and the settings that analyse it. `drawn` gives its curves a panel."""

    name: str
    scenario: Mapping[str, Any]
    settings: Mapping[str, Any] = field(default_factory=dict)
    drawn: bool = True


class Published(NamedTuple):
    """A published value, and the column of our table that measures the same thing."""

    source: str
    case: str
    measure: str
    value: float


@dataclass(frozen=True)
class Study:
    """`shown` names the measures that the figure and the printed summary show.

    `comparators` adds Cox and RMST to the rows of `mle`, and `selection` the estimate if selection
    fades. A study that `recovers_theta` runs each case over a grid of mortality and θ instead of
    over data sets. `remark` is what a reader must know to read the results.
    """

    name: str
    title: str
    cases: Sequence[Case]
    published: Sequence[Published] = ()
    shown: Sequence[str] = ("bias", "spread", "coverage", "not_identified")
    methods: Sequence[str] = tuple(METHODS)
    data_sets: int = 100
    replicates: int = 128
    report_week: int = 80
    comparators: bool = False
    selection: bool = False
    recovers_theta: bool = False
    remark: str = ""


# How tables and figures name the measures. Those in SHARES are shown as percentages.
TITLES = {
    "kcor": "KCOR",
    "true_kcor": "truth",
    "bias": "bias of log KCOR",
    "spread": "SD of log KCOR",
    "rmse": "RMSE of log KCOR",
    "coverage": "coverage",
    "excludes_1": "interval excludes 1",
    "not_identified": "not identified",
    "wide_coverage": "coverage, widened",
    "power": "power",
    "power_identified": "and identified",
    "selection_kcor": "if selection fades",
    "selection_coverage": "its coverage",
    "depends_on_selection": "depends on selection",
    "theta_reset": "a θ was reset",
    "theta_treated": "fitted θ, treated arm",
    "drift": "drift a year",
    "raw_ratio": "observed ratio",
    "ratio_at_true_theta": "ratio at the true θ",
    "cox": "Cox HR",
    "frailty_cox": "frailty Cox HR",
    "cox_first": "Cox HR, early",
    "cox_last": "Cox HR, late",
    "rmst": "RMST difference",
    "rmst_neutralized": "same, neutralized",
    "worst_error": "worst error of θ",
    "median_error": "median error of θ",
}
SHARES = {
    "coverage",
    "excludes_1",
    "not_identified",
    "wide_coverage",
    "power",
    "power_identified",
    "selection_coverage",
    "depends_on_selection",
    "theta_reset",
    "drift",
    "worst_error",
    "median_error",
}
# The measures that estimate the true KCOR, and all that are drawn on a log axis.
OF_KCOR = {"kcor", "selection_kcor"}
RATIOS = OF_KCOR | {
    "raw_ratio", "ratio_at_true_theta", "cox", "frailty_cox", "cox_first", "cox_last",
}  # fmt: skip
# Measures that are the same whichever method runs.
ANY_METHOD = "any"
METHOD_FREE = RATIOS - {"kcor"} | {"rmst", "selection_coverage"}
