"""The first screen: who was compared, the verdict, KCOR and the robust range, and what to try next.

The terminal, `print`, a notebook and the top of the page all show these blocks.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ...cohorts.table import IDENTIFIED, NOT_IDENTIFIED, POOLED
from ...core.errors import listed
from ...core.weeks import WEEKS_A_YEAR
from ...settings.methods import LIKELIHOOD
from ..document import (
    UNDETERMINED,
    WHAT_IS_UNDETERMINED,
    Block,
    Facts,
    Finding,
    Paragraph,
    capitalised,
    cut_text,
    sentence,
)
from ..view import Record, View, pair_label, pair_of
from . import people
from .checklist import warnings_of
from .checks import DRIFT, NOT_FITTED, POOR_FIT, Problem, failed_strata, main_problems, reversals
from .tables import (
    Cells,
    kcor_text,
    record_table,
    robust_text,
    splits_in_brief,
    star_note,
    starred_verdict,
)

PRICE = (
    "The robust range is this project's, not the papers'. It misses an effect that lasts, so a "
    "range that includes 1 is no evidence of no effect."
)
_MERGED = "from counts merged over weeks, which can move an estimate and its limits"
_OLDER_INTERVAL = (
    "This result is from an earlier release. Its confidence intervals are widened by each cohort's "
    "own dispersion, so they are often too wide, and it has no confidence band. Run it again."
)
# No check sees this bias, so its warning stands beside the verdict.
_UNEQUAL_ENTRY = "The cohorts enter at different times"
_MOST_ROWS, _MOST_FLAGGED = 28, 5
_WEEKS_AFTER_ANCHOR = 13
_BIRTH_BAND, _WIDE_BAND = re.compile(r"\d{4}-\d{4}"), 30


def first_screen(shown: Sequence[View], beside: Cells | None = None) -> Iterator[Block]:
    """In a table of several pairs, the columns `beside` take the place of the risks."""
    view, rows = shown[0], [row for view in shown for row in view.leading]
    yield from (Paragraph(_title(shown), "strong"), Paragraph(_design(shown), "muted"))
    if len(shown) == 1:
        yield people.head_count(view)
        yield from _notes(*people.losses(shown))
    if len(rows) == 1:
        yield _findings(view, rows[0])
    else:
        yield from _comparisons(shown, beside)
    if len(shown) > 1:
        yield from _notes(*people.losses(shown))
    is_undetermined = any(kcor_text(row) == UNDETERMINED for row in rows)
    price = PRICE if any(row["robust_lower"] is not None for row in rows) else ""
    caution = "No number here is a causal effect."
    if any(row["verdict"] == NOT_IDENTIFIED for row in rows):
        caution = "Quote no KCOR as causal, or as corrected unless identified."
    yield from _notes(WHAT_IS_UNDETERMINED * is_undetermined, f"{price} {caution}")
    yield from (Paragraph(text, "warning") for text in dict.fromkeys(_cautions(shown)))
    if len(shown) == 1:
        yield from splits_in_brief(view)


def _notes(*texts: str) -> Iterator[Paragraph]:
    return (Paragraph(text, "muted") for text in texts)


def _title(shown: Sequence[View]) -> str:
    view, pairs = shown[0], {pair for view in shown for pair in view.pairs}
    weeks = sorted({each.described["report_t"] for each in shown})
    span = " to ".join(map(str, dict.fromkeys([weeks[0], weeks[-1]])))
    start = f"each of {len(shown)} enrollments" if len(shown) > 1 else view.enrollment
    what = view.pair_name(*pairs) if len(pairs) == 1 else f"{len(pairs)} pairs of cohorts"
    return f"{capitalised(what)}, {span} weeks from {start or 'enrollment'}"


def _design(shown: Sequence[View]) -> str:
    view = max(shown, key=lambda each: each.strata_count)
    parts = [people.outcome_name(view.run), scope(view), f"method {view.settings['method']}"]
    if len({scope(each) for each in shown}) > 1:
        parts[1] = f"up to {parts[1].removeprefix('up to ')}"
    if corrected := [each.described for each in shown if each.has_wave_correction]:
        alpha, factor = corrected[0]["wave_alpha"], corrected[0]["wave_factor"]
        kind = f"factor {factor:.3g}" if alpha is None else f"exponent {alpha:g}"
        parts.append(f"wave {kind} assumed")
    return f"{'; '.join(parts)}."


def scope(view: View) -> str:
    """Who is in the main result, `View.leading`."""
    if view.strata[0] != POOLED:
        return "everyone" if view.strata_count < 1 else f"stratum {view.strata[0]}"
    if view.strata_count == 1:
        return "one stratum"
    pooled = f"{view.strata_count:,} strata pooled"
    return f"up to {pooled}" if view.has("dropped_strata") else pooled


def direction(row: Record) -> str | None:
    """What the numerator's mortality did, relative to the denominator's, if the data show it."""
    if row["robust_lower"] is None:
        return None
    return "rose" if row["robust_lower"] > 1 else "fell" if row["robust_upper"] < 1 else None


def _above_1(view: View, row: Record) -> str:
    return "above 1 would mean that {} worsened against {}".format(
        *map(view.cohort_name, pair_of(row))
    )


def _change(view: View, row: Record) -> str:
    rate = "mortality" if people.events_name(view.run) == "deaths" else "the rate of events"
    first, second = map(view.cohort_name, pair_of(row))
    return f"{rate} {direction(row)} in {first}, relative to {second}"


def _findings(view: View, row: Record) -> Facts:
    meaning, verdict = _above_1(view, row), "no checks were run"
    if row["verdict"] == IDENTIFIED:
        verdict = "no check failed, which does not rule out bias"
    elif row["verdict"] == NOT_IDENTIFIED:
        verdict = failed_strata(view, row)
    if row["depends_on_selection"] and row["verdict"] == IDENTIFIED:
        verdict = "no check failed, but the side of 1 depends on selection"
    if row["robust_lower"] is None:
        robust = Finding("none", f"so no direction is shown: {row['no_range']}")
    elif direction(row):
        meaning = f"the change in their ratio since {view.name_span(view.described['anchor'])}"
        robust = Finding(robust_text(row), f"it excludes 1: {_change(view, row)}")
    else:
        robust = Finding(robust_text(row), "it includes 1, so these data show no direction")
    if row["kcor"] is None:
        estimate = Finding("no value", "the cohorts' hazards give no ratio to anchor")
    else:
        estimate = Finding(kcor_text(row), f"{_MERGED}; " * row["merged_counts"] + meaning)
    names = "Verdict", view.kcor_header, "Robust range"
    return Facts([*zip(names, (Finding(row["verdict"], verdict), estimate, robust), strict=True)])


def _comparisons(shown: Sequence[View], beside: Cells | None) -> Iterator[Block]:
    """A row for each enrollment and pair."""
    view, views = shown[0], {each.enrollment: each for each in shown}
    every = [row for each in shown for row in each.leading]
    rows = every[:_MOST_ROWS]

    def total(row: Record, which: int) -> str:
        own = views[row["enrollment"]]
        counts = [people.counted(own, level)[which] for level in pair_of(row)]
        return f"{sum(counts):,.0f}" if own.has("deaths") else "–"

    labels: Cells = {"pair": lambda row: view.pair_name(pair_of(row))}
    counts: Cells = {}
    if len(shown) > 1:  # there is no room for names
        labels = {"enrolled": lambda row: row["enrollment"], "pair": pair_label}
        counts = {
            "people": lambda x: total(x, 0),
            people.events_name(view.run): lambda x: total(x, 1),
        }
    risks = {f"{people.risk_name(view.run)}s": people.both_risks}
    estimates = {view.kcor_header: kcor_text, "robust range": robust_text}
    numbers = {**counts, **(beside or risks), **estimates}
    yield record_table(rows, labels, numbers, starred_verdict)
    count = sum(each.pair_count for each in shown)
    cut = cut_text(len(rows), count, "pairs", "estimates.csv")
    merged = f"These are {_MERGED}." * rows[0]["merged_counts"]
    key = " ".join(filter(None, [merged, _key(shown, rows, not beside), star_note(rows), cut]))
    reading = " ".join([*_directions(view, every, len(shown) > 1), *_trust(shown)])
    if len(shown) == 1:
        yield from (Paragraph(key, "muted"), Paragraph(reading))
    else:
        yield Paragraph(f"{key} {reading}", "muted")


def _key(shown: Sequence[View], rows: Sequence[Record], has_risks: bool) -> str:
    view, first = shown[0], rows[0]
    parts = [_above_1(view, first)]
    if has_risks and view.strata[0] == POOLED and view.has("deaths"):
        parts.append(f"risks are standardised to {view.cohort_name(first['numerator'])}")
    key = f"For {pair_label(first) if len(shown) > 1 else 'example'}, {', and '.join(parts)}."
    if len(shown) == 1:
        return key
    levels = sorted({x for row in rows for x in pair_of(row)} & view.level_names.keys())
    names = ", ".join(f"{x} is {view.level_names[x]}" for x in levels if x not in pair_of(first))
    both = " Counts are of both cohorts." * view.has("deaths")
    return key + both + (names and f" {sentence(names)}")


def _directions(view: View, rows: Sequence[Record], has_enrollments: bool) -> Iterator[str]:
    changes, lacking = defaultdict(list), defaultdict[str, int](int)
    for row in rows:
        if direction(row):
            changes[_change(view, row)].append(row["enrollment"])
        elif row["robust_lower"] is None:
            lacking[row["no_range"]] += 1
    for change, enrollments in changes.items():
        yield sentence(change + (f" ({', '.join(enrollments)})" if has_enrollments else ""))
    if any(row["robust_lower"] is not None and not direction(row) for row in rows):
        yield f"No {'other ' * bool(changes)}robust range shows a direction."
    if lacking:
        mostly = "mostly " * (len(lacking) > 1)
        why = max(lacking, key=lacking.__getitem__)
        yield f"No range for {sum(lacking.values())} of {len(rows)}, {mostly}as {why}."


def _trust(shown: Sequence[View]) -> Iterator[str]:
    yield from [text for view in shown for text in reversals(view, view.strata[:1])][:1]
    # With several enrollments the screen is full, and each has its own list of problems.
    if len(shown) == 1 and any(row["verdict"] == NOT_IDENTIFIED for row in shown[0].leading):
        yield from (f"The commonest problem is “{x.name}”." for x, _ in main_problems(shown, 1))


def other_warnings(shown: Sequence[View]) -> list[str]:
    """The run's warnings that the first screen does not state itself."""
    said = "".join(people.losses(shown))
    # The warning of a one-sided exclusion ends with its reason.
    return [
        text
        for text in warnings_of(shown[0].run).items
        if f"people ({text.rpartition(': ')[2][:-1]})" not in said and _UNEQUAL_ENTRY not in text
    ]


def _cautions(shown: Sequence[View]) -> Iterator[str]:
    yield from (text for text in shown[0].run["warnings"] if _UNEQUAL_ENTRY in text)
    if shown[0].run["dispersion_of"] == "cohort" and shown[0].has("wide_lower"):
        yield _OLDER_INTERVAL
    if flagged := [view for view in shown if view.described["quality_flag_detail"]]:
        detail = flagged[0].described["quality_flag_detail"]
        where = [f"{x.enrollment}" for x in flagged] if len(shown) > 1 else []
        yield (
            f"Quality flag: frailty could not be fitted for "
            f"{shown[0].cohort_name(detail[0]['cohort'])}, despite enough deaths, in "
            f"{listed(where or [each['stratum'] for each in detail], _MOST_FLAGGED)}."
        )


class NextStep(NamedTuple):
    """The settings to change, and why. `command` is the step of `--full` that it asks for."""

    purpose: str
    command: str
    changes: dict[str, str]


def advice(shown: Sequence[View], made: Collection[str]) -> str:
    """Empty if the next step is one of those that were `made`."""
    step = next_step(shown, main_problems(shown), made)
    if step.command in made or (not step.changes and "steps" in shown[0].run):
        return ""
    flags = " ".join(f"--{x.replace('_', '-')} {value}" for x, value in step.changes.items())
    return f"Next, try {flags or '--full'}, {step.purpose}."


def next_step(
    views: Sequence[View], problems: Sequence[tuple[Problem, int]], made: Collection[str] = ()
) -> NextStep:
    common = [problem for problem, _ in problems]
    for view in views:
        if skip := view.described["quiet_skip"]:
            enrollment = {"enroll": f"{view.enrollment}"} if len(views) > 1 else {}
            changes = {**enrollment, "skip": f"{skip}", **_later_report(view, skip)}
            return NextStep("for a quiet anchor that hides early effects", "run", changes)
    if NOT_FITTED in common and any(view.has("cross_check") for view in views):
        purpose = "which can fit the frailty where this method failed"
        return NextStep(purpose, "run", {"method": LIKELIHOOD})
    band, has_value = views[0].settings["band"], any(x["kcor"] for v in views for x in v.leading)
    if not has_value and band < _WIDE_BAND and _BIRTH_BAND.match(views[0].strata[-1]):
        return NextStep("for birth bands with more deaths each", "run", {"band": f"{_WIDE_BAND}"})
    is_untested = not (views[0].run["quiet_windows_searched"] or "windows" in made)
    if is_untested and common and common[0] in (POOR_FIT, DRIFT):
        return NextStep("which tests whether the windows are quiet", "windows", {})
    return NextStep("to see how other choices change the result", "sensitivity", {})


def _later_report(view: View, skip: int) -> dict[str, str]:
    """KCOR is near 1 just after the anchor, so a long skip needs a later reporting week."""
    described = view.described
    anchor_end = described["anchor"][-1] + skip - view.settings["skip"]
    later = min(skip + WEEKS_A_YEAR, described["weeks"] - 1)
    is_too_early = described["report_t"] < min(anchor_end + _WEEKS_AFTER_ANCHOR, later)
    return {"report_week": f"{later}"} if is_too_early else {}
