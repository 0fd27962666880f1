"""From the groups of people to each enrollment's cohorts, and the account of what is left out."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from math import prod

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...cohorts.table import (
    AFTER_END,
    AFTER_ENROLLMENT,
    ALL,
    BEFORE_ENROLLMENT,
    COVID,
    GONE,
    LATE,
    OTHER_OUTCOME,
    REINFECTION,
    UNBORN,
    Account,
    Counts,
    Enrollment,
    Floats,
    Histories,
    LeftOut,
    Stratum,
    sort_levels,
)
from ...core import limits
from ...core.errors import KcorError
from ...core.weeks import week_of
from ..cells.births import BirthYears
from ..cells.dates import ORIGIN
from ..format_reader import sort_strata
from ..formats import numbered
from .facts import Tally
from .grouping import dose_names
from .membership import (
    CENSORED,
    DIES,
    RECORDS_END,
    Integers,
    Stays,
    next_enrollment,
    reason_if,
    stays_at_levels,
    why_absent,
)

_REASON, _PEOPLE, _DEATH, _LEAVES = map(pl.col, ("reason", "people", "death", "leaves"))
_ENTRY = pl.col("entry")
_COUNTED = "counted"


def of_kind(tally: Tally, kind: str) -> Counter[str]:
    return +Counter({reason: count for (each, reason), count in tally.items() if each == kind})


def rows_left_out(people: pl.DataFrame, weeks: Sequence[int]) -> dict[str, int]:
    """A row is used if its person is a member at any enrollment."""
    is_member = next_enrollment(pl.col("since"), weeks) <= _LEAVES
    reason = pl.coalesce("reason", pl.when(~is_member).then(why_absent(weeks[0])))
    rows = people.group_by(reason).agg((_PEOPLE * pl.col("rows")).sum())
    return {reason: count for reason, count in rows.iter_rows() if reason and count}


class PeopleLeftOut:
    """The people who are in no cohort. `stays` has the levels of those with a `reason`."""

    def __init__(self, people: pl.DataFrame, stays: pl.DataFrame, tally: Tally) -> None:
        persons = people.filter(pl.col("rows") > 0)
        self._totals = Counter(dict(persons.group_by("reason").agg(_PEOPLE.sum()).iter_rows()))
        self._totals.update(of_kind(tally, "people"))
        self._eligible = self._totals.pop(None, 0)
        self._late = persons.filter(_REASON.is_null(), pl.col("since") >= 0)
        kinds = stays.select("reason", "level").unique()
        self._kinds = kinds.rows()
        by_kind = stays.join(kinds.with_row_index("stratum"), on=kinds.columns)
        by_kind = by_kind.group_by("stratum", "first", "last").agg(_PEOPLE.sum())
        self._stays = Stays.of(by_kind.with_columns(level=0, next_dose=0, leaves=0, ending=0))

    def at(self, week: int, members: int) -> LeftOut:
        rows = self._stays.rows_at(week)
        kinds, people = self._stays.stratum.take(rows), self._stays.people.take(rows)
        counts = np.bincount(kinds, people, len(self._kinds)).tolist()
        found: dict[tuple[str, str | None], float] = dict(zip(self._kinds, counts, strict=True))
        for reason, total in self._totals.items():
            found[reason, None] = total - sum(n for (why, _), n in found.items() if why == reason)
        late = self._late.filter(pl.col("since") >= week, week <= _LEAVES)
        found[UNBORN, None] = int(late.filter(pl.col("born") > week)["people"].sum())
        found[LATE, None] = int(late["people"].sum()) - found[UNBORN, None]
        found[GONE, None] = self._eligible - members - int(late["people"].sum())
        return {key: float(found[key]) for key in sorted(found, key=str) if found[key]}


class Accounts:
    """What becomes of the deaths and doses in the groups of `with_follow_up`, at each week."""

    def __init__(self, people: pl.DataFrame, tally: Tally) -> None:
        people = people.filter(pl.col("after") == 0)
        doses = pl.sum_horizontal(pl.lit(0), *(pl.col(x) < NEVER for x in dose_names(people)))
        alike = "reason", "since", "born", "leaves", "death", "end", "ending", pl.col("rows") > 0
        groups = people.lazy().group_by(alike).agg(_PEOPLE.sum(), doses=(doses * _PEOPLE).sum())
        self._groups = groups.collect(engine="streaming")
        self._doses_of_members = _doses_of_members(people)
        is_undated = (pl.col("of_covid") == 1) & (_DEATH == NEVER) & (pl.col("rows") > 0)
        undated = people.select(_PEOPLE.filter(is_undated, pl.col("infection") == 0).sum()).item()
        self._tally = tally + Counter({("deaths", "dated only as a COVID death"): undated})

    def at(self, week: int, last_week: int, has_doses: bool) -> dict[str, Account]:
        groups = self._groups.with_columns(reason=pl.coalesce("reason", why_absent(week)))
        # A person with several spells is told of by one. If another enrolls them, that one is over.
        returns = groups.filter(~pl.col("rows"), _REASON.is_null())
        undone = returns.with_columns(-pl.col("people", "doses"), reason=pl.lit(GONE))
        groups = pl.concat([groups.filter("rows"), returns, undone])
        fate = pl.coalesce(
            reason_if((_REASON == GONE) & (week > _DEATH), BEFORE_ENROLLMENT),
            _REASON,
            reason_if(pl.col("end").clip(upper_bound=last_week) < _DEATH, AFTER_END),
            reason_if(_LEAVES < _DEATH, "after exit"),
            reason_if(pl.col("ending") < DIES, OTHER_OUTCOME),
            pl.lit(_COUNTED),
        )
        deaths = _by_reason(groups.filter(_DEATH < NEVER), fate, "people")
        doses = _by_reason(groups, _REASON.fill_null(AFTER_ENROLLMENT), "doses")
        doses[_COUNTED] = int(self._doses_of_members[week])
        doses[AFTER_ENROLLMENT] -= doses[_COUNTED]
        kinds = {"deaths": deaths, "doses": doses} if has_doses else {"deaths": deaths}
        return {kind: self._account(kind, fates) for kind, fates in kinds.items()}

    def _account(self, kind: str, fates: Counter[str]) -> Account:
        counted = fates.pop(_COUNTED, 0)
        return Account(counted, dict(sorted((fates + of_kind(self._tally, kind)).items())))


def _doses_of_members(people: pl.DataFrame) -> Floats:
    """For each week, the doses that the members of an enrollment in it have had before."""
    changes = np.zeros(NEVER + 2)
    for name in dose_names(people):
        first = pl.max_horizontal("since", name) + 1
        held = people.lazy().filter(_REASON.is_null(), first <= _LEAVES)
        starts, ends, counts = held.select(first, _LEAVES + 1, _PEOPLE).collect()
        changes += np.bincount(starts, counts, NEVER + 2) - np.bincount(ends, counts, NEVER + 2)
    return changes.cumsum()


def _by_reason(groups: pl.DataFrame, reason: pl.Expr, column: str) -> Counter[str]:
    return Counter(dict(groups.group_by(reason.alias("why")).agg(pl.sum(column)).iter_rows()))


class Cohorts:
    """The members of an enrollment in `week`, who are followed for so many `weeks`."""

    def __init__(self, members: Stays, levels: int, week: int, weeks: int) -> None:
        is_present = np.bincount(members.stratum) > 0
        self.strata = np.flatnonzero(is_present)
        self._members = members
        self._shape = len(self.strata), levels
        self._cohort = (np.cumsum(is_present) - 1)[members.stratum] * levels + members.level
        self._week, self._weeks = week, weeks

    def counts(self, causes: Sequence[str] = ()) -> Counts:
        return self._risk_sets(self._members.leaves, self._members.ending, causes)

    def outlasting(self) -> Floats:
        """The part of the exits that the end of the records censors."""
        t = self._members.leaves - self._week
        rows = np.flatnonzero((self._members.ending == RECORDS_END) & (t < self._weeks - 1))
        cells = self._cohort[rows] * self._weeks + t[rows]
        return _sums(cells, self._members.people[rows], (*self._shape, self._weeks))

    def until_next_dose(self) -> Counts:
        """With people censored at their next dose. A death in that week still counts."""
        *_, dose, leaves, ending, _ = self._members
        is_censored = (dose < leaves) | ((dose == leaves) & (ending < DIES))
        ending = np.where(is_censored, CENSORED, np.minimum(ending, DIES))
        return self._risk_sets(np.minimum(dose, leaves), ending, ())

    def later_dosed(self) -> Floats:
        last = np.minimum(self._members.leaves, self._week + self._weeks - 1)
        return self._by_cohort(self._members.people * (self._members.next_dose <= last))

    def _by_cohort(self, people: Integers) -> Floats:
        return _sums(self._cohort, people, self._shape)

    def _risk_sets(self, leaves: Integers, ending: Integers, causes: Sequence[str]) -> Counts:
        t = leaves - self._week
        # Where the records stop in the last week, so does the follow-up, and nobody is censored.
        rows = np.flatnonzero(t < self._weeks - (ending == RECORDS_END))
        # Those who are censored, the deaths from each cause, and all other deaths.
        shape = len(causes) + 2, prod(self._shape), self._weeks
        kind = np.maximum(ending[rows] - DIES + 1, 0)
        cells = np.ravel_multi_index((kind, self._cohort[rows], t[rows]), shape)
        exits, *parts = _sums(
            cells, self._members.people[rows], (shape[0], *self._shape, self._weeks)
        )
        deaths = np.sum(parts, axis=0)
        gone_before = np.cumsum(deaths + exits, axis=2) - deaths - exits
        at_risk = self._by_cohort(self._members.people)[..., None] - gone_before
        return Counts(at_risk, deaths, exits.copy()).with_causes(
            dict(zip(causes, parts, strict=False))
        )


def _sums(cells: Integers, people: Integers, shape: Sequence[int]) -> Floats:
    return np.bincount(cells, people, prod(shape)).astype(np.float64, copy=False).reshape(shape)


@dataclass(frozen=True)
class Counting:
    """How the codes in the groups of `with_follow_up` are named, and what is to be counted.

    `stratum` takes a birth's code and those of the further labels. `check_size` takes numbers of
    cohorts and weeks, and a factor for cohorts that will be merged.
    """

    name: str
    labels: Sequence[str]
    stratum: Callable[[int, Sequence[int]], Stratum]
    check_size: Callable[[int, int, int], None]
    has_doses: bool
    has_causes: bool
    until_next_dose: bool
    at_own_entry: bool
    tally: Tally

    def enrollments(
        self, people: pl.DataFrame, last_weeks: Mapping[int, int]
    ) -> Iterator[Enrollment]:
        """`last_weeks` has the end of each enrollment's follow-up. An empty one is passed over."""
        weeks = list(last_weeks)
        accounts = Accounts(people, self.tally)
        people = people.filter(_REASON.ne_missing(REINFECTION))
        people, causes = self._with_causes(people)
        group = ["group"] if "group" in people.columns else []
        stays = stays_at_levels(people, weeks, ["reason", *_stratum_keys(people), *group, "ending"])
        stays = stays.with_columns(level=self._level(bool(group)))
        members, others = stays.filter(_REASON.is_null()), stays.filter(_REASON.is_not_null())
        levels = sort_levels(members["level"].unique()) if group else _dose_levels(people)
        # Naming each stratum is slow, so what the further labels alone make too large is refused.
        labels = members.select(_stratum_keys(members)).with_columns(birth=0)
        self.check_size(labels.n_unique() * len(levels), 1, 1)
        members, strata = self.with_strata(members)
        all_members = Stays.of(members.with_columns(pl.col("level").cast(pl.Enum(levels))))
        left_out = PeopleLeftOut(people, others, self.tally)
        for week, last in last_weeks.items():
            if last < week or not len((own := all_members.at(week)).people):
                continue
            cohorts = Cohorts(own, len(levels), week, last - week + 1)
            arrays = len(weeks) * (1 + len(causes) // 4)
            self.check_size(arrays * len(cohorts.strata) * len(levels), last - week + 1, 1)
            outlasting = cohorts.outlasting() if self.at_own_entry else None
            yield Enrollment(
                None if self.at_own_entry else week + ORIGIN,
                tuple(strata[index] for index in cohorts.strata),
                levels,
                replace(cohorts.counts(causes), outlasting=outlasting),
                later_dosed=cohorts.later_dosed() if self.has_doses else None,
                until_next_dose=(
                    cohorts.until_next_dose() if self.until_next_dose and self.has_doses else None
                ),
                left_out=left_out.at(week, int(own.people.sum())),
                accounts=accounts.at(week, last, self.has_doses),
            )

    def entries(self, people: pl.DataFrame, week: int) -> pl.DataFrame:
        """The members of the enrollment, by `level` and `entry`."""
        group = ["group"] if "group" in people.columns else []
        stays = stays_at_levels(people.filter(_REASON.is_null()), [week], ["entry", *group])
        return stays.with_columns(level=self._level(bool(group)))

    def _label(self, role: str) -> pl.Expr:
        return pl.lit(pl.Series(self.labels, dtype=pl.String)).gather(pl.col(role))

    def _level(self, has_group: bool) -> pl.Expr:
        doses = pl.col("doses").cast(pl.String)
        if not has_group or not self.has_doses:
            return self._label("group") if has_group else doses
        # Without a dose, the label of one would come from the future.
        return pl.when(doses == "0").then(doses).otherwise(doses + "/" + self._label("group"))

    def with_strata(self, members: pl.DataFrame) -> tuple[pl.DataFrame, tuple[Stratum, ...]]:
        """Adds each row's `stratum`, as its place among the strata that are returned."""
        keys = _stratum_keys(members)
        distinct = members.select(keys).unique()
        self.check_size(len(distinct), 1, 5)
        strata, places = sort_strata([self.stratum(x[0], x[1:]) for x in distinct.iter_rows()])
        return members.join(distinct.with_columns(stratum=places), on=keys), strata

    def _with_causes(self, people: pl.DataFrame) -> tuple[pl.DataFrame, Sequence[str]]:
        """Gives each cause an ending of its own."""
        dies = pl.col("ending") == DIES
        if "cause" in people.columns:
            cause = self._label("cause")
        else:
            cause = pl.when(pl.col("of_covid") == 1).then(pl.lit(COVID))
        named = people.filter(dies, _REASON.is_null()).select(cause.drop_nulls().unique())
        causes = sort_levels(named.to_series())
        if not self.has_causes or not causes:
            return people, ()
        if ALL in causes or len(causes) > limits.MAX_CAUSES:
            found = f"the cause '{ALL}'" if ALL in causes else f"{len(causes):,} causes of death"
            raise KcorError(
                f"{self.name} has {found}. Group the causes under {limits.MAX_CAUSES} names at "
                f"most, none of them '{ALL}', like --cause-group circulatory=I00-I99."
            )
        number = cause.replace_strict(causes, range(len(causes)), default=len(causes))
        return people.with_columns(pl.col("ending") + dies * number), causes


def _stratum_keys(people: pl.DataFrame) -> list[str]:
    return ["birth", *numbered({name: name for name in people.columns}, "by")]


def _dose_levels(people: pl.DataFrame) -> tuple[str, ...]:
    taken = [k for k, name in enumerate(dose_names(people), 1) if (people[name] < NEVER).any()]
    return tuple(map(str, range(max(taken, default=0) + 1)))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The groups of `with_follow_up`, with the exact weeks of their doses.

    They are followed up to `last_week`, and for `last_t` weeks after an entry. `births` has the
    years behind their codes, unless these have become ages at entry.
    """

    people: pl.DataFrame
    counting: Counting
    last_week: int
    last_t: int = NEVER
    births: Sequence[BirthYears] = ()

    def histories(self) -> Histories:
        if not self.counting.has_doses:
            raise KcorError(
                f"{self.counting.name} was read without dates of doses, since --column group sets "
                "its cohorts. Name the dates too: --column dose1=NAME, or --column dose=NAME if "
                "each dose has a row."
            )
        end = (_ENTRY + self.last_t).clip(upper_bound=self.last_week)
        people = self.people.with_columns(
            first=pl.max_horizontal(self._born(), pl.when(_ENTRY < NEVER).then(_ENTRY)),
            last=pl.min_horizontal(_LEAVES, end),
            dies=(pl.col("ending") >= DIES) & (end >= _LEAVES),
        ).filter(_REASON.is_null(), pl.col("after") == 0, pl.col("first") <= pl.col("last"))
        people, strata = self.counting.with_strata(people)
        return Histories(
            strata,
            people["stratum"].to_numpy(),
            people["first"].to_numpy(),
            people["last"].to_numpy(),
            people["dies"].to_numpy(),
            people["people"].to_numpy().astype(np.float64),
            tuple(people[name].to_numpy() for name in dose_names(people)),
        )

    def _born(self) -> pl.Expr:
        """The groups know a birth's week only after the first enrollment, and else its year."""
        if not self.births:
            return pl.col("born")
        new_years = [week_of(date(max(year, 1), 1, 1)) - ORIGIN for year, _ in self.births]
        new_year = pl.lit(pl.Series(new_years, dtype=pl.Int32)).gather(pl.col("birth"))
        return pl.max_horizontal("born", new_year)
