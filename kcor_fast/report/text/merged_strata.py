"""Which sparse strata were merged for a pooled result, and which groups failed a check."""

from collections import defaultdict

from ...core.errors import listed
from ..view import Pair, Record, View, pair_of
from .checks import problems_by_contrast

ABOUT = (
    "Strata with few deaths would bias the pooled result, so they are merged into groups of "
    "similar mortality. The groups are fitted, checked and pooled in their place. Each stratum "
    "keeps its own result, and pool_group in summary.csv names its group."
)
_LONGEST_LIST, _NAMED_STRATA = 60, 12


def groups_of(view: View, pair: Pair) -> dict[str, list[str]]:
    """The strata of each group, in the order of the groups' numbers."""
    rows = view.summary.filter(numerator=pair[0], denominator=pair[1]).drop_nulls("pool_group")
    groups = defaultdict(list)
    for name, stratum in rows.select("pool_group", "stratum").rows():
        groups[name].append(stratum)
    return {name: groups[name] for name in sorted(groups, key=lambda name: (len(name), name))}


def merged_sentence(view: View, row: Record) -> str:
    """For a row of the summary. Empty unless it is pooled over groups."""
    if not row["merged_strata"]:
        return ""
    pair, problems = pair_of(row), problems_by_contrast(view)
    groups = groups_of(view, pair)
    which = "; ".join(" + ".join(strata) for strata in groups.values() if len(strata) > 1)
    if len(which) > _LONGEST_LIST:
        count = f"{len(groups):,} groups" if len(groups) > 1 else "one group"
        which = f"{sum(map(len, groups.values())):,} into {count} (see pool_group in summary.csv)"
    failed = [problems[name, *pair][0].name for name in groups if (name, *pair) in problems]
    text = f"Sparse strata were merged: {which}."
    if not failed:
        return text
    names = ", ".join(dict.fromkeys(failed))
    return f"{text} Groups that fail a check: {len(failed)} of {len(groups)} ({names})."


def group_lines(view: View) -> dict[str, str]:
    """Each group of the view's pairs, with its first strata."""
    groups = (each for pair in view.pairs for each in groups_of(view, pair).items())
    return {name: f"{name}: {listed(strata, _NAMED_STRATA)}" for name, strata in groups}
