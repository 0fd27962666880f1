"""The enforced checks in plain words, and the causes that their failures come down to."""

from collections import Counter, defaultdict
from typing import NamedTuple

from ..view import Record, View


class Cause(NamedTuple):
    name: str
    meaning: str


MISFIT = Cause("misfit", "the model of ageing and frailty does not follow the quiet weeks")
NO_FIT = Cause("no fit", "the frailty θ could not be fitted, mostly leaving a cohort uncorrected")
DRIFT = Cause("drift", "the cohorts move apart even in the quiet weeks")
_WINDOWS = Cause("windows", "the result hangs on the choice of quiet windows")
_EARLY = Cause("early", "something was still changing in the anchor weeks")
_FEW = Cause("too few", "there are too few deaths for a value, or to fix the frailty θ")
_COUNTS = Cause("counts", "the numbers at risk do not add up")
_WAVES = Cause("waves", "the cohorts' waves do not line up")
_MIX = Cause("age mix", "the cohorts' mix of ages or other strata alone moves “all”")
_PARTS = Cause("its strata", "“all” sums strata that are mostly not identified")
_OTHER = Cause("other", "see the reasons in summary.csv")


class CheckText(NamedTuple):
    """A check's heading, what a failure means, and the kinds of figure that show it, best first.

    `style` formats its value. Without one, the check's note says it all.
    """

    title: str
    cause: Cause
    failure: str
    figures: tuple[str, ...]
    style: str = ".0%"


_FIT, _RESIDUALS, _CURVE = ("hazards",), ("residuals", "hazards"), ("kcor", "hazards")
CHECKS = {
    "fit_status": CheckText("θ fitted", NO_FIT, "θ has no usable fit.", _FIT, ""),
    "risk_sets": CheckText(
        "Counts add up",
        _COUNTS,
        "This many people enter, or leave without a death or a reported exit. Correct the table.",
        _FIT,
        ",.0f",
    ),
    "kcor_defined": CheckText(
        "Has a value",
        _FEW,
        "Nobody died in the anchor weeks, or follow-up ends early. Merge strata.",
        _FIT,
        "",
    ),
    "theta_precision": CheckText(
        "θ precise",
        _FEW,
        "The noise of θ alone gives log KCOR this standard error, so the other checks have no "
        "power. Add later or longer quiet windows.",
        _CURVE,
        ".2g",
    ),
    "cumulative_fit": CheckText(
        "Fit in total", MISFIT, "Mortality up to the end of a window misses the fit.", _FIT
    ),
    "linearity": CheckText(
        "Fit by window", MISFIT, "Corrected mortality in a window is off its baseline.", _FIT
    ),
    "residual_trend": CheckText("No trend", MISFIT, "Deaths trend away from the fit.", _RESIDUALS),
    "residual_outliers": CheckText(
        "No outliers", MISFIT, "Some weeks lie far off the fit.", _RESIDUALS
    ),
    "residual_runs": CheckText(
        "No runs", MISFIT, "Deaths stay on one side of the fit for long.", _RESIDUALS
    ),
    "residual_autocorrelation": CheckText(
        "No swings", MISFIT, "Deaths swing slowly around the fit.", _RESIDUALS
    ),
    "window_edges": CheckText(
        "Windows moved", _WINDOWS, "KCOR changes when the quiet windows' edges move.", _CURVE
    ),
    "split_windows": CheckText(
        "Windows halved", _WINDOWS, "KCOR changes with half of each quiet window.", _CURVE
    ),
    "window_left_out": CheckText(
        "Window left out", _WINDOWS, "KCOR changes without one of the quiet windows.", _CURVE
    ),
    "longer_skip": CheckText(
        "Longer skip",
        _EARLY,
        "KCOR changes when more of the first weeks are left out. Fading selection does that, and "
        "so does an early effect.",
        _CURVE,
    ),
    "drift": CheckText(
        "No drift",
        DRIFT,
        "The ratio of the cohorts' corrected hazards changes in the quiet weeks. Fading selection "
        "does that, and so does an effect that builds up.",
        ("fading", *_RESIDUALS),
    ),
    "shared_shocks": CheckText(
        "Waves line up",
        _WAVES,
        "The cohorts' waves come at different times. They may differ in place or in reporting.",
        _FIT,
    ),
    "age_mix": CheckText(
        "Age mix",
        _MIX,
        "The cohorts differ in their mix of strata, such as ages. That alone moves “all” this far "
        "from 1, even if no stratum moves. Read “pooled”, which compares like with like.",
        ("forest",),
        ".1%",
    ),
    "strata_identified": CheckText(
        "Strata pass",
        _PARTS,
        "Only this share of the strata that “all” sums, by weight, is identified.",
        ("forest",),
    ),
}


def about(check: str) -> CheckText:
    """Also for a check that this release no longer makes."""
    return CHECKS.get(check) or CheckText(check.replace("_", " "), _OTHER, "", (), ".3g")


def failure_text(row: Record) -> str:
    """One failed row of diagnostics.csv."""
    who = f"Cohort {row['cohort']}" if row["pair"] is None else f"Pair {row['pair']}"
    style = about(row["check"]).style
    if not style:
        return f"{who}: {row['note'] or 'fails'}."
    size = f"{row['value']:{style}}, against a limit of {row['threshold']:{style}}"
    where = f" ({row['note']})" if row["note"] else ""
    noise = "" if row["z"] is None else f"; {row['z']:.1f} standard errors from none"
    return f"{who}{where}: {size}{noise}."


def causes_by_contrast(view: View) -> dict[tuple[str, ...], list[Cause]]:
    """For each stratum and pair that fails a check, the causes in the order of the checks."""
    order = {name: place for place, name in enumerate(CHECKS)}
    causes: dict[tuple[str, ...], list[Cause]] = defaultdict(list)
    for row in sorted(view.failures, key=lambda row: order.get(row["check"], len(order))):
        for pair in view.pairs:
            if row["cohort"] in pair or row["pair"] == ":".join(pair):
                causes[row["stratum"], *pair].append(about(row["check"]).cause)
    return {contrast: list(dict.fromkeys(own)) for contrast, own in causes.items()}


def main_causes(views: list[View], most: int = 3) -> list[tuple[Cause, int]]:
    """The commonest causes, each with the number of contrasts that it fails."""
    every = (causes for view in views for causes in causes_by_contrast(view).values())
    return Counter(cause for causes in every for cause in causes).most_common(most)


def cause_lines(causes: list[tuple[Cause, int]]) -> list[str]:
    return [f"{cause.name} ({count:,}): {cause.meaning}" for cause, count in causes]
