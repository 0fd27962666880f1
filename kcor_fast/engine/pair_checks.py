"""The checks of a contrast: its anchor, censoring, drift and stability."""

from dataclasses import replace

import numpy as np

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR
from kcor_kernels.jit import Floats

from ..cohorts.table import Counts, Stratum
from ..core.weeks import WEEKS_A_YEAR
from .calm_level import TOLERANCE, Waves
from .cohort_checks import (
    Check,
    Residuals,
    guide,
    worst_departure,
)
from .cohorts import Cohorts
from .fit import SOLVERS, Estimate, fit_cohorts
from .influence import Influence
from .plan import Plan, likelihood_plan, perturbations

# Checks of the anchor. Every later week is divided by it, so its faults move the whole curve.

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


def censoring(estimate: Estimate) -> Check:
    """If the censored would not have died, the hazard of the rest is too high by 1/f.

    f is the product-limit share not yet censored, and what it does after the anchor moves kcor. So
    each cohort's mean f to the reporting week, over that to the anchor's end, are compared.
    """
    plan, counts, sides = estimate.plan, estimate.cohorts.counts, estimate.cohorts.sides
    weeks = max(plan.report + 1, plan.anchor.stop)
    censored = counts.censored_early[:, :weeks]
    size, z = np.zeros((2, sides.shape[1]))
    if censored[:, :-1].any():
        survivors = (counts.at_risk - counts.deaths)[:, :weeks]
        share = np.divide(censored, survivors, np.zeros_like(censored), where=survivors > 0)
        remaining = np.ones_like(share)
        remaining[:, 1:] = np.cumprod(1 - share[:, :-1].clip(max=1), axis=1)
        greenwood = share / np.maximum(survivors - censored, 1)
        deaths, t = counts.deaths[sides, :weeks].sum(axis=0), np.arange(weeks)
        spans = [(plan.skip <= t) & (t < stop) for stop in (plan.report + 1, plan.anchor.stop)]
        logs, variance = [], np.zeros(len(size))
        for side in sides:
            whole, early = (remaining[side] * _shares(deaths * span) for span in spans)
            logs.append(np.log(whole.sum(axis=1) / early.sum(axis=1)))
            # A week's censoring lowers f in all later weeks.
            by_week = (_shares(early) - _shares(whole)).cumsum(axis=1)[:, :-1]
            variance += (by_week**2 * greenwood[side, :-1]).sum(axis=1)
        gap = np.abs(logs[0] - logs[1])
        size, z = -np.expm1(-gap), gap / np.maximum(np.sqrt(variance), 1e-9)
    wording = "the cohorts are censored unequally, which could move kcor by {value:.0%}"
    return worst_departure("censoring", size[None], z[None], ["after the anchor"], wording)


def _shares(values: Floats) -> Floats:
    return values / values.sum(axis=1, keepdims=True)


# Checks that compare the two cohorts of a contrast.

# A cohort shows waves when its hazard swings by this much, and by twice its noise, between windows.
_WAVE_SIZE = 0.1
_MIN_WAVE_WEEKS = 8
# At this standard error, θ alone gives kcor a confidence interval from about 1/e to e.
_MOST_THETA_NOISE = 0.5
_NO_DEATHS = "deaths are missing in the anchor weeks, or follow-up ends early"
_TOO_COARSE = "the input's intervals are too long to tell the anchor from the reporting week"


def has_value(estimate: Estimate) -> Check:
    missing = ~np.isfinite(estimate.log_reported()[KCOR])
    plan, notes = estimate.plan, np.array([None, _NO_DEATHS])[missing.astype(int)]
    if (too_coarse := estimate.cohorts.too_coarse(plan, np.array([plan.report]))) is not None:
        notes[too_coarse[0]] = _TOO_COARSE
    wording = "kcor has no value: {note}"
    return Check("kcor_defined", 1.0 * missing, 0, missing, True, wording, notes=notes.tolist())


def theta_precision(influence: Influence) -> Check:
    """Where the windows hardly fix θ, every other check passes for lack of power."""
    estimate = influence.estimate
    variance = influence.of_kcor(estimate)[1] ** 2 * influence.variance_of(influence.of_fit[1])
    error = np.sqrt(estimate.pair_variance(np.where(estimate.fully_fitted, variance, np.nan)))
    wording = (
        "the quiet weeks hardly fix θ, which alone gives log kcor a standard error of {value:.2g}"
    )
    return Check(
        "theta_precision", error, _MOST_THETA_NOISE, error > _MOST_THETA_NOISE, True, wording
    )


def pair_guides(estimate: Estimate) -> list[Check]:
    plan, (numerator, denominator) = estimate.plan, estimate.cohorts.sides
    weeks = np.union1d(plan.quiet, plan.key_weeks)
    after_anchor = np.isin(weeks, plan.quiet) & (weeks >= plan.anchor.start)
    logs = estimate.log_curves(weeks)[KCOR, after_anchor]
    years = weeks[after_anchor] / WEEKS_A_YEAR
    years -= years.sum() / max(len(years), 1)
    slope = np.abs(years @ logs) / (years @ years)
    gap = estimate.theta[numerator] - estimate.theta[denominator]
    return [
        guide("kcor_slope", slope, 0.005, "papers: kcor is flat, within 0.5% a year"),
        Check("theta_gap", gap, notes="the numerator's θ less the denominator's"),
    ]


def drift(residuals: Residuals) -> Check:
    """Whether the ratio of weekly neutralized hazards changes in the quiet weeks.

    kcor itself is no test of that: it is cumulative, so it keeps moving after an earlier wave.
    """
    estimate = residuals.estimate
    numerator, denominator = estimate.cohorts.sides
    trends, levels = residuals.trends, residuals.levels
    size = np.vstack([trends.size, levels.size])
    variance = np.vstack([trends.variance, levels.variance])
    gap = size[:, numerator] - size[:, denominator]
    z = gap / np.sqrt(estimate.pair_variance(variance))
    notes = [f"over {note}" for note in trends.notes] + [f"in {note}" for note in levels.notes]
    return worst_departure(
        "drift", gap, z, notes, "the cohorts' hazards drift apart by {value:.0%} {note}"
    )


def shared_shocks(influence: Influence) -> Check:
    """Where both cohorts show waves: 1 less their correlation, with the noise taken out.

    It is only reported, since a real effect during a wave also puts the waves out of line.
    """
    estimate, plan = influence.estimate, influence.estimate.plan
    a, b = sides = estimate.cohorts.sides
    weeks = np.setdiff1d(np.arange(plan.skip, plan.weeks), plan.quiet)
    if len(weeks) < _MIN_WAVE_WEEKS:
        none: Floats = np.empty((0, len(a)))
        notes = ["too few weeks between the windows"]
        return worst_departure("shared_shocks", none, none, notes, enforced=False)
    model = estimate.by_cohort(influence.model[:, weeks])
    excess = estimate.raw[:, weeks] / model
    lengths = estimate.cohorts.counts.interval_lengths
    lengths = np.ones_like(model) if lengths is None else lengths[:, weeks]
    noise = (excess / model / estimate.cohorts.counts.at_risk[:, weeks] / lengths).mean(axis=1)
    noise = noise[sides] * np.fmax(estimate.dispersion, 1)
    excess -= excess.mean(axis=1, keepdims=True)
    total = (excess**2).mean(axis=1)[sides]
    signal = np.where(total - noise > np.maximum(noise, _WAVE_SIZE**2), total - noise, np.nan)
    aligned = np.sqrt(signal.prod(axis=0))
    lacking = np.maximum(aligned - (excess[a] * excess[b]).mean(axis=1), 0)
    z = lacking / np.sqrt(total.prod(axis=0) / (1 / lengths).sum(axis=1)[sides].min(axis=0))
    notes = ["the weeks between the windows"]
    size = lacking / aligned
    return worst_departure("shared_shocks", size[None], z[None], notes, enforced=False)


# Checks that refit with one thing changed, and look at kcor in the reporting week.

_MOVES = "kcor moves by {value:.0%} with {note}"


class Refitter:
    def __init__(self, influence: Influence) -> None:
        self.influence, self.base = influence, influence.estimate
        self.perturbations = perturbations(self.base.plan)
        self.comparable = self.base.fully_fitted[self.base.cohorts.sides].all(axis=0)
        self.derivative, _ = influence.of_kcor(self.base)
        self.parameters: list[tuple[Floats, Floats]] = []  # k and θ of each refit so far

    def checks(self) -> tuple[list[Check], list[Check]]:
        """The checks of cohorts, and those of contrasts."""
        base = self.base
        at_edges = self._test("window_edges", "kcor moves by {value:.0%} with window {note}")
        refitted = np.reshape(self.parameters, (len(self.parameters), 2, len(base.k)))
        moved = np.abs(refitted / [base.k, base.theta] - 1)
        most = np.where(base.fully_fitted, np.fmax.reduce(moved, (0, 1), initial=np.nan), np.nan)
        note = "papers: k and θ within 10% when window edges move by 4 weeks"
        others = map(self._test, ("split_windows", "window_left_out", "longer_skip"))
        return [guide("parameter_stability", most, 0.1, note)], [at_edges, *others]

    def shorter_skip(self) -> Check:
        """The skip exists because the first weeks are distorted, so they cannot fail a contrast."""
        check = self._test("longer_skip", refits="shorter_skip")
        return replace(check, name="shorter_skip", enforced=False)

    def _test(self, name: str, wording: str = _MOVES, refits: str = "") -> Check:
        tried = self.perturbations[refits or name]
        made = {each.label: each.plan for each in tried if each.plan}
        sizes, z = np.empty((2, len(made), self.base.cohorts.sides.shape[1]))
        for row, plan in enumerate(made.values()):
            sizes[row], z[row] = self.change(plan)
        caveats = "; ".join(f"{each.label}: {each.caveat}" for each in tried if each.caveat)
        check = worst_departure(name, sizes, z, list(made) or ["not run"], wording)
        return replace(check, caveats=caveats or None)

    def change(self, plan: Plan) -> tuple[Floats, Floats]:
        """For each contrast, the relative change of kcor, and that in standard errors."""
        base = self.base
        if plan.runs == base.plan.runs and SOLVERS[plan.method.solver].ignores_skip:
            refit = Estimate(base.cohorts, plan, base.summed(plan), base.fit)
        else:
            refit = base.refit(plan)
        self.parameters.append((refit.k, refit.theta_raw))
        change = refit.log_reported(status.THETA_RAW)[KCOR] - base.log_reported()[KCOR]
        change[~self.comparable] = np.nan
        difference, _ = self.influence.of_kcor(refit)
        difference -= self.derivative
        error = np.sqrt(base.pair_variance(self.influence.variance_of(difference)))
        return np.expm1(np.abs(change)), change / np.maximum(error, 1e-9)


# The checks of `all`, which can move although no stratum does.
#
# That happens where the cohorts differ in age, and waves strike the old harder.

_MOST_MOVEMENT = 0.03
_LEAST_IDENTIFIED = 0.5


def mix_checks(cohorts: Cohorts, plan: Plan, identified_weight: Floats) -> list[Check]:
    """For each pair. `identified_weight` is the share of its pooled contrast that is identified."""
    if not (plan.settings.diagnostics and cohorts.pairs):
        return []
    weight = np.nan_to_num(identified_weight)
    too_low = weight < _LEAST_IDENTIFIED
    wording = "it sums strata of which only {value:.0%}, by weight, are identified"
    identified = Check("strata_identified", weight, _LEAST_IDENTIFIED, too_low, True, wording)
    return [age_mix(cohorts, plan), identified]


def age_mix(cohorts: Cohorts, plan: Plan) -> Check:
    kcor = _kcor_of_the_mix(cohorts, plan) if cohorts.pooled > 1 else np.ones(len(cohorts.pairs))
    moved = np.abs(kcor - 1)
    return Check(
        "age_mix",
        moved,
        _MOST_MOVEMENT,
        ~(moved <= _MOST_MOVEMENT),
        enforced=True,
        wording="the cohorts differ in their mix of ages or other strata, and {note}",
        notes=[
            f"that alone gives kcor {each:.2f}: read pooled instead"
            if np.isfinite(each)
            else "what that alone does cannot be worked out"
            for each in kcor
        ],
    )


def _kcor_of_the_mix(cohorts: Cohorts, plan: Plan) -> Floats:
    """Of `all`, if in every stratum both cohorts' deaths fell in the weeks as the pair's do."""
    pairs, counts = len(cohorts.pairs), cohorts.counts
    sides = cohorts.sides.reshape(2, -1, pairs)
    own = counts.deaths[sides[:, : cohorts.pooled]]  # [side, stratum, pair, t]
    shares = np.nan_to_num(own.sum(axis=3) / own.sum(axis=(0, 3)))
    deaths = np.einsum("isp,spt->ipt", shares, own.sum(axis=0)).reshape(2 * pairs, -1)
    summed = counts.map(lambda values: values[sides[:, -1].ravel()])
    spared = summed.deaths - deaths
    mix = replace(
        cohorts,
        strata=(Stratum(),),
        levels=tuple(map(str, range(2 * pairs))),
        pairs=tuple((pair, pairs + pair) for pair in range(pairs)),
        counts=Counts(summed.at_risk + spared.cumsum(axis=1) - spared, deaths, summed.exits),
        later_dosed=None,
        pooled=0,
    )
    # These counts hold no difference in the wave, so a correction would make one.
    uncorrected = likelihood_plan(plan).without_wave_correction()
    return np.exp(fit_cohorts(mix, uncorrected).log_reported()[KCOR])
