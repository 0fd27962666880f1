"""One enrollment's cohorts as rows, with the pairs to compare and the derived `all` stratum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kcor_kernels.jit import Floats, Ints

from ..cohorts.table import ALL, POOLED, Counts, Enrollment, Stratum
from ..core.errors import KcorError
from ..settings import Settings
from .plan import Plan

_MONTH_OVERHANG = 4


class InputIntervals:
    """Which interval of the input each week [row, week] lies in, numbered from 0 in each row.

    Weeks that were spread from one month or one merged row count as one observation.
    """

    def __init__(self, lengths: Floats, weeks: Any = slice(None)) -> None:
        """`lengths` is [row, t] from t = 0. A week belongs where its middle is."""
        shares = 1 / lengths
        numbers = np.floor(shares.cumsum(axis=1) - shares / 2).astype(np.int64)[:, weeks]
        self.starts = np.diff(numbers, prepend=-1) > 0
        self.numbers: Ints = self.starts.cumsum(axis=1) - 1
        self._places = (np.arange(len(lengths))[:, None], self.numbers)

    @classmethod
    def of_pairs(cls, lengths: Floats, sides: Ints, weeks: Any) -> "InputIntervals":
        """A pair is as coarse as its coarser cohort."""
        return cls(lengths[sides].max(axis=0), weeks)

    def totals(self, values: Floats) -> Floats:
        """[row, week, ...] summed to [row, interval, ...], which is filled up with zeros."""
        firsts = np.flatnonzero(self.starts)
        totals = np.zeros(values.shape)
        flat = values.reshape(-1, *values.shape[2:])
        is_used = np.arange(values.shape[1]) <= self.numbers[:, -1:]
        totals[is_used] = np.add.reduceat(flat, firsts)
        return totals

    def own_totals(self, values: Floats) -> Floats:
        """For each week, the total of its interval."""
        return self.totals(values)[self._places]

    def middles(self, values: Floats) -> Floats:
        """For each interval, as in `totals`, the value of its middle week."""
        weeks = self.totals(np.ones(values.shape)).astype(np.int64)
        middle = np.minimum(weeks.cumsum(axis=1) - (weeks + 1) // 2, values.shape[1] - 1)
        return np.take_along_axis(values, middle, axis=1) * (weeks > 0)


def first_weeks_with_kcor(lengths: Floats, anchor: range, report: int) -> Ints:
    """For each cohort's `lengths` [cohort, t], the first week that can be told from the anchor.

    The interval that holds the anchor's last week may run on beyond it. Its hazard is constant, so
    kcor stays at 1 there, with a narrow interval, whatever happened. A week gets a kcor if that
    overhang is at most half of the weeks since the anchor. An overhang of up to a month is
    allowed, unless it is too long for the reporting week.
    """
    numbers = InputIntervals(lengths).numbers
    overhang = (numbers[:, anchor.stop :] == numbers[:, [anchor[-1]]]).sum(axis=1)
    first = np.where(overhang > 0, anchor[-1] + 2 * overhang, 0)
    return np.where((overhang > _MONTH_OVERHANG) | (first > report), first, 0)


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Arrays are [cohort, t], with cohort = stratum·len(levels) + level.

    Contrasts are numbered likewise: stratum·len(pairs) + pair. The first `pooled` strata go into
    the pooled stratum. Where the input gives `hazards` alone, `counts` only mark the weeks that
    have a hazard, and those that have deaths.
    """

    strata: tuple[Stratum, ...]
    levels: tuple[str, ...]
    pairs: tuple[tuple[int, int], ...]
    counts: Counts
    hazards: Floats | None
    later_dosed: Floats | None
    reference: str
    wave_level: str
    pooled: int

    def __len__(self) -> int:
        return len(self.strata) * len(self.levels)

    @property
    def has_counts(self) -> bool:
        return self.hazards is None

    @cached_property
    def stratum_labels(self) -> list[str]:
        return [stratum.label for stratum in self.strata]

    @property
    def pair_labels(self) -> list[tuple[str, str]]:
        return [(self.levels[a], self.levels[b]) for a, b in self.pairs]

    @cached_property
    def sides(self) -> Ints:
        """[numerator|denominator, contrast]: the two cohorts of each contrast."""
        firsts = np.arange(len(self.strata))[:, None] * len(self.levels)
        levels = np.array(self.pairs, dtype=np.int64).reshape(-1, 2).T
        return (firsts + levels[:, None]).reshape(2, -1)

    @cached_property
    def unexplained(self) -> tuple[Floats, Floats]:
        """What each risk set gains beyond its deaths and exits: net, and in either direction."""
        counts = self.counts
        gained = counts.deaths[:, :-1] + counts.exits[:, :-1] + np.diff(counts.at_risk)
        return gained.sum(axis=1), np.abs(gained, out=gained).sum(axis=1)

    def wave_factors(self, factor: float) -> Floats:
        factors = np.empty((len(self.strata), len(self.levels)))
        factors[:] = [factor if level == self.wave_level else 1.0 for level in self.levels]
        return factors.ravel()

    def early_deaths(self, plan: Plan) -> Floats:
        """[stratum, pair]: the deaths that weigh each pooled stratum."""
        deaths = self.counts.deaths[:, plan.pooling_weeks].sum(axis=1)
        by_pair = deaths[self.sides].sum(axis=0).reshape(len(self.strata), len(self.pairs))
        return by_pair[: self.pooled]

    def pooling_shares(self, plan: Plan) -> Floats:
        deaths = self.early_deaths(plan)
        return deaths / np.maximum(deaths.sum(axis=0), 1e-300)

    def too_coarse(self, plan: Plan, weeks: Ints) -> np.ndarray | None:
        """[week, contrast]: where the input's intervals cannot tell a week from the anchor."""
        if (lengths := self.counts.interval_lengths) is None or not plan.anchor:
            return None
        first = first_weeks_with_kcor(lengths, plan.anchor, plan.report)
        return weeks[:, None] < first[self.sides].max(axis=0)

    def pieces(self, strata: int) -> Iterator["Cohorts"]:
        """Runs of at most that many strata."""
        for start in range(0, len(self.strata), strata):
            rows = slice(start * len(self.levels), (start + strata) * len(self.levels))
            pooled = min(max(self.pooled - start, 0), strata)
            yield replace(
                self._rows(rows), strata=self.strata[start : start + strata], pooled=pooled
            )

    def compared(self) -> "Cohorts":
        """Only the levels that a pair names."""
        kept = sorted({level for pair in self.pairs for level in pair})
        if len(kept) == len(self.levels):
            return self
        rows = np.arange(len(self)).reshape(len(self.strata), -1)[:, kept].ravel()
        return replace(
            self._rows(rows),
            levels=tuple(self.levels[level] for level in kept),
            pairs=tuple((kept.index(a), kept.index(b)) for a, b in self.pairs),
        )

    def _rows(self, rows: slice | Ints) -> "Cohorts":
        return replace(
            self,
            counts=self.counts.map(lambda values: values[rows]),
            hazards=None if self.hazards is None else self.hazards[rows],
            later_dosed=None if self.later_dosed is None else self.later_dosed[rows],
        )


def gather(enrollment: Enrollment, settings: Settings, *, derive: bool = True) -> Cohorts:
    """The levels that have members or that a pair names. `derive` adds `all` and pools."""
    counts, hazards = enrollment.counts, enrollment.hazards
    if counts is None:
        assert hazards is not None
        has_hazard = np.logical_and.accumulate(np.isfinite(hazards), axis=-1)
        hazards = np.where(has_hazard, hazards, np.nan)
        counts = Counts(1.0 * has_hazard, np.nan_to_num(hazards), np.zeros_like(hazards))
    filled = [enrollment.levels[i] for i in np.flatnonzero(counts.at_risk[..., 0].sum(axis=0))]
    pairs = _pairs(enrollment, settings, filled)
    named = {*filled, *(level for pair in pairs for level in pair)}
    levels = tuple(level for level in enrollment.levels if level in named)
    kept = [enrollment.levels.index(level) for level in levels]
    derive = derive and hazards is None and _has_strata(enrollment)

    def rows(values: Floats) -> Floats:
        chosen = values[:, kept]
        if derive:
            chosen = np.concatenate([chosen, chosen.sum(axis=0, keepdims=True)])
        return np.ascontiguousarray(chosen.reshape(-1, *values.shape[2:]))

    return Cohorts(
        strata=(*enrollment.strata, Stratum()) if derive else enrollment.strata,
        levels=levels,
        pairs=tuple((levels.index(a), levels.index(b)) for a, b in pairs),
        counts=counts.map(rows),
        hazards=None if hazards is None else rows(hazards),
        later_dosed=None if enrollment.later_dosed is None else rows(enrollment.later_dosed),
        reference=_reference(settings, filled, pairs),
        wave_level=settings.wave_cohort,
        pooled=len(enrollment.strata) if derive else 0,
    )


def _has_strata(enrollment: Enrollment) -> bool:
    labels = [stratum.label for stratum in enrollment.strata]
    if labels == [ALL]:
        return False
    for reserved in (ALL, POOLED):
        if reserved in labels:
            raise KcorError(
                f"A stratum of the input is called '{reserved}', which names a derived stratum. "
                "Remove those rows if they are totals, or else rename the value."
            )
    return True


def _pairs(enrollment: Enrollment, settings: Settings, filled: list[str]) -> list[tuple[str, str]]:
    given = dict(settings.enrollment_pairs).get(enrollment.label or "", settings.pairs)
    found = f"the input's levels are {', '.join(enrollment.levels)}"
    for pair in given:
        for level in pair:
            if level not in enrollment.levels:
                raise KcorError(
                    f"The pair {':'.join(pair)} names level {level}, but {found}. "
                    "Choose among those with --pair."
                )
    if settings.reference and settings.reference not in enrollment.levels:
        raise KcorError(f"--reference names level {settings.reference}, but {found}. Choose one.")
    if settings.wave and not settings.wave_alpha and settings.wave_cohort not in enrollment.levels:
        raise KcorError(
            f"The wave correction is for level {settings.wave_cohort}, but {found}. "
            "Name one with --reference LEVEL (or --set wave_cohort=LEVEL), or give --wave none."
        )
    reference = _reference(settings, filled, [])
    others = [level for level in filled if level != reference] if reference in filled else []
    return list(given) or [(level, reference) for level in others]


def _reference(settings: Settings, filled: list[str], pairs: list[tuple[str, str]]) -> str:
    """Unless it is given: the lowest dose, or among labels the first pair's denominator."""
    first = filled[0] if filled else ""
    return settings.reference or (pairs[0][1] if pairs and not first.isdecimal() else first)
