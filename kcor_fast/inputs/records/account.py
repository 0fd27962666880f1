"""Why rows, people, deaths and doses of the records are in no cohort."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...cohorts.table import (
    AFTER_END,
    AFTER_ENROLLMENT,
    BEFORE_ENROLLMENT,
    GONE,
    LATE,
    OTHER_OUTCOME,
    UNBORN,
    Account,
    Floats,
    LeftOut,
)
from .facts import Tally
from .grouping import dose_names
from .membership import DIES, Stays, next_enrollment, reason_if, why_absent

_REASON, _PEOPLE, _DEATH, _LEAVES = map(pl.col, ("reason", "people", "death", "leaves"))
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
        deaths = _sums(groups.filter(_DEATH < NEVER), fate, "people")
        doses = _sums(groups, _REASON.fill_null(AFTER_ENROLLMENT), "doses")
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


def _sums(groups: pl.DataFrame, reason: pl.Expr, column: str) -> Counter[str]:
    return Counter(dict(groups.group_by(reason.alias("why")).agg(pl.sum(column)).iter_rows()))
