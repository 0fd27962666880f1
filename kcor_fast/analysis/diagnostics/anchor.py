"""Checks of the anchor. Every later week is divided by it, so its faults move the whole curve."""

from dataclasses import replace

import numpy as np

from ..calm_level import TOLERANCE, Waves
from ..estimate import Estimate
from ..plan import Plan
from .check import Check

FEWEST_ANCHOR_DEATHS = 10


def anchor_deaths(estimate: Estimate) -> Check:
    """With fewer, the log of the anchor is biased, and resampling understates its noise."""
    cohorts, weeks = estimate.cohorts, estimate.plan.to_anchor_end
    deaths = cohorts.counts.deaths[:, weeks].sum(axis=1).round(6)
    if not (cohorts.has_counts and weeks):
        deaths *= np.nan
    wording = f"the anchor rests on fewer than {FEWEST_ANCHOR_DEATHS} deaths ({{value:.3g}})"
    too_few = deaths < FEWEST_ANCHOR_DEATHS
    return Check("anchor_deaths", deaths, FEWEST_ANCHOR_DEATHS, too_few, True, wording)


def anchor_quiet(estimate: Estimate) -> Check:
    """The value counts the weeks, from the skip to the anchor's end, that lie in a wave.

    A protection against that wave lowers the anchor, and then all later weeks read as harm.
    """
    plan, contrasts = estimate.plan, estimate.cohorts.sides.shape[1]
    searches, caveat = _searches(plan)
    counts, notes = zip(*(_weeks_in_a_wave(plan, each) for each in searches), strict=True)
    # One search serves all strata, unless they are separate data sets.
    repeats = contrasts // len(searches)
    value = np.repeat(counts, repeats) * (1.0 if plan.anchor else np.nan)
    return Check(
        "anchor_quiet",
        value,
        0,
        value > 0,
        enforced=True,
        wording="the anchor is not in a quiet period: {note}",
        notes=[note for note in notes for _ in range(repeats)],
        caveats=caveat,
    )


def quiet_skip(plan: Plan) -> int | None:
    """Where `anchor_quiet` fails: a skip that reaches the next quiet window, and passes.

    It ends where the window starts, or a little earlier if another wave follows closely.
    None if no week of follow-up would be left after the anchor.
    """
    if not (plan.settings.diagnostics and _fails(plan)):
        return None
    length = len(plan.to_anchor_end)
    for skip in (t for run in plan.runs for t in range(run.start, run.start - length, -1)):
        tried = replace(plan, skip=skip)
        if skip <= plan.skip or not 0 < tried.anchor.stop < plan.weeks or _fails(tried):
            continue
        # A run with that skip makes a search of its own, which may differ by a week.
        search, settings = plan.wave_search, plan.settings.replace(skip=skip)
        if not _fails(replace(tried, wave_search=search and replace(search, settings=settings))):
            return skip
    return None


def _fails(plan: Plan) -> bool:
    return any(_weeks_in_a_wave(plan, each)[0] for each in _searches(plan)[0])


def _searches(plan: Plan) -> tuple[list[Waves | None], str | None]:
    """What the blind search found, if it is needed. If it cannot be had, a caveat says why."""
    if set(plan.to_anchor_end) <= set(plan.quiet.tolist()):
        return [None], None
    if plan.enrollment is None:
        return [None], "no search for a wave: the input has no calendar"
    if plan.wave_search is None:
        return [None], "no search for a wave: anchor_search is off"
    found = plan.wave_search.found
    return found, None if any(found) else "no search for a wave: too few weeks with deaths"


def _weeks_in_a_wave(plan: Plan, found: Waves | None) -> tuple[int, str | None]:
    """How many weeks are in the declared wave or in one that was found, and that in words."""
    weeks = plan.to_anchor_end
    declared = {t for t in weeks if t in plan.wave}
    disturbed = {t for t in weeks if found and found.weeks[t]}
    said = []
    if declared:
        said.append(f"{plan.name_weeks(range(min(declared), max(declared) + 1))} is in the wave")
    if found and disturbed:
        # Over all the weeks, unless calm or low weeks would hide the wave.
        stretch = weeks
        if found.mortality.excess(weeks)[0] <= TOLERANCE:
            stretch = range(min(disturbed), max(disturbed) + 1)
        excess, _ = found.mortality.excess(stretch)
        said.append(f"deaths in {plan.name_weeks(stretch)} are {excess:.0%} above the calm level")
    return len(declared | disturbed), ", and ".join(said) or None
