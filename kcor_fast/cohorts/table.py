"""Weekly counts with labels: all that passes from inputs and simulation to analysis."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.weeks import format_week
from ..settings import Settings

# The verdict's values, as summary.csv spells them.
IDENTIFIED, NOT_IDENTIFIED, UNCHECKED = "identified", "not identified", "unchecked"

Floats = NDArray[np.float64]
Weeks = NDArray[np.int32]

ALL = "all"
POOLED = "pooled"
COVID, NON_COVID = "covid", "non-covid"

# People by the reason for which they are in no cohort, and by level, which is None if unknown.
LeftOut = Mapping[tuple[str, str | None], float]

# These reasons for leaving out a death or a dose follow from the design of a study, or from the
# shape of its input. Any other may be a fault of the data.
EXPECTED = (
    UNCHOSEN := "not chosen by --where",
    OUTSIDE_BIRTH_YEARS := "outside the birth years",
    OTHER_BRAND := "brand",
    OTHER_OUTCOME := "another outcome",
    OTHER_ENROLLMENT := "another enrollment",
    BEFORE_ENROLLMENT := "before enrollment",
    AFTER_ENROLLMENT := "after enrollment",
    AFTER_END := "after the end of follow-up",
    GONE := "died or left before enrollment",
    UNBORN := "born after enrollment",
    LATE := "entered after enrollment",
    TOO_LATE := "entered after the end",
    REPEATED := "repeated in another row or column",
    REINFECTION := "reinfection",
    TOTAL_ROW := "total row",
)
# An exclusion is large if it holds this share of the living.
_LARGE = 0.05
# It is one-sided if one level loses this many times the share that the other levels lose.
_ONE_SIDED = 3


@dataclass(frozen=True)
class Account:
    """The deaths or the doses of the input, each counted or left out for one reason.

    The doses that count are those that members had before enrollment.
    """

    counted: float
    left_out: Mapping[str, float]

    @property
    def total(self) -> float:
        return self.counted + sum(self.left_out.values())

    @property
    def unexpected(self) -> dict[str, float]:
        return {why: count for why, count in self.left_out.items() if count and why not in EXPECTED}

    def as_recorded(self) -> dict[str, Any]:
        left_out = {
            reason: {"count": _rounded(count), "expected": reason in EXPECTED}
            for reason, count in sorted(self.left_out.items())
            if _rounded(count)
        }
        total, counted = _rounded(self.total), _rounded(self.counted)
        return {"in_input": total, "counted": counted, "left_out": left_out}


def _rounded(count: float) -> float:
    """Deaths that were spread over weeks add up to a whole number only nearly."""
    count = round(float(count), 6)
    return int(count) if count.is_integer() else count


@dataclass(frozen=True)
class Stratum:
    """A birth band (first and last year) and the values of any further columns."""

    births: tuple[int, int] | None = None
    groups: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        band = [f"{self.births[0]}-{self.births[1]}"] if self.births else []
        return "/".join([*band, *self.groups]) or ALL

    def order(self) -> tuple[Any, ...]:
        return self.births or (), [_band_order(group) for group in self.groups]


@dataclass(frozen=True, eq=False)
class Counts:
    """Arrays shaped [stratum, level, t]. Expected or spread-out counts may be fractional.

    `at_risk` is counted at the start of a week. `exits` are those whom the input reports as
    leaving alive at its end. `spread` is set by `with_intervals`, in a form that can be summed and
    cut like the counts. `causes` are the parts of `deaths`, by label, where all deaths are counted
    and the input gives their causes. With own index dates, `outlasting` is the part of `exits` that
    the end of the data censors.
    """

    at_risk: Floats
    deaths: Floats
    exits: Floats
    spread: Floats | None = None
    causes: Mapping[str, Floats] = field(default_factory=dict, kw_only=True)
    outlasting: Floats | None = field(default=None, kw_only=True)

    @property
    def censored_early(self) -> Floats:
        """The exits that are not due to the end of the data."""
        return self.exits if self.outlasting is None else self.exits - self.outlasting

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"at_risk": self.at_risk, "deaths": self.deaths, "exits": self.exits}

    def map(self, change: Callable[[Floats], Floats]) -> "Counts":
        spread = None if self.spread is None else change(self.spread)
        causes = {cause: change(deaths) for cause, deaths in self.causes.items()}
        at_risk, deaths, exits = map(change, self.arrays.values())
        outlasting = None if self.outlasting is None else change(self.outlasting)
        return Counts(at_risk, deaths, exits, spread, causes=causes, outlasting=outlasting)

    def with_causes(self, causes: Mapping[str, Floats]) -> "Counts":
        """The counts with these causes. Unless they overlap, other deaths become one more cause."""
        rest = self.deaths - sum(causes.values())
        rounding = 1e-9 * (1 + self.deaths)
        if causes and (rest > rounding).any() and (rest > -rounding).all():
            opposite: dict[tuple[str, ...], str] = {(COVID,): NON_COVID, (NON_COVID,): COVID}
            name = opposite.get(tuple(causes), "remaining" if "other" in causes else "other")
            causes = {**causes, name: causes.get(name, 0) + np.maximum(rest, 0)}
        return replace(self, causes={cause: causes[cause] for cause in sort_levels(causes)})

    def with_intervals(self, lengths: Floats | float | None) -> "Counts":
        """Mark each week as spread from an interval of the input that is so many weeks long."""
        return replace(self, spread=None if lengths is None else self._weight / lengths)

    @property
    def interval_lengths(self) -> Floats | None:
        """Each week's interval length, or None for weekly data. Sums are weighted by deaths."""
        if self.spread is None:
            return None
        return np.divide(
            self._weight, self.spread, np.ones_like(self.spread), where=self.spread > 0
        )

    @property
    def _weight(self) -> Floats:
        return self.deaths + 1e-9 * self.at_risk


@dataclass(frozen=True, eq=False)
class Enrollment:
    """The cohorts fixed in one week, which is None for an input without a calendar.

    It has `counts`, or for a hazard summary only `hazards` [stratum, level, t], NaN where there
    are none. Records add `later_dosed` [stratum, level], the members who took another dose during
    follow-up, and on request `until_next_dose`, the counts with people censored at that dose.
    `left_out` counts the input's other people, and `accounts` its `deaths` and `doses`.
    """

    week: int | None
    strata: tuple[Stratum, ...]
    levels: tuple[str, ...]
    counts: Counts | None = None
    hazards: Floats | None = None
    later_dosed: Floats | None = None
    until_next_dose: Counts | None = None
    left_out: LeftOut = field(default_factory=dict)
    accounts: Mapping[str, Account] = field(default_factory=dict)

    @property
    def label(self) -> str | None:
        return None if self.week is None else format_week(self.week)

    @property
    def weeks(self) -> int:
        values = self.counts.deaths if self.counts else self.hazards
        return 0 if values is None else values.shape[2]

    def with_cut_deaths(self, reason: str) -> "Enrollment":
        """Accounts for the deaths that were cut from `counts`.

        Counts do not show the doses of people who are cut, so that account is then dropped.
        """
        if self.counts is None or (before := self.accounts.get("deaths")) is None:
            return self
        counted = float(self.counts.deaths.sum())
        cut = before.left_out.get(reason, 0) + before.counted - counted
        deaths = {"deaths": Account(counted, {**before.left_out, reason: cut})}
        return replace(
            self, accounts={**self.accounts, **deaths} if reason == AFTER_END else deaths
        )


def one_sided_exclusions(enrollments: Sequence[Enrollment]) -> list[str]:
    """Warn of people who were left out in large numbers, and mostly from one level.

    Each reason has one warning, with the numbers of the first enrollment that it applies to.
    """
    warnings: dict[str, str] = {}
    for enrollment in enrollments:
        where = f"At enrollment {enrollment.label}, " if len(enrollments) > 1 else ""
        for reason, text in _one_sided(enrollment):
            warnings.setdefault(reason, where + text)
    return list(warnings.values())


def _one_sided(enrollment: Enrollment) -> Iterator[tuple[str, str]]:
    if enrollment.counts is None:
        return
    members = enrollment.counts.at_risk[..., 0].sum(axis=0).tolist()
    living = defaultdict(float, zip(enrollment.levels, members, strict=True))
    by_reason: dict[str, dict[str, float]] = defaultdict(dict)
    for (reason, level), people in enrollment.left_out.items():
        if level is not None and people:
            by_reason[reason][level] = people
            living[level] += people
    everyone = sum(living.values())
    for reason, lost in by_reason.items():
        level, total = max(lost, key=lambda each: lost[each]), sum(lost.values())
        rest, others = total - lost[level], everyone - living[level]
        if total < _LARGE * everyone or lost[level] * others <= _ONE_SIDED * rest * living[level]:
            continue
        most = {0: "all", 1: "all but one"}.get(round(rest), f"{lost[level]:,.0f}")
        who = f"{total / everyone:.0%} of the living, {most} at level {level}"
        yield reason, f"{total:,.0f} people ({who}) left out: {reason}."


@dataclass(frozen=True)
class Provenance:
    """Where the counts came from. `rows_read` is `rows_used` plus all of `left_out`.

    `notes` say how the input was read, and are not warnings. `outcome` is the outcome that the
    input itself names.
    """

    inputs: tuple[str, ...] = ()
    format: str = "simulated"
    rows_read: int = 0
    rows_used: int = 0
    left_out: Mapping[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    outcome: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class CohortTable:
    """Weekly counts of fixed cohorts, made by `read` or `simulate` and taken by `analyze`.

    Its attributes are not public. Its birth bands may be finer than the settings ask for, and
    `analyze` merges them.

    Example:
        >>> isinstance(kcor.simulate("gamma-null"), kcor.CohortTable)
        True
    """

    enrollments: tuple[Enrollment, ...]
    provenance: Provenance = field(default_factory=Provenance)
    first_birth_year: int | None = None
    read_with: Settings | None = None
    group_names: tuple[str, ...] = ()  # the columns that `Stratum.groups` has the values of

    def __repr__(self) -> str:
        labels = ", ".join(each.label or "undated" for each in self.enrollments)
        return f"<CohortTable ({self.provenance.format}): enrollments {labels}>"


def sort_levels(levels: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(levels), key=_label_order))


def _band_order(label: str) -> tuple[object, ...]:
    """Bands of age like 90-99 and 100-109 go by their first number."""
    first, _, last = label.partition("-")
    return *_label_order(first if first.isdecimal() and last.isdecimal() else label), label


def _label_order(label: str) -> tuple[bool, int, str]:
    """Whole numbers by value, then any text."""
    return (
        (False, len(label.lstrip("0")), label.lstrip("0") + label)
        if label.isdecimal()
        else (True, 0, label)
    )


def spread_interval(at_risk: Floats, deaths: Floats, weeks: int) -> tuple[Floats, Floats]:
    """Weekly risk sets and deaths, on a new last axis, for an interval of constant hazard."""
    with np.errstate(divide="ignore", invalid="ignore"):
        surviving = np.where(at_risk > 0, 1 - deaths / at_risk, 1.0)
    alive = at_risk[..., None] * surviving[..., None] ** (np.arange(weeks + 1) / weeks)
    alive[..., -1] = at_risk - deaths
    return alive[..., :-1], -np.diff(alive)


@dataclass(frozen=True, eq=False)
class Histories:
    """When people are at risk and when they take each dose, which weekly counts do not show.

    Each entry of the arrays is a group of `people` with the same history, in calendar weeks.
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
