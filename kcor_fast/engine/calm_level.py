"""The weekly mortality of all cohorts together, its calm level, and the weeks that leave it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..cohorts.formulas import poisson_deviance
from ..cohorts.table import Enrollment, Floats
from ..core.weeks import WEEKS_A_YEAR
from ..settings import Settings

Mask = NDArray[np.bool_]

# A stretch is disturbed when it leaves the calm level by more than this share, beyond doubt.
TOLERANCE = 0.04
STANDARD_ERRORS = 3.5
# Next to a wave, its shoulder needs less evidence.
_SHOULDER_ERRORS = 1.0
_SUSPECT_ERRORS = 2.0
_GAP_IN_DATA = 0.25
_LONGEST_STRETCH = 26
_LONGEST_SHOULDER = 6
_FLOOR_QUANTILE, _FLOOR_ERRORS = 0.1, 1.28
_PASSES = 3
# The shortest window that is proposed, and so the fewest weeks that can be searched.
SHORTEST = 6
# Where late reports end the data, deaths are already too few for some weeks before that.
_BASELINE_WEEKS = 52
_TAIL_MARGIN = 13


class Stretch(NamedTuple):
    weeks: range
    excess: float


@dataclass(frozen=True, eq=False)
class Mortality:
    """Weekly `deaths` beside those `expected` in a calm week. Both are 0 where nobody is at risk.

    `dispersion` is a week's variance over its expected deaths.
    """

    deaths: Floats
    expected: Floats
    dispersion: float

    def excess(self, weeks: range) -> tuple[float, float]:
        """The weeks' relative excess, and its standard error."""
        expected = self.expected[weeks].sum()
        return self.deaths[weeks].sum() / expected - 1, np.sqrt(self.dispersion / expected)

    def drift(self, weeks: range) -> float:
        """The change of the excess from the first week to the last, along its trend."""
        expected = self.expected[weeks]
        place = np.linspace(0, 1, len(weeks))
        place -= place @ expected / expected.sum()
        return float(place @ self.deaths[weeks] / (place**2 @ expected))

    def departure(self, among: Mask) -> Stretch | None:
        """The clearest wave or dip in consecutive weeks of `among`, if there is one."""
        return self._clearest(among, self._stretches[-1] > STANDARD_ERRORS)

    def disturbed(
        self, among: Mask, waves: Mask, errors: float = STANDARD_ERRORS, least_dip: float = 0.0
    ) -> tuple[Mask, Mask]:
        """The weeks of `among` in a wave or a dip, and those in a wave.

        Shoulders count as part of a wave, and so do those of the `waves` that are known.
        """
        calm, waves = among.copy(), waves.copy()
        starts, stops, excess, z = self._stretches
        clear = np.where(excess > 0, z > errors, (z > STANDARD_ERRORS) & (-excess > least_dip))
        while found := self._clearest(calm, clear):
            calm[found.weeks], waves[found.weeks] = False, found.excess > 0
        faint = (excess > 0) & (z > _SHOULDER_ERRORS) & (stops - starts <= _LONGEST_SHOULDER)
        before, after = np.maximum(starts - 1, 0), np.minimum(stops, len(waves) - 1)
        while found := self._clearest(calm, faint & (waves[before] | waves[after])):
            calm[found.weeks], waves[found.weeks] = False, True
        return among & ~calm, among & ~calm & waves

    def _clearest(self, among: Mask, chosen: Mask) -> Stretch | None:
        starts, stops, excess, z = self._stretches
        gaps = np.cumsum(np.r_[0, ~among])
        allowed = chosen & (gaps[starts] == gaps[stops])
        at = np.where(allowed, z, -np.inf).argmax()
        return Stretch(range(starts[at], stops[at]), excess[at]) if allowed[at] else None

    @cached_property
    def _stretches(self) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats, Floats]:
        """Starts, stops, excesses, and the standard errors by which those pass the tolerance."""
        weeks = len(self.deaths)
        starts, lengths = np.indices((weeks, _LONGEST_STRETCH)).reshape(2, -1)
        stops = starts + lengths + 1
        starts, stops = starts[stops <= weeks], stops[stops <= weeks]
        sums = np.pad([self.deaths, self.expected], ((0, 0), (1, 0))).cumsum(axis=1)
        deaths, expected = np.maximum(sums[:, stops] - sums[:, starts], 1e-300)
        tolerated = np.clip(deaths, expected * (1 - TOLERANCE), expected * (1 + TOLERANCE))
        # The Poisson deviance stays honest where a stretch has only a few deaths.
        deviance = poisson_deviance(deaths, tolerated)
        z = np.sqrt(np.maximum(deviance, 0) / self.dispersion)
        return starts, stops, deaths / expected - 1, z


class Waves(NamedTuple):
    """The search finds the `disturbed` weeks, and the `weeks` among them in a wave."""

    mortality: Mortality
    disturbed: Mask
    weeks: Mask


@dataclass(frozen=True, eq=False)
class WaveSearch:
    """The blind search in one enrollment, made when it is first needed.

    It looks at all strata together, or with `each_stratum` at each one as a data set of its own.
    """

    enrollment: Enrollment
    settings: Settings
    declared: range
    each_stratum: bool = False

    @cached_property
    def found(self) -> list[Waves | None]:
        count = len(counts.deaths) if (counts := self.enrollment.counts) else 0
        parts = [slice(i, i + 1) for i in range(count)] if self.each_stratum else [slice(None)]
        return [self._search(*summed(self.enrollment, strata)) for strata in parts]

    @np.errstate(all="ignore")
    def _search(self, at_risk: Floats, deaths: Floats) -> Waves | None:
        has_counts = self.enrollment.counts is not None
        declared = np.isin(np.arange(len(deaths)), self.declared)
        barred = barred_weeks(at_risk, deaths, declared, self.settings.skip, has_counts)
        return find_waves(at_risk, deaths, barred, self.settings.gamma, has_counts)


def summed(enrollment: Enrollment, strata: slice = slice(None)) -> tuple[Floats, Floats]:
    """The weekly risk set and deaths of all cohorts. Hazards count as deaths of one person."""
    if counts := enrollment.counts:
        return counts.at_risk[strata].sum(axis=(0, 1)), counts.deaths[strata].sum(axis=(0, 1))
    assert enrollment.hazards is not None
    hazards = enrollment.hazards[strata]
    known = np.isfinite(hazards).sum(axis=(0, 1))
    return 1.0 * (known > 0), np.nansum(hazards, axis=(0, 1)) / np.maximum(known, 1)


def first_incomplete_week(at_risk: Floats, deaths: Floats) -> int | None:
    """The first week of a final period with far fewer deaths than the year before suggests."""
    if len(deaths) < 10:
        return None
    rates = np.divide(deaths, at_risk, out=np.zeros_like(deaths), where=at_risk > 0)
    # The lower quartile keeps the end of a wave from looking like a collapse.
    before = np.pad(rates[:-1], (_BASELINE_WEEKS, 0), constant_values=np.inf)
    ranked = np.sort(sliding_window_view(before, _BASELINE_WEEKS), axis=1)
    t = np.arange(len(rates))
    calm = np.where(t >= 8, ranked[t, np.minimum(t, _BASELINE_WEEKS) // 4], 0)
    exposure, observed = (np.cumsum(values[::-1])[::-1] for values in (at_risk, deaths))
    expected = calm * exposure
    # In a small cohort the calm level is itself uncertain, since it is estimated from few deaths.
    baseline_deaths = np.maximum(calm * at_risk * np.minimum(t, _BASELINE_WEEKS), 1)
    noise = np.sqrt(expected + expected**2 / baseline_deaths / 4)
    is_collapse = (observed < 0.6 * expected) & (expected - observed > 4 * noise)
    if not is_collapse.any():
        return None
    # Choose the start that gives the largest deficit of deaths, with one expected rate for all
    # weeks.
    deficits = 0.8 * calm[np.argmax(is_collapse)] * exposure - observed
    return int(np.argmax(np.where(t >= 8, deficits, -np.inf)))


def barred_weeks(
    at_risk: Floats, deaths: Floats, declared: Mask, skip: int, has_counts: bool
) -> dict[str, Mask]:
    """The weeks that cannot be quiet whatever their deaths, by cause."""
    t = np.arange(len(deaths))
    # The test for a collapse counts deaths, so hazards take the place of a large cohort's.
    people = 1 if has_counts else 1e6
    collapse = first_incomplete_week(people * at_risk, people * deaths)
    return {
        "skipped": t < skip,
        "nobody at risk": at_risk <= 0,
        "declared wave": declared,
        "late reports": t >= (np.inf if collapse is None else collapse - _TAIL_MARGIN),
    }


def find_waves(
    at_risk: Floats, deaths: Floats, barred: dict[str, Mask], yearly_gamma: float, has_counts: bool
) -> Waves | None:
    """Fit the calm level k·exp(γt − θH) to the weeks that are neither barred nor disturbed.

    That is the hazard of a cohort with gamma frailty, whatever waves came before. θ is free in
    sign here, so it also takes up a slope other than γ. None if there is too little to look at.
    """
    usable, waves = ~np.any(list(barred.values()), axis=0), barred["declared wave"]
    if usable.sum() < SHORTEST or not deaths[usable].any():
        return None
    gamma = yearly_gamma / WEEKS_A_YEAR
    rates = np.divide(deaths, at_risk, out=np.zeros_like(deaths), where=at_risk > 0)
    cumulative = np.cumsum(rates) - rates
    depletion = (cumulative - cumulative[usable].mean()) / max(np.ptp(cumulative[usable]), 1e-300)
    exposure = at_risk * np.exp(gamma * np.arange(len(deaths)))
    dispersion = max(
        _dispersion(deaths, at_risk, usable), 1.0 if has_counts else 1e-6 * rates.mean()
    )

    expected = _floor(deaths, exposure, depletion, usable, dispersion)
    for _ in range(_PASSES):
        trial = Mortality(deaths, expected, dispersion)
        # Waves only add deaths, so doubtful excesses stay out of the fit, and mild dips stay in.
        suspect, _ = trial.disturbed(usable, waves, _SUSPECT_ERRORS, least_dip=_GAP_IN_DATA)
        calm = usable & ~suspect
        if deaths[calm].any():
            expected = _poisson_fit(deaths, exposure, depletion, calm)
    mortality = Mortality(deaths, expected, dispersion)
    return Waves(mortality, *mortality.disturbed(usable, waves))


def _dispersion(deaths: Floats, at_risk: Floats, usable: Mask) -> float:
    """From the differences of neighbouring weeks, which a slow wave hardly touches."""
    both = usable[1:] & usable[:-1] & (deaths[1:] + deaths[:-1] > 0)
    if not both.any():
        return 0.0
    total, share = (
        (deaths[1:] + deaths[:-1])[both],
        (at_risk[1:] / (at_risk[1:] + at_risk[:-1]))[both],
    )
    squares = (deaths[1:][both] - total * share) ** 2 / (total * share * (1 - share))
    # The cap takes out the edges of sharp waves; it is over three standard errors of pure noise.
    return float(squares[squares <= 25 * np.median(squares)].mean())


def _floor(
    deaths: Floats, exposure: Floats, depletion: Floats, usable: Mask, dispersion: float
) -> Floats:
    """A first calm level: a low quantile line, which waves cannot drag up as they would a mean."""
    smooth_deaths, smooth_exposure = (
        np.convolve(np.pad(values * usable, 2), np.ones(5), "valid")[usable]
        for values in (deaths, exposure)
    )
    # Add what noise alone would put that quantile under the level.
    noise = _FLOOR_ERRORS * np.sqrt(dispersion * smooth_deaths) + dispersion / 2
    logs = np.log((smooth_deaths + noise) / smooth_exposure)
    reach = np.ptp(logs) + 1e-9
    slopes = np.linspace(-reach, reach, 801)
    residuals = logs - slopes[:, None] * depletion[usable]
    levels = np.quantile(residuals, _FLOOR_QUANTILE, axis=1)
    residuals -= levels[:, None]
    best = (residuals * (_FLOOR_QUANTILE - (residuals < 0))).sum(axis=1).argmin()
    return exposure * np.exp(levels[best] + slopes[best] * depletion)


def _poisson_fit(deaths: Floats, exposure: Floats, depletion: Floats, calm: Mask) -> Floats:
    slope, total = 0.0, deaths[calm].sum()
    place, target = depletion[calm], depletion[calm] @ deaths[calm] / total
    for _ in range(25):
        weights = exposure[calm] * np.exp(slope * place)
        mean = np.average(place, weights=weights)
        variance = np.average((place - mean) ** 2, weights=weights)
        slope += np.clip((target - mean) / (variance + 1e-9), -0.5, 0.5)
    shape = exposure * np.exp(slope * depletion)
    return shape * total / shape[calm].sum()
