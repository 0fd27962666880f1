"""The spells in which linked people are observed, and the labels that they have at the time."""

from collections import Counter
from collections.abc import Sequence

import polars as pl

from kcor_kernels.records.people import NEVER

from .membership import NO_SPELL, next_enrollment

# A birth or a label is merged by its rank, and this is the rank of an unknown one.
UNKNOWN_RANK = (1 << 31) - 1

_ID, _ENTRY, _EXIT, _WEEK = pl.col("id"), pl.col("entry"), pl.col("exit"), pl.col("week")
_SINCE = pl.when(_ENTRY < NEVER).then(_ENTRY).otherwise(-1)
_IS_FIRST = _ID.ne_missing(_ID.shift())
_WEEKS = NEVER + 1


def _joined(rows: pl.DataFrame) -> pl.DataFrame:
    """The `id`, `entry` and `exit` of each spell, after those that overlap or touch are joined.

    A row without either date counts only for someone who has no other, and is then the whole time.
    """
    start = pl.when((_ENTRY == NEVER) & (_EXIT < NEVER)).then(-1).otherwise(_ENTRY)
    rows = rows.select("id", start.alias("entry"), "exit").sort("id", "entry")
    rows = rows.filter(_IS_FIRST | (_ENTRY < NEVER))
    # With the person's number in front, one running maximum serves all people.
    reach = (_IS_FIRST.cum_sum().cast(pl.Int64) * _WEEKS + _EXIT).cum_max() % _WEEKS
    rows = rows.with_columns(exit=reach.cast(pl.Int32))
    starts = _IS_FIRST | (_EXIT.shift() + 1 < _ENTRY)
    return rows.select(
        _ID.filter(starts),
        _ENTRY.replace(-1, NEVER).filter(starts),
        _EXIT.filter(starts.shift(-1, fill_value=True)),
    )


def by_spell(people: pl.DataFrame, spells: pl.DataFrame, weeks: Sequence[int]) -> pl.DataFrame:
    """A row for each of a person's spells, within any entry and exit that other tables give.

    One of them keeps the person's `rows`: the first that holds one of the enrollment `weeks`.
    Without such weeks, people are enrolled at their entry, and only their first spell is kept.
    """
    own_entry, own_exit = pl.col("entry_right"), pl.col("exit_right")
    latest = pl.max_horizontal(pl.when(each < NEVER).then(each) for each in (_ENTRY, own_entry))
    people = people.join(_joined(spells), on="id", how="left").with_columns(
        entry=pl.when(own_entry.is_null()).then(NO_SPELL).otherwise(latest.fill_null(NEVER)),
        exit=pl.min_horizontal(_EXIT, own_exit),
    )
    if weeks:
        order = [next_enrollment(_SINCE, weeks) > _EXIT, _EXIT.lt(weeks[0]), _SINCE]
    else:
        order = [_SINCE > _EXIT, _SINCE]
    people = people.sort("id", *order)
    return people.with_columns(pl.col("rows") * _IS_FIRST) if weeks else people.filter(_IS_FIRST)


def with_labels_at_enrollment(
    people: pl.DataFrame, spells: pl.DataFrame, weeks: Sequence[int], conflicts: Counter[str]
) -> pl.DataFrame:
    """Gives the rows of `people` the labels, and any age, of the `spells` that enroll them.

    Where a label changes between two enrollments, a row is split. Each part then stands for the
    enrollments that come `after` one week, up to the week `until`.
    """
    labels = [name for name in spells.columns if name not in ("id", "entry", "exit")]
    people, is_held = people.with_row_index("row"), (_SINCE < _WEEK) & (_WEEK <= _EXIT)
    enrollments = pl.DataFrame({"week": weeks}, {"week": pl.Int32})
    ends = people if "exit" in people.columns else people.with_columns(exit=NEVER)
    held = ends.select("row", "entry", "exit").join(enrollments, how="cross").filter(is_held)
    # Those whom no week enrolls have the labels of their entry.
    people = people.join(held.select("row", "week"), on="row", how="left").sort("row", "week")
    people = people.with_columns(week=_WEEK.fill_null(_SINCE), by=(_WEEK - 1).fill_null(_SINCE))
    for label in labels:
        found = _labels_in(people.select("id", "week", "by").unique(), spells, label)
        conflicts[label] += found.filter(pl.col("least") < pl.col("greatest"))["id"].n_unique()
        people = people.join(found, on=["id", "week", "by"], how="left", maintain_order="left")
        people = people.with_columns(pl.coalesce("least", label).alias(label))
        people = people.drop("least", "greatest")
    if "birth" in labels:  # the role `age` holds the age at the first enrollment
        people = people.with_columns(pl.col("birth").first().over("id"))
    continues = pl.col("row").eq_missing(pl.col("row").shift())
    changes = pl.any_horizontal(pl.col(labels) != pl.col(labels).shift())
    people = people.with_columns(after=pl.when(continues).then(_WEEK.shift()).otherwise(0))
    return people.filter(~continues | changes).with_columns(
        pl.col("rows") * ~continues,
        until=pl.when(continues).then("after").shift(-1).fill_null(NEVER),
    )


def _labels_in(moments: pl.DataFrame, spells: pl.DataFrame, label: str) -> pl.DataFrame:
    """The `least` and `greatest` label of the spell that holds a `week` and had started `by` then.

    Of several such spells the latest counts, and without any, the last that had ended.
    """
    # A stratum's value need not be repeated in each spell, but an unknown group is one of its own.
    is_stated = pl.col(label).is_not_null() if label == "group" else pl.col(label) < UNKNOWN_RANK
    started = moments.join(spells.filter(is_stated), on="id").filter(pl.col("by") >= _SINCE)
    reach = _EXIT.fill_null(NEVER).clip(upper_bound=_WEEK).cast(pl.Int64)
    # Of two spells that start in the week of an entry, one that ends in it came first.
    is_brief = (_EXIT.eq_missing(_WEEK) & (pl.col("by") == _WEEK)).cast(pl.Int64)
    ranked = started.with_columns(rank=2 * (reach * _WEEKS + _SINCE) + is_brief)
    best = ranked.filter(pl.col("rank") == pl.max("rank").over(moments.columns))
    return best.group_by(moments.columns).agg(least=pl.min(label), greatest=pl.max(label))
