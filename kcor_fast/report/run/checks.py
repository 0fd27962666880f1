"""The checks in plain words, the problems that their failures point to, and their grid."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import polars as pl

from ...cohorts.table import ALL, POOLED
from ...core.errors import listed
from ..document import Block, Bullets, Cell, Figure, Grid, Paragraph, Row, Table, sentence
from ..draw.panel import Chart
from ..view import Pair, Record, View, pair_of, unabridged

# Gives the charts of a kind.
Charts = Callable[[str], list[Chart]]

_GROUPS = (
    "Strata with few deaths would bias the pooled result, so they are merged into groups of "
    "similar mortality. The groups are fitted, checked and pooled in their place. Each stratum "
    "keeps its own result, and pool_group in summary.csv names its group."
)
_LONGEST_LIST, _NAMED = 20, 12


class Problem(NamedTuple):
    """A table shows `name` without the `meaning`, so it must stand alone, within 19 letters."""

    name: str
    meaning: str


POOR_FIT = Problem("poor model fit", "the model of ageing and frailty does not fit the quiet weeks")
NOT_FITTED = Problem("frailty not fitted", "the frailty variance θ has no usable estimate")
DRIFT = Problem("cohorts drift apart", "their hazard ratio changes even in the quiet weeks")
_WINDOWS = Problem("depends on windows", "other quiet windows give another result")
_ANCHOR = Problem("unstable anchor", "the ratio was still changing in the anchor weeks")
_WAVE_AT_ANCHOR = Problem("anchor in a wave", "the weeks that set KCOR to 1 are not quiet")
_CENSORING = Problem("unequal censoring", "one cohort loses more people to censoring")
_FEW = Problem("too few deaths", "the anchor or the frailty variance θ cannot be estimated")
_RISK_SETS = Problem("faulty risk sets", "the numbers at risk do not match deaths and censoring")
_WAVES = Problem("waves do not align", "the cohorts' waves come at different times")
_MIX = Problem("different age mix", "the mix of ages or other strata alone moves “all”")
_STRATA = Problem("most strata fail", "“all” sums strata that are mostly not identified")
_OTHER = Problem("other check failed", "see the reasons in summary.csv")


class CheckText(NamedTuple):
    """A check's heading, what a failure means, and the kinds of figure that show it, best first.

    `style` formats its value. If it is empty, only the check's note is shown.
    """

    title: str
    problem: Problem
    failure: str
    figures: tuple[str, ...]
    style: str = ".0%"


_FIT, _RESIDUALS, _CURVE = ("hazards",), ("residuals", "hazards"), ("kcor", "hazards")
CHECKS = {
    "fit_status": CheckText(
        "θ fitted", NOT_FITTED, "The frailty variance θ has no usable estimate.", _FIT, ""
    ),
    "risk_sets": CheckText(
        "Risk sets add up",
        _RISK_SETS,
        "People enter the risk set, or leave it without a death or reported censoring. Correct "
        "the table.",
        _FIT,
        ",.0f",
    ),
    "kcor_defined": CheckText(
        "KCOR has a value",
        _FEW,
        "Nobody died in the anchor weeks, follow-up ends early, or the input's rows span too many "
        "weeks. Use wider strata.",
        _FIT,
        "",
    ),
    "anchor_deaths": CheckText(
        "Deaths in the anchor",
        _FEW,
        "Too few people died up to the end of the anchor weeks, and the whole curve is divided by "
        "that value. Use wider strata, or read “pooled”.",
        _FIT,
        ".3g",
    ),
    "anchor_quiet": CheckText(
        "Quiet anchor",
        _WAVE_AT_ANCHOR,
        "The anchor lies in a wave. If one cohort is protected against it, all later weeks look "
        "like harm to that cohort. A longer --skip avoids that, but drops any real early effect.",
        _FIT,
        "",
    ),
    "censoring": CheckText(
        "Equal censoring",
        _CENSORING,
        "The cohorts are censored at different rates. If it is the healthy who leave, that alone "
        "moves KCOR by about this much. Follow everyone to the end, whatever they take later.",
        _CURVE,
    ),
    "theta_precision": CheckText(
        "θ precise",
        _FEW,
        "The uncertainty of θ alone gives log KCOR this standard error, so the other checks have "
        "no power. Add later or longer quiet windows.",
        _CURVE,
        ".2g",
    ),
    "cumulative_fit": CheckText(
        "Cumulative fit",
        POOR_FIT,
        "The cumulative hazard at the end of a window is far from the fit.",
        _FIT,
    ),
    "linearity": CheckText(
        "Fit by window",
        POOR_FIT,
        "The corrected hazard in a window is far from its baseline.",
        _FIT,
    ),
    "residual_trend": CheckText("No trend", POOR_FIT, "The residuals show a trend.", _RESIDUALS),
    "residual_outliers": CheckText(
        "No outliers", POOR_FIT, "Some weeks lie far from the fit.", _RESIDUALS
    ),
    "residual_runs": CheckText(
        "No long runs", POOR_FIT, "The residuals keep one sign for many weeks.", _RESIDUALS
    ),
    "residual_autocorrelation": CheckText(
        "No autocorrelation",
        POOR_FIT,
        "The residuals of successive weeks are correlated.",
        _RESIDUALS,
    ),
    "window_edges": CheckText(
        "Windows moved", _WINDOWS, "KCOR changes when the quiet windows' edges move.", _CURVE
    ),
    "split_windows": CheckText(
        "Windows halved",
        _WINDOWS,
        "KCOR changes when only half of each quiet window is used.",
        _CURVE,
    ),
    "window_left_out": CheckText(
        "Window left out", _WINDOWS, "KCOR changes without one of the quiet windows.", _CURVE
    ),
    "longer_skip": CheckText(
        "Longer skip",
        _ANCHOR,
        "KCOR changes when more of the first weeks are left out. Fading selection does that, and "
        "so does an early effect.",
        _CURVE,
    ),
    "drift": CheckText(
        "No drift",
        DRIFT,
        "The ratio of the cohorts' corrected hazards changes in the quiet weeks. Fading selection "
        "does that, and so does an effect that builds up.",
        ("fading", *_RESIDUALS),
    ),
    # Only older results enforce this one.
    "shared_shocks": CheckText("Waves align", _WAVES, "The cohorts' waves differ in time.", _FIT),
    "age_mix": CheckText(
        "Age mix",
        _MIX,
        "The cohorts differ in their mix of strata, such as ages. That alone moves “all” this far "
        "from 1, even if no stratum moves. Read “pooled”, which compares within strata.",
        ("forest",),
        ".1%",
    ),
    "strata_identified": CheckText(
        "Strata identified",
        _STRATA,
        "Only this share of the strata that “all” sums, by weight, is identified.",
        ("forest",),
    ),
}


def about(check: str) -> CheckText:
    """A check that this release does not know gets a general text."""
    return CHECKS.get(check) or CheckText(check.replace("_", " "), _OTHER, "", (), ".3g")


def failure_text(view: View, row: Record) -> str:
    """One failed row of diagnostics.csv."""
    pairs = {":".join(pair): view.pair_name(pair) for pair in view.pairs}
    who = pairs[row["pair"]] if row["cohort"] is None else view.cohort_name(row["cohort"])
    style = about(row["check"]).style
    if not style:
        return f"{who}: {row['note'] or 'fails'}."
    size = f"{row['value']:{style}}, against a limit of {row['threshold']:{style}}"
    where = f" ({row['note']})" if row["note"] else ""
    noise = "" if row["z"] is None else f"; {row['z']:.1f} standard errors"
    return f"{who}{where}: {size}{noise}."


def problems_by_contrast(view: View) -> dict[tuple[str, ...], list[Problem]]:
    """For each stratum and pair that fails a check, the problems in the order of the checks."""
    order = {name: place for place, name in enumerate(CHECKS)}
    problems: dict[tuple[str, ...], list[Problem]] = defaultdict(list)
    for row in sorted(view.failures, key=lambda row: order.get(row["check"], len(order))):
        for pair in view.pairs:
            if row["pair"] == ":".join(pair) or (row["pair"] is None and row["cohort"] in pair):
                problems[row["stratum"], *pair].append(about(row["check"]).problem)
    return {contrast: list(dict.fromkeys(own)) for contrast, own in problems.items()}


def main_problems(views: Sequence[View], most: int = 3) -> list[tuple[Problem, int]]:
    """The most common problems, each with the number of the strata's contrasts that have it."""
    counts: Counter[Problem] = Counter()
    for view in views:
        own = set(_own_rows(view)["stratum"])
        for (stratum, *_), problems in problems_by_contrast(view).items():
            counts.update(problems if stratum in own else ())
    return counts.most_common(most)


def _own_rows(view: View) -> pl.DataFrame:
    """The summary without `pooled`, and without `all` unless that is the only stratum."""
    return view.summary.filter(~pl.col("stratum").is_in([POOLED, ALL] if view.strata_count else []))


def tally(view: View) -> str:
    counts = sorted(Counter(_own_rows(view)["verdict"]).items())
    return f"Contrasts in the strata: {', '.join(f'{n:,} {verdict}' for verdict, n in counts)}."


def failed_strata(view: View, row: Record) -> str:
    """Why a contrast is not identified. For `pooled`, the problem of most weight, and where."""
    problem, pair = about(row["failed_check"] or "").problem, pair_of(row)
    problems, rows = problems_by_contrast(view), _of_pair(view, pair).to_dicts()
    failed = [
        each
        for each in rows
        if problem in problems.get((each["pool_group"] or each["stratum"], *pair), ())
    ]
    weight = sum(each["pool_weight"] or 0 for each in failed)
    if row["stratum"] != POOLED or len(rows) == 1 or not weight:
        return problem.name
    if len(where := ", ".join(each["stratum"] for each in failed)) > _LONGEST_LIST:
        where = f"{len(failed):,} of {len(rows):,} strata"
    return f"{problem.name} in {where} ({weight:.0%} of the weight)"


def _of_pair(view: View, pair: Pair) -> pl.DataFrame:
    return _own_rows(view).filter(numerator=pair[0], denominator=pair[1])


def reversals(view: View, strata: Sequence[str]) -> Iterator[str]:
    """Where a higher dose turns back from a lower one. That is reported, and decides nothing."""
    rows = view.diagnostics.filter(pl.col("stratum").is_in(strata), check="dose_reversal")
    for (note,), own in rows.filter(passed=False).group_by("note", maintain_order=True):
        named = re.sub(r"(?:level )?(\d+)", lambda level: view.cohort_name(level[1]), str(note))
        yield sentence(f"Dose reversal in {listed(own['stratum'].to_list(), _NAMED)}: {named}")


def unpooled(view: View, row: Record) -> Iterator[str]:
    """The strata that a pooled value merges or lacks, as sentences."""
    pair = pair_of(row)
    if row["merged_strata"]:
        groups, problems = _groups(view, pair), problems_by_contrast(view)
        which = "; ".join(" + ".join(strata) for strata in groups.values() if len(strata) > 1)
        if len(which) > 3 * _LONGEST_LIST:
            which = f"{sum(map(len, groups.values())):,} of them (see pool_group in summary.csv)"
        yield f"Sparse strata were merged: {which}."
        if failed := [
            problems[name, *pair][0].name for name in groups if (name, *pair) in problems
        ]:
            names = ", ".join(dict.fromkeys(failed))
            yield f"Groups that fail a check: {len(failed)} of {len(groups)} ({names})."
    if (which := row["dropped_strata"]) and row["kcor"] is not None:
        if len(which) > _LONGEST_LIST:
            own = _of_pair(view, pair)
            lacking = (own["kcor"].fill_null(0) <= 0) & own["pool_group"].is_null()
            which = f"{lacking.sum():,} of the {len(lacking):,} strata"
        yield f"Left out of the pooled result, as they have no KCOR: {which}."


def _groups(view: View, pair: Pair) -> dict[str, list[str]]:
    """The sparse strata of each merged group, in the order of the groups' numbers."""
    rows, groups = _of_pair(view, pair).drop_nulls("pool_group"), defaultdict(list)
    for name, stratum in rows.select("pool_group", "stratum").rows():
        groups[name].append(stratum)
    return {name: groups[name] for name in sorted(groups, key=lambda name: (len(name), name))}


def group_lines(view: View) -> dict[str, str]:
    """Each group of the view's pairs, with its first strata."""
    groups = (each for pair in view.pairs for each in _groups(view, pair).items())
    return {name: f"{name}: {listed(strata, _NAMED)}" for name, strata in groups}


def check_counts(views: Sequence[View]) -> dict[str, Record]:
    """For each check, how often it passed, failed and was not run in the compared cohorts."""
    diagnostics = pl.concat(unabridged(view).diagnostics for view in views)
    passed = pl.col("passed")
    counts = diagnostics.group_by("check", maintain_order=True).agg(
        pl.col("enforced").first(),
        passed=passed.sum(),
        failed=passed.not_().sum(),
        skipped=passed.null_count(),
    )
    return {row["check"]: row for row in counts.to_dicts()}


def check_table(counts: dict[str, Record]) -> Table:
    rows = []
    for row in sorted(counts.values(), key=lambda row: not row["enforced"]):
        if row["enforced"] or row["passed"] + row["failed"]:
            numbers = (f"{row[name]:,}" for name in ("failed", "passed", "skipped"))
            role = "enforced" if row["enforced"] else "only reported"
            rows.append(Row([row["check"], *numbers, role]))
    return Table(["check", "failed", "passed", "not run", "role"], rows, (1, 2, 3))


def check_blocks(view: View, charts: Charts) -> Iterator[Block]:
    problems = [f"{x.name} ({count:,}): {x.meaning}" for x, count in main_problems([view])]
    rule = " A pooled result is identified if at least 95% of its weight is."
    common = " The most common problems are:" * bool(problems)
    yield Paragraph(tally(view) + rule * view.has("identified_weight") + common)
    yield Bullets(problems)
    if grid := check_grid(view, charts):
        key = "One failed check (✗) makes a contrast not identified. On the page, a click opens it."
        yield from (grid, Paragraph(key, "muted"), *merged_groups(view))
    if turned := " ".join(reversals(view, view.strata)):
        yield Paragraph(f"{turned} This is only reported, and decides no verdict.")


def check_grid(view: View, charts: Charts) -> Grid | None:
    checked = set(view.checks.select("stratum", "check").unique().rows())
    if not checked:
        return None
    failures: dict[tuple[str, str], list[Record]] = defaultdict(list)
    for row in view.failures:
        failures[row["stratum"], row["check"]].append(row)
    names = {check for _, check in checked}
    checks = [name for name in CHECKS if name in names] + sorted(names - CHECKS.keys())

    def cell(stratum: str, check: str) -> Cell:
        if not (rows := failures.get((stratum, check))):
            return Cell("✓" if (stratum, check) in checked else "–")
        what = about(check)
        detail: list[Block] = [
            Paragraph(what.failure),
            Bullets([failure_text(view, row) for row in rows]),
        ]
        figure = Figure(partial(_evidence, what.figures, rows, view, charts))
        return Cell("✗", f"{stratum} fails “{what.title}” ({check})", [*detail, figure])

    strata = [*(stratum for stratum in view.strata if stratum != POOLED), *group_lines(view)]
    rows = [(stratum, [cell(stratum, check) for check in checks]) for stratum in strata]
    return Grid(["stratum", *(about(check).title for check in checks)], rows)


def merged_groups(view: View) -> list[Block]:
    """What the grid's last rows stand for, if sparse strata were merged."""
    lines = list(group_lines(view).values())
    return [Paragraph(_GROUPS), Bullets(lines)] if lines else []


def _evidence(
    kinds: Sequence[str], failed: list[Record], view: View, charts: Charts
) -> list[Chart]:
    """The panels about the failing cohorts and pairs, from the first kind that has any."""
    stratum, names = failed[0]["stratum"], {row["pair"] for row in failed}
    pairs = [pair for pair in view.pairs if ":".join(pair) in names]
    subjects = {(stratum,), *pairs, *((stratum, *pair) for pair in pairs)}
    # A group of merged strata has no figures.
    for kind in kinds if stratum in view.strata else ():
        shown = [
            replace(chart, panels=panels, caption="")
            for chart in charts(kind)
            if (panels := [panel for panel in chart.panels if panel.subject in subjects])
        ]
        if shown:
            return shown
    return []
