"""The spells in which people are observed, from linked tables that pair an entry with an exit."""

from collections.abc import Sequence

import polars as pl

from kcor_kernels.records.people import NEVER

from .membership import NO_SPELL, next_enrollment

_ID, _ENTRY, _EXIT = pl.col("id"), pl.col("entry"), pl.col("exit")
_WEEKS = NEVER + 1


def joined_spells(rows: pl.DataFrame) -> pl.DataFrame:
    """The `id`, `entry` and `exit` of each spell, after those that overlap or touch are joined.

    A row without either date counts only for someone who has no other, and is then the whole time.
    """
    start = pl.when((_ENTRY == NEVER) & (_EXIT < NEVER)).then(-1).otherwise(_ENTRY)
    is_first = _ID.ne_missing(_ID.shift())
    rows = rows.select("id", start.alias("entry"), "exit").sort("id", "entry")
    rows = rows.filter(is_first | (_ENTRY < NEVER))
    # With the person's number in front, one running maximum serves all people.
    reach = (is_first.cum_sum().cast(pl.Int64) * _WEEKS + _EXIT).cum_max() % _WEEKS
    rows = rows.with_columns(exit=reach.cast(pl.Int32))
    starts = is_first | (_EXIT.shift() + 1 < _ENTRY)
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
    people = people.join(spells, on="id", how="left").with_columns(
        entry=pl.when(own_entry.is_null()).then(NO_SPELL).otherwise(latest.fill_null(NEVER)),
        exit=pl.min_horizontal(_EXIT, own_exit),
    )
    since = _ENTRY.replace(NEVER, -1)
    if weeks:
        order = [next_enrollment(since, weeks) > _EXIT, _EXIT.lt(weeks[0]), since]
    else:
        order = [since > _EXIT, since]
    people, is_first = people.sort("id", *order), _ID.ne_missing(_ID.shift())
    return people.with_columns(pl.col("rows") * is_first) if weeks else people.filter(is_first)
