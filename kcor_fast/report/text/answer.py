"""The answer in plain sentences, for the top of the page and for the terminal."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...cohorts.table import ALL, POOLED
from ...core.errors import listed
from ...core.verdict import IDENTIFIED, NOT_IDENTIFIED, UNCHECKED
from ...settings.methods import LIKELIHOOD
from ..view import Pair, Record, View, pair_label, pair_of
from .blocks import ratio_text, share_text
from .checks import DRIFT, MISFIT, NO_FIT, Cause

IF_SELECTION_FADES, DEPENDS_ON_SELECTION = "if selection fades", "depends on selection"
SELECTION = (
    "“If selection fades” takes any fading gap in the quiet weeks for selection, and removes it. "
    "So it also erases a real, lasting effect that builds up. The data cannot tell which it is."
)
SELECTION_AT_LENGTH = (
    "If people who are near death seldom take a treatment, one cohort starts with too few "
    "deaths and the other with too many, and lose that gap over months. Anchored, this looks like "
    "an effect. The other reading asks what KCOR would be if all smooth, fading divergence in the "
    "quiet weeks were such selection, in either direction. It refits by likelihood, whatever the "
    "run's method. Its price is that it erases a real effect that builds up and lasts, and part "
    "of one whose tail reaches the quiet weeks. The data cannot tell these from selection, so it "
    "stands beside KCOR and never replaces it. A result “depends on selection” where the two "
    "intervals differ in lying below, across or above 1."
)
NO_EFFECT = "KCOR describes the data. It is no causal effect."
_VERDICTS = {
    NOT_IDENTIFIED: "Do not report what is not identified as corrected.",
    UNCHECKED: "Nothing vouches for what is unchecked.",
    IDENTIFIED: "Identified means that no check failed, which is no proof.",
}
_OLDER_INTERVAL = (
    "This result is from an earlier release. Its intervals are widened by each cohort's own "
    "dispersion, which often makes them too wide, and it has no band. Run it again for both."
)
_MOST_FLAGGED, _LONGEST_LIST = 5, 25
_BIRTH_BAND, _WIDE_BAND = re.compile(r"\d{4}-\d{4}"), 30


def pair_name(pair: Pair) -> str:
    return f"{pair[0]} against {pair[1]}"


def scope(view: View) -> str:
    """Which stratum `View.leading` is of."""
    if view.strata[0] == POOLED:
        if view.strata_count == 1:
            return "one stratum"
        return "up to " * view.has("dropped_strata") + f"{view.strata_count:,} strata pooled"
    return "everyone" if view.strata_count < 1 else f"stratum {view.strata[0]}"


def heading(view: View) -> str:
    start = f"Enrollment {view.enrollment}, {scope(view)}" if view.enrollment else scope(view)
    interval = f", with {view.interval_name}s" if view.has("wide_lower") else ""
    method = view.settings["method"]
    return f"{start[0].upper()}{start[1:]}, at {view.reporting_week}. Method {method}{interval}."


def compared(view: View) -> str:
    fixed = f"in week {view.enrollment}" if view.enrollment else "at t = 0"
    anchor = view.described["anchor"]
    return (
        f"Deaths in cohorts that were fixed {fixed} ({scope(view)}). KCOR is the ratio of two "
        "cohorts' cumulative hazards, corrected for the frail dying first (method "
        f"{view.settings['method']}) and set to 1 in "
        f"{view.name_span(anchor) if anchor else 'the anchor weeks'}. Above 1, the first cohort's "
        "mortality has risen against the second's since then; below 1, it has fallen."
    )


def kcor_text(row: Record) -> str:
    return ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"])


def selection_text(row: Record) -> str:
    return ratio_text(row["selection_kcor"], row["selection_lower"], row["selection_upper"])


def finding(row: Record) -> str:
    parts = ["KCOR has no value" if row["kcor"] is None else f"KCOR {kcor_text(row)}"]
    if row["selection_kcor"] is not None:
        parts.append(f"{IF_SELECTION_FADES} {selection_text(row)}")
    return f"{pair_name(pair_of(row))}: {'; '.join(parts)}; {row['verdict']}."


def only_selection_objects(row: Record) -> bool:
    """Small cohorts pass every check for lack of power, so their verdict must not stand alone."""
    return row["verdict"] == IDENTIFIED and bool(row["depends_on_selection"])


def unpooled(view: View, row: Record) -> str:
    """Empty unless a pooled value lacks some strata."""
    if not row["dropped_strata"] or row["kcor"] is None:
        return ""
    if len(which := row["dropped_strata"]) > _LONGEST_LIST:
        own = view.summary.filter(numerator=row["numerator"], denominator=row["denominator"])
        lacking = own.filter(~own["stratum"].is_in([ALL, POOLED]))["kcor"].fill_null(0) <= 0
        which = f"{lacking.sum():,} of the {len(lacking):,} strata"
    return f"Not pooled, for lack of a value: {which}."


def dependencies(row: Record) -> dict[str, str]:
    """What the side of 1 depends on: a word for each, and a phrase."""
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
    """Empty if nothing that was tried takes the result to the other side of 1."""
    phrases, at_one = list(dependencies(row).values()), row["wave_factor_at_one"]
    sentences = [f"Its side of 1 depends on: {', '.join(phrases)}."] if phrases else []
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
                f"in {weeks}, every cohort's excess is rescaled as if the wave's risk rose with "
                f"frailty to the power α = {alpha:g}"
            )
        if view.has_wave_factor:
            part = "hazard" if described["wave_style"] == "whole" else "excess hazard"
            level = view.settings["wave_cohort"]
            return (
                f"in {weeks}, the {part} of cohort {level} is divided by a wave factor of "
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
        yield f"Quiet windows from the blind search: {windows}."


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
    """For the least favourable verdict that was given."""
    given = {verdict for view in views for verdict in view.summary["verdict"].unique()}
    return f"{NO_EFFECT} {next(text for name, text in _VERDICTS.items() if name in given)}"


def pooled_support(view: View) -> str | None:
    shares = [
        f"{share_text(row['identified_weight'])} for {pair_label(row)}"
        for row in view.leading
        if row["identified_weight"] is not None and row["verdict"] == NOT_IDENTIFIED
    ]
    rule = "A pooled result is identified only if nearly all its strata are, by weight"
    return f"{rule}: here {', '.join(shares)}." if shares else None


def cautions(view: View) -> Iterator[str]:
    if view.run["dispersion_of"] == "cohort" and view.has("wide_lower"):
        yield _OLDER_INTERVAL
    if detail := view.described["quality_flag_detail"]:
        strata = [each["stratum"] for each in detail]
        where = f" of {view.enrollment}" * (len(view.run["enrollments"]) > 1)
        yield (
            f"Quality flag: cohort {detail[0]['cohort']}{where} has enough deaths, yet no fit, in "
            f"{listed(strata, _MOST_FLAGGED)}."
        )


class NextStep(NamedTuple):
    """A `kcor` command for the same input, with the settings that it changes."""

    purpose: str
    command: str
    changes: dict[str, str]


def next_step(views: Sequence[View], causes: Sequence[tuple[Cause, int]]) -> NextStep:
    common = [cause for cause, _ in causes]
    if NO_FIT in common and any(view.has("cross_check") for view in views):
        return NextStep(
            "the likelihood, which finds a θ where this method reset it",
            "run",
            {"method": LIKELIHOOD},
        )
    band, has_value = views[0].settings["band"], any(x["kcor"] for v in views for x in v.leading)
    if not has_value and band < _WIDE_BAND and _BIRTH_BAND.match(views[0].strata[-1]):
        return NextStep(
            "wider birth bands, with more deaths each", "run", {"band": f"{_WIDE_BAND}"}
        )
    is_given = not views[0].run["quiet_windows_searched"]
    if is_given and common and common[0] in (MISFIT, DRIFT):
        return NextStep("a test of whether the windows are quiet", "windows", {})
    return NextStep("other choices, to see how far they move the result", "sensitivity", {})
