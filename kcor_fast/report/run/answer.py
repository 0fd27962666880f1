"""The answer in plain sentences, for the top of the page and for the terminal."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...cohorts.table import ALL, IDENTIFIED, NOT_IDENTIFIED, POOLED, UNCHECKED
from ...core.errors import listed
from ...core.weeks import WEEKS_A_YEAR
from ...settings.methods import LIKELIHOOD
from ..document import WHAT_IS_UNDETERMINED, is_undetermined, ratio_text, sentence, share_text
from ..view import Record, View, pair_label
from .checks import DRIFT, NOT_FITTED, POOR_FIT, Problem, merged_sentence
from .people import head_count, outcome_name

IF_SELECTION_FADES, DEPENDS_ON_SELECTION = "if selection fades", "depends on selection"
SELECTION = (
    "“If selection fades” treats a fading gap between the cohorts as selection bias, and removes "
    "it. This also erases a real, lasting effect that builds up. The data cannot tell which it is."
)
SELECTION_AT_LENGTH = (
    "People who are near death seldom take a treatment (the healthy vaccinee effect). One cohort "
    "then starts with too few deaths and the other with too many, and the gap fades over months. "
    "In KCOR this looks like an effect. This bias analysis estimates KCOR if all smooth, fading "
    "divergence in the quiet weeks were such selection, in either direction. It always uses the "
    "method mle. It also erases a real effect that builds up and lasts, and part of one that "
    "reaches into the quiet weeks. The data cannot tell these from selection, so this estimate "
    "never replaces KCOR. A result “depends on selection” if the two confidence intervals differ "
    "in lying below, across or above 1."
)
NO_EFFECT = "KCOR is descriptive, not a causal effect."
_VERDICTS = {
    NOT_IDENTIFIED: "Do not report a “not identified” result as corrected.",
    UNCHECKED: "No checks were run on an “unchecked” result.",
    IDENTIFIED: "“Identified” means only that no check failed.",
}
_OLDER_INTERVAL = (
    "This result is from an earlier release. Its confidence intervals are widened by each cohort's "
    "own dispersion, so they are often too wide, and it has no confidence band. Run it again."
)
_MOST_FLAGGED, _LONGEST_LIST = 5, 25
_WEEKS_AFTER_ANCHOR = 13
_BIRTH_BAND, _WIDE_BAND = re.compile(r"\d{4}-\d{4}"), 30


def scope(view: View) -> str:
    """Who is in the main result, `View.leading`."""
    if view.strata[0] != POOLED:
        return "everyone" if view.strata_count < 1 else f"stratum {view.strata[0]}"
    if view.strata_count == 1:
        return "one stratum"
    pooled = f"{view.strata_count:,} strata pooled"
    return f"up to {pooled}" if view.has("dropped_strata") else pooled


def with_intervals(view: View) -> str:
    return f", with {view.interval_name}s" if view.has("wide_lower") else ""


def heading(view: View) -> str:
    start = f"Enrollment {view.enrollment}, {scope(view)}" if view.enrollment else scope(view)
    method = view.settings["method"]
    return sentence(f"{start}, at {view.reporting_week}. Method {method}{with_intervals(view)}")


def compared(view: View) -> str:
    fixed = f"in week {view.enrollment}" if view.enrollment else "at t = 0"
    anchor = view.described["anchor"]
    counted = head_count(view, view.levels) or f"{outcome_name(view.run)}."
    return (
        f"{counted} The cohorts were fixed {fixed} ({scope(view)}). KCOR is the "
        "ratio of two cohorts' cumulative hazards, corrected for the depletion of the frail "
        f"(method {view.settings['method']}) and set to 1 in "
        f"{view.name_span(anchor) if anchor else 'the anchor weeks'}. Above 1, the first cohort's "
        "mortality has risen relative to the second's since then; below 1, it has fallen."
    )


def kcor_text(row: Record) -> str:
    return ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"])


def selection_text(row: Record) -> str:
    return ratio_text(row["selection_kcor"], row["selection_lower"], row["selection_upper"])


def finding(row: Record, pair_name: str) -> str:
    parts = ["KCOR has no value" if row["kcor"] is None else f"KCOR {kcor_text(row)}"]
    if row["kcor_without_wave"] not in (None, row["kcor"]):
        parts.append(f"{ratio_text(row['kcor_without_wave'])} without the wave correction")
    if row["selection_kcor"] is not None:
        parts.append(f"{IF_SELECTION_FADES} {selection_text(row)}")
    return f"{pair_name}: {'; '.join(parts)}; {row['verdict']}."


def explanations(views: Sequence[View], rows: Sequence[Record]) -> Iterator[str]:
    """What a reader must know about the estimates in these rows of the summary."""
    if any(view.has("selection_kcor") for view in views):
        yield SELECTION
    limits = ((row[f"{x}_lower"], row[f"{x}_upper"]) for row in rows for x in ("wide", "selection"))
    if any(is_undetermined(*each) for each in limits):
        yield WHAT_IS_UNDETERMINED


def is_identified_but_depends_on_selection(row: Record) -> bool:
    """Small cohorts pass every check for lack of power, so their verdict needs this caveat."""
    return row["verdict"] == IDENTIFIED and bool(row.get("depends_on_selection"))


def qualified_verdict(row: Record) -> str:
    caveat = f", but {DEPENDS_ON_SELECTION}" if is_identified_but_depends_on_selection(row) else ""
    return row["verdict"] + caveat


def unpooled(view: View, row: Record) -> str:
    """The strata that a pooled value merges or lacks, as sentences. Empty if there are none."""
    return f"{merged_sentence(view, row)} {_dropped(view, row)}".strip()


def _dropped(view: View, row: Record) -> str:
    if not row["dropped_strata"] or row["kcor"] is None:
        return ""
    if len(which := row["dropped_strata"]) > _LONGEST_LIST:
        own = view.summary.filter(numerator=row["numerator"], denominator=row["denominator"])
        own = own.filter(~own["stratum"].is_in([ALL, POOLED]))
        lacking = (own["kcor"].fill_null(0) <= 0) & own["pool_group"].is_null()
        which = f"{lacking.sum():,} of the {len(lacking):,} strata"
    return f"Left out of the pooled result, as they have no KCOR: {which}."


def dependencies(row: Record) -> dict[str, str]:
    """The assumptions that decide whether KCOR is above or below 1: a word and a phrase each."""
    at_one, without = row["wave_factor_at_one"], ratio_text(row["kcor_without_wave"])
    phrases = {
        "selection": "selection",
        "wave": f"wave factor (KCOR is 1 at {at_one:.2f})"
        if at_one
        else f"wave correction ({without} without)",
        "anchor": f"anchor ({ratio_text(row['ratio'])} without)",
    }
    return {name: phrase for name, phrase in phrases.items() if row[f"depends_on_{name}"]}


def dependence(row: Record) -> str:
    """What the result's direction depends on, as sentences. Empty if nothing tried changes it."""
    phrases, at_one = list(dependencies(row).values()), row["wave_factor_at_one"]
    sentences = (
        [f"Whether it is above or below 1 depends on: {', '.join(phrases)}."] if phrases else []
    )
    if at_one and not row["depends_on_wave"]:
        sentences.append(f"A wave factor of {at_one:.2f} would bring it to 1.")
    return " ".join(sentences)


def wave_assumption(views: Sequence[View]) -> str | None:
    """What the wave correction does, if any enrollment has one."""
    for view in views:
        described, alpha = view.described, view.described["wave_alpha"]
        weeks = span_text(view.settings["wave"] or "")
        if alpha is not None and described["wave"]:
            return (
                f"in {weeks}, every cohort's excess hazard is rescaled as if the wave's risk rose "
                f"with frailty to the power α = {alpha:g}"
            )
        if view.has_wave_factor:
            part = "hazard" if described["wave_style"] == "whole" else "excess hazard"
            cohort = view.cohort_name(view.settings["wave_cohort"])
            return (
                f"in {weeks}, the {part} of {cohort} is divided by a wave factor of "
                f"{described['wave_factor']:.3g}"
            )
    return None


def span_text(setting: str) -> str:
    return ("" if "-" in setting else "t = ") + setting.replace(":", " to ")


def assumptions(views: Sequence[View]) -> Iterator[str]:
    if wave := wave_assumption(views):
        yield f"Assumed: {wave}."
    if views[0].run["quiet_windows_searched"]:
        windows = ", ".join(views[0].settings["quiet_windows"])
        yield f"Quiet windows, from a search blind to exposure: {windows}."


def tally(views: Sequence[View]) -> str:
    """The verdicts of the contrasts that `pooled` is made of, and of `all`."""
    counts = Counter(
        verdict
        for view in views
        for stratum, verdict in view.summary.select("stratum", "verdict").rows()
        if stratum != POOLED
    )
    verdicts = ", ".join(f"{count:,} {verdict}" for verdict, count in sorted(counts.items()))
    return f"Contrasts in the strata: {verdicts}."


def verdict_caution(views: Sequence[View]) -> str:
    """The caution that goes with the least favourable verdict."""
    given = {verdict for view in views for verdict in view.summary["verdict"].unique()}
    return f"{NO_EFFECT} {next(text for name, text in _VERDICTS.items() if name in given)}"


def pooled_support(view: View) -> str | None:
    shares = [
        f"{share_text(row['identified_weight'])} for {pair_label(row)}"
        for row in view.leading
        if row["identified_weight"] is not None and row["verdict"] == NOT_IDENTIFIED
    ]
    rule = "A pooled result is identified only if at least 95% of its weight is"
    return f"{rule}: here {', '.join(shares)}." if shares else None


def cautions(view: View) -> Iterator[str]:
    if view.run["dispersion_of"] == "cohort" and view.has("wide_lower"):
        yield _OLDER_INTERVAL
    if detail := view.described["quality_flag_detail"]:
        strata = [each["stratum"] for each in detail]
        where = f" of {view.enrollment}" if len(view.run["enrollments"]) > 1 else ""
        yield (
            f"Quality flag: frailty could not be fitted for {view.cohort_name(detail[0]['cohort'])}"
            f"{where}, despite enough deaths, in {listed(strata, _MOST_FLAGGED)}."
        )


class NextStep(NamedTuple):
    """A `kcor` command for the same input, with the settings that it changes."""

    purpose: str
    command: str
    changes: dict[str, str]

    def lines(self) -> list[str]:
        """The command, for a reader whose own command is not known."""
        flags = "".join(f" --{x.replace('_', '-')} {value}" for x, value in self.changes.items())
        return [f"kcor {self.command} ...{flags}"]


def _later_report(view: View, skip: int) -> dict[str, str]:
    """KCOR is near 1 just after the anchor, so a long skip needs a later reporting week."""
    described = view.described
    anchor_end = described["anchor"][-1] + skip - view.settings["skip"]
    later = min(skip + WEEKS_A_YEAR, described["weeks"] - 1)
    is_too_early = described["report_t"] < min(anchor_end + _WEEKS_AFTER_ANCHOR, later)
    return {"report_week": f"{later}"} if is_too_early else {}


def next_step(views: Sequence[View], problems: Sequence[tuple[Problem, int]]) -> NextStep:
    common = [problem for problem, _ in problems]
    for view in views:
        if skip := view.described["quiet_skip"]:
            enrollment = {"enroll": f"{view.enrollment}"} if len(views) > 1 else {}
            changes = {**enrollment, "skip": f"{skip}", **_later_report(view, skip)}
            purpose = f"a quiet anchor. It gives up any real effect in the first {skip} weeks"
            return NextStep(purpose, "run", changes)
    if NOT_FITTED in common and any(view.has("cross_check") for view in views):
        return NextStep(
            "the method mle, which can fit the frailty where this method failed",
            "run",
            {"method": LIKELIHOOD},
        )
    band, has_value = views[0].settings["band"], any(x["kcor"] for v in views for x in v.leading)
    if not has_value and band < _WIDE_BAND and _BIRTH_BAND.match(views[0].strata[-1]):
        return NextStep(
            "wider birth bands, with more deaths each", "run", {"band": f"{_WIDE_BAND}"}
        )
    is_given = not views[0].run["quiet_windows_searched"]
    if is_given and common and common[0] in (POOR_FIT, DRIFT):
        return NextStep("a test of whether the windows are quiet", "windows", {})
    return NextStep(
        "a sensitivity analysis, to see how other choices change the result", "sensitivity", {}
    )
