"""From the groups of people to the cohorts of every enrollment."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...cohorts.table import ALL, COVID, Enrollment, LeftOut, Stratum, sort_levels
from ...core import limits
from ...core.errors import KcorError
from ..cells.dates import ORIGIN
from ..format_reader import sort_strata
from ..where import UNCHOSEN
from .enrollment import Cohorts, Stays
from .grouping import dose_names
from .membership import DIES, GONE, LATE, REINFECTION, UNBORN, stays_at_levels
from .roles import numbered

_REASON = pl.col("reason")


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
    unchosen: int  # the people whom --where left out before they were grouped

    def enrollments(
        self, people: pl.DataFrame, last_weeks: Mapping[int, int]
    ) -> Iterator[Enrollment]:
        """`last_weeks` has the end of each enrollment's follow-up. An empty one is passed over."""
        weeks = list(last_weeks)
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
        left_out = _LeftOut(people, others, self.unchosen)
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
                f"most, none of them '{ALL}', or leave out --column cause."
            )
        number = cause.replace_strict(causes, range(len(causes)), default=len(causes))
        return people.with_columns(pl.col("ending") + dies * number), causes


def _stratum_keys(people: pl.DataFrame) -> list[str]:
    return ["birth", *numbered({name: name for name in people.columns}, "by")]


def _dose_levels(people: pl.DataFrame) -> tuple[str, ...]:
    taken = [k for k, name in enumerate(dose_names(people), 1) if (people[name] < NEVER).any()]
    return tuple(map(str, range(max(taken, default=0) + 1)))


class _LeftOut:
    """The people who are in no cohort. `stays` has the levels of those with a `reason`."""

    def __init__(self, people: pl.DataFrame, stays: pl.DataFrame, unchosen: int) -> None:
        persons = people.filter(pl.col("rows") > 0)
        self._totals = Counter(dict(persons.group_by("reason").agg(pl.sum("people")).iter_rows()))
        self._totals[UNCHOSEN] += unchosen
        self._eligible = self._totals.pop(None, 0)
        self._late = persons.filter(_REASON.is_null(), pl.col("since") >= 0)
        kinds = stays.select("reason", "level").unique()
        self._kinds = kinds.rows()
        by_kind = stays.join(kinds.with_row_index("stratum"), on=kinds.columns)
        by_kind = by_kind.group_by("stratum", "first", "next_dose", "leaves").agg(pl.sum("people"))
        self._stays = Stays.of(by_kind.with_columns(level=0, ending=0))

    def at(self, week: int, members: int) -> LeftOut:
        rows = self._stays.rows_at(week)
        kinds, people = self._stays.stratum.take(rows), self._stays.people.take(rows)
        counts = np.bincount(kinds, people, len(self._kinds)).tolist()
        found: dict[tuple[str, str | None], float] = dict(zip(self._kinds, counts, strict=True))
        for reason, total in self._totals.items():
            found[reason, None] = total - sum(n for (why, _), n in found.items() if why == reason)
        late = self._late.filter(pl.col("since") >= week, pl.col("leaves") >= week)
        found[UNBORN, None] = int(late.filter(pl.col("born") > week)["people"].sum())
        found[LATE, None] = int(late["people"].sum()) - found[UNBORN, None]
        found[GONE, None] = self._eligible - members - int(late["people"].sum())
        return {key: float(found[key]) for key in sorted(found, key=str) if found[key]}
