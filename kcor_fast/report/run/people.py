"""Who was compared: the outcome, the cohorts and their risks, and who and what was left out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ...cohorts.table import ALL, EXPECTED, POOLED
from ...core.errors import listed
from ...settings.model import is_non_covid
from ..document import UNDETERMINED, Block, Folded, Paragraph, Row, Table, capitalised
from ..draw import marks
from ..draw.painter import broken, width_of
from ..draw.panel import INK, Chart, Line, Mark, Panel, Scale, Words, linear_scale
from ..view import Pair, Record, View, pair_of
from .tables import IF_SELECTION_FADES, Cells, column, kcor_text, qualified_verdict, record_table

_PERSON_YEARS, _PEOPLE = 1000, 100_000
# The first screen names an exclusion that holds this share of the living.
_LARGE = 0.05
_LONGEST_NAME = 24


def row_account(layout: str, read: int, used: int, left_out: Mapping[str, int]) -> list[str]:
    dropped = (f"{count:,} left out: {reason}" for reason, count in left_out.items())
    return [f"{read:,} rows read ({layout})", f"{used:,} used", *dropped]


def outcome_name(run: Record) -> str:
    """What the hazards count, as the subject of a sentence."""
    outcome = run["outcome"] or run["settings"]["outcome"]
    if is_non_covid(outcome):
        return "Non-COVID deaths"
    # An earlier release recorded the outcome only if it was a setting.
    usual = {"all-cause": "Deaths from all causes", None: "Deaths"}
    return usual.get(outcome, f"Events of the outcome “{outcome}”")


def events_name(run: Record) -> str:
    """The outcome in one word, for tables."""
    return "events" if outcome_name(run).startswith("Events") else "deaths"


def risk_name(run: Record) -> str:
    """With one outcome, other deaths are censored, so a risk is as if nobody died of them."""
    return "risk" if outcome_name(run).startswith("Deaths") else "net risk"


def counted_weeks(view: View) -> str:
    """The weeks that the main result's cumulative hazards cover."""
    return view.name_span([view.settings["skip"], view.described["report_t"]])


def counted(view: View, level: str) -> tuple[float, float]:
    """A level's people, and their deaths in the counted weeks."""
    counts = view.hazards[ALL, level]
    deaths = counts["deaths"][view.settings["skip"] : view.described["report_t"] + 1]
    return counts["at_risk"][0], deaths.sum()


def head_count(view: View) -> Table:
    """For the first screen. Only a lone pair's cohorts have one risk each."""
    header = ["cohort", "people", events_name(view.run)]
    levels = view.pairs[0] if len(view.pairs) == 1 else view.levels
    rows = [
        [view.cohort_name(level), *(f"{count:,.0f}" for count in counted(view, level))]
        for level in levels
        if view.has("deaths")
    ]
    if rows and len(view.pairs) == 1 and (risks := both_risks(view.leading[0])) != "–":
        to = f" to {rows[0][0]}" if len(rows[0][0]) <= _LONGEST_NAME else ""
        header.append(risk_name(view.run) + f", standardised{to}" * (view.strata_count > 1))
        rows = [[*row, risk] for row, risk in zip(rows, risks.split(" : "), strict=True)]
    return Table(header, [Row(row) for row in rows], range(1, len(header)))


def both_risks(row: Record) -> str:
    risks = [row["risk_numerator"], row["risk_denominator"]]
    if None in risks:
        return "–"
    decimals = int(np.clip(1 - np.floor(np.log10(max(risks) * 100 or 1)), 1, 4))
    return " : ".join(f"{risk:.{decimals}%}" for risk in risks)


def losses(shown: Sequence[View]) -> Iterator[str]:
    """Large exclusions, and deaths and doses that are not counted, unless the design implies them.

    Each is said once, for the first enrollment that has it.
    """
    said: dict[str, str] = {}
    for view in shown:
        people, at = _people(view), f" at {view.enrollment}" * (len(shown) > 1)
        if large := "; ".join(_large_exclusions(view, people)):
            said.setdefault("people", f"Left out{at}: {large}.")
        for name, account in people.get("accounts", {}).items():
            odd = {x: each for x, each in account["left_out"].items() if not each["expected"]}
            if reasons := ", ".join(f"{each['count']:,.0f} ({x})" for x, each in odd.items()):
                total = f"of {account['in_input']:,.0f} in the input"
                said.setdefault(name, f"{capitalised(name)} not counted{at}: {reasons}, {total}.")
    return iter(said.values())


def _people(view: View) -> Record:
    return view.run["people"].get(view.enrollment or "") or {"enrolled": {}, "left_out": {}}


def _large_exclusions(view: View, people: Record) -> Iterator[str]:
    by_reason = {reason: each["by_level"] for reason, each in people["left_out"].items()}
    living = sum(sum(each.values()) for each in (people["enrolled"], *by_reason.values()))
    for reason, lost in by_reason.items():
        if reason not in EXPECTED and (total := sum(lost.values())) >= _LARGE * living > 0:
            level = max(lost, key=lost.__getitem__)
            most = {0: "all", 1: "all but one"}.get(total - lost[level], f"{lost[level]:,.0f}")
            who = f"{most} of them classed as {view.cohort_name(level)}"
            yield f"{total:,.0f} people ({reason}), {who}"


def cohorts(view: View, with_strata: bool) -> Iterator[Block]:
    """The cohorts at enrollment, and their follow-up."""
    if not view.has("deaths"):
        return
    if len(baseline := view.table("baseline", every_stratum=True)):
        yield from _baseline(view, baseline)
    whole = view.name_span([0, view.described["weeks"] - 1])
    yield Paragraph(f"The whole follow-up, {whole}", "strong")
    yield _follow_up(view, [ALL])
    yield Paragraph("Nothing here is corrected, and the cohorts may differ in age.", "muted")
    if with_strata:
        yield Folded("In each stratum", [_follow_up(view, view.own_strata)])


def _baseline(view: View, table: pl.DataFrame) -> Iterator[Block]:
    rows: dict[tuple[str, str], Record] = {}
    for each in table.to_dicts():
        key = {name: each[name] for name in ("variable", "value")}
        difference = each["standardized_difference"]
        rows.setdefault((each["variable"], each["value"]), key).update(
            {
                f"{each['cohort']} people": f"{each['people']:,.0f} ({each['share'] or 0:.1%})",
                f"{each['cohort']} d": difference and round(difference, 2) + 0.0,
            }
        )
    reference = view.cohort_name(view.described["reference"] or "0")
    numbers = {view.cohort_name(x): column(f"{x} people") for x in view.levels}
    for level in view.levels:
        name = "difference" + f", {view.cohort_name(level)}" * (len(view.levels) > 2)
        numbers[name] = column(f"{level} d", "+.2f")
    shown = list(rows.values())[: 3 * len(view.strata)]
    cut = f" baseline.csv has all {len(rows):,} rows." * (len(shown) < len(rows))
    yield Paragraph("People at enrollment", "strong")
    yield record_table(shown, {"": column("value")}, numbers, heading=column("variable"))
    yield Paragraph(
        f"A difference is the standardised difference from the share in {reference}. Beyond ±0.1 "
        f"it is usually called an imbalance.{cut}",
        "muted",
    )


def _follow_up(view: View, strata: Sequence[str]) -> Table:
    def rate(fit: Record) -> str:
        years = fit["person_years"]
        return f"{_PERSON_YEARS * fit['deaths'] / years:,.2f}" if years else "–"

    numbers = {
        "people": column("enrolled", ",.0f"),
        events_name(view.run): column("deaths", ",.0f"),
        "censored": column("censored", ",.0f"),
        "person-years": column("person_years", ",.0f"),
        f"rate per {_PERSON_YEARS:,}": rate,
        "later dose": column("later_dose_share", ".0%"),
    }
    fits = [fit for (stratum, _), fit in view.fits.items() if stratum in strata]
    labels: Cells = {"cohort": lambda fit: view.cohort_name(fit["cohort"])}
    return record_table(fits, labels, numbers, heading=None if ALL in strata else column("stratum"))


def risks(view: View, with_strata: bool) -> Iterator[Block]:
    """Each pair's absolute risks, and KCOR as a difference of risks."""
    net = " These are net risks, as if nobody died of anything else."
    for row in view.leading if view.has("risk_numerator") else ():
        first, second = map(view.cohort_name, pair := pair_of(row))
        name = risk_name(view.run)
        title = f"{name}s per {_PEOPLE:,} people, {counted_weeks(view)}"
        yield from (
            Paragraph(capitalised(title), "strong"),
            _risk_table(view, pair, view.strata[:1]),
        )
        pooled = f"Both are standardised to the people of {first}. " * (row["stratum"] == POOLED)
        yield Paragraph(
            f"{pooled}The difference is the {name} of {first} minus its {name} if KCOR were 1, not "
            f"its gap to {second}. It is KCOR on another scale, not a count of lives saved or lost."
            + net
            * (name != "risk"),
            "muted",
        )
        if with_strata:
            yield Folded("In each stratum", [_risk_table(view, pair, view.strata[1:])])


def _risk_table(view: View, pair: Pair, strata: Sequence[str]) -> Table:
    """A difference is shown only beside its robust range, or its estimate if selection fades."""
    ends = ("lower", "upper")

    def robust(row: Record) -> str:
        limits = [_per_people(row[f"robust_risk_difference_{end}"], "+") for end in ends]
        return "–" if "–" in limits else " to ".join(limits)

    def faded(row: Record) -> str:
        return _per_people(row["selection_risk_difference"], "+")

    name, other = (
        ("robust range", robust) if view.has("robust_lower") else (IF_SELECTION_FADES, faded)
    )

    def difference(row: Record) -> str:
        if other(row) == "–" or kcor_text(row) == UNDETERMINED:
            return "–"
        limits = ", ".join(_per_people(row[f"risk_difference_{end}"], "+") for end in ends)
        return _per_people(row["risk_difference"], "+") + f" [{limits}]" * ("–" not in limits)

    def if_one(row: Record) -> str:  # older folders lack its column
        is_shown = difference(row) != "–"
        return _per_people(row["risk_numerator"] - row["risk_difference"] if is_shown else None)

    first, second = map(view.cohort_name, pair)
    numbers: Cells = {
        second: lambda row: _per_people(row["risk_denominator"]),
        first: lambda row: _per_people(row["risk_numerator"]),
        "if KCOR were 1": if_one,
        view.kcor_header.replace("KCOR", "difference"): difference,
        name: other,
    }
    rows = [view.contrasts[stratum, *pair] for stratum in strata]
    return record_table(rows, {"stratum": column("stratum")}, numbers, qualified_verdict)


def _per_people(risk: float | None, sign: str = "") -> str:
    if risk is None:
        return "–"
    decimals = 1 if abs(risk) * _PEOPLE < 10 else 0
    return format(risk * _PEOPLE, f"{sign},.{decimals}f").replace("-", "−")


def risk_curves(view: View) -> Chart:
    """Each pair's cumulative risks in the view's first stratum, from the skip on."""
    name, pairs = risk_name(view.run), view.pairs if view.has("deaths") else []
    size = marks.shared_width(len(pairs), 140)
    x, panels = marks.weeks(view, size[0]), []
    table = view.table("hazards", every_stratum=True)
    for pair in pairs:
        t, both = _standardised_risks(view, table, pair)
        if np.isfinite(both).any():
            lines = [
                Line(t, 100 * y, view.colours[each], 1.6)
                for each, y in zip(pair, both, strict=True)
            ]
            y = linear_scale(100 * both, f"{name}, %")
            drawn: list[Mark] = [*marks.shades(view), *lines]
            panels.append(Panel(view.pair_name(pair), x, y, drawn, size=size))
    caption = "No correction or anchor is applied, so a gap includes any difference in health."
    if view.strata[0] == POOLED:
        caption += " The strata are weighted by the people of " + (
            f"{view.cohort_name(pairs[0][0])}."
            if len(pairs) == 1
            else "the cohort that each title begins with."
        )
    which = "standardised" if view.strata[0] == POOLED else view.strata[0]
    keys = [*marks.cohort_keys(view), *marks.shade_keys(view)]
    return marks.chart(view, "risks", f"Cumulative {name}s, {which}", caption, keys, panels)


@np.errstate(all="ignore")
def _standardised_risks(
    view: View, table: pl.DataFrame, pair: Pair
) -> tuple[np.ndarray, np.ndarray]:
    """t, and the risks [side, t]. A stratum counts if both cohorts have people in it."""
    own = (
        pl.col("stratum") != ALL
        if view.strata[0] == POOLED
        else pl.col("stratum") == view.strata[0]
    )
    sides = [table.filter(own, cohort=level) for level in pair]
    hazard, at_risk = (
        np.array([each[name].to_numpy() for each in sides]).reshape(2, -1, view.described["weeks"])
        for name in ("hazard", "at_risk")
    )
    skip, weights = view.settings["skip"], at_risk[0, :, 0] * (at_risk[:, :, 0] > 0).all(axis=0)
    risk = -np.expm1(-np.nancumsum(hazard[..., skip:], axis=2))
    return np.arange(skip, hazard.shape[2]), weights @ risk / weights.sum()


# The flow diagram. Lengths are in points, and y runs downwards from 0.

_LINE, _PADDING, _GAP, _COHORT_WIDTH, _REASON_WIDTH = 11, 5, 12, 120, 290
_MOST_COHORTS, _MOST_LEVELS = 4, 3


def flow(view: View) -> Chart:
    """The people, the deaths and the doses. It is empty for a hazard summary or an older result."""
    people, panels = _people(view), []
    if enrolled := sum(people["enrolled"].values()):
        when = f"in {view.enrollment}" if view.enrollment else "at t = 0"
        last = view.name_week(view.described["weeks"] - 1)
        kept = [f"{enrolled:,.0f} enrolled {when}", f"(followed to {last})"]
        lost = {reason: each["people"] for reason, each in people["left_out"].items()}
        levels = {reason: _levels(view, x["by_level"]) for reason, x in people["left_out"].items()}
        panels.append(_flow("people", enrolled, kept, lost, levels, list(_cohorts(view, people))))
    for name, account in people.get("accounts", {}).items():
        lost = {reason: each["count"] for reason, each in account["left_out"].items()}
        kept = [f"{account['counted']:,.0f} counted"]
        panels.append(_flow(name, account["counted"], kept, lost, {}, []))
    caption = "Counts of people, not of rows, over the whole follow-up."
    if "doses" in people.get("accounts", {}):
        caption += " The doses that count are those that members had before enrollment."
    return marks.chart(view, "flow", "From the input to the cohorts", caption, [], panels)


def _flow(
    things: str,
    count: float,
    kept: list[str],
    lost: Mapping[str, float],
    details: Mapping[str, str],
    cohorts: list[list[str]],
) -> Panel:
    first = [f"{count + sum(lost.values()):,.0f} {things} in the input"]
    cohorts = [[x for text in lines for x in broken(text, _COHORT_WIDTH)] for lines in cohorts]
    step = max(map(_width, cohorts), default=0) + _GAP
    right = max(step * len(cohorts), _width(first) + 2, _width(kept) + 2)
    spine = right / 2
    drawn: list[Mark] = []

    def link(x: Sequence[float], y: Sequence[float]) -> None:
        drawn.append(Line(np.array(x), np.array(y), INK, 0.6))

    def box(centre: float, top: float, lines: Sequence[str], width: float = 0) -> float:
        """Draw a box, and return the height of its lower edge."""
        half, bottom = (width or _width(lines)) / 2, top - _LINE * len(lines) - _PADDING
        link([centre + side * half for side in (-1, 1, 1, -1, -1)], [top, top, bottom, bottom, top])
        x, align = (centre - half + _PADDING, 0) if centre > spine and not width else (centre, 0.5)
        for number, text in enumerate(lines):
            drawn.append(Words(x, top - _PADDING / 2 - _LINE * (number + 0.5), text, INK, align))
        return bottom

    start = box(spine, -1, first)
    y = start - _GAP
    if lost:
        reasons = [f"{sum(lost.values()):,.0f} left out"]
        for reason in sorted(lost, key=lambda reason: -lost[reason]):
            reasons += broken(f"{lost[reason]:,.0f}: {reason}", _REASON_WIDTH)
            reasons += broken(details.get(reason, ""), _REASON_WIDTH)
        left, top = spine + _GAP, start - _GAP / 2
        bottom = box(left + _width(reasons) / 2, top, reasons)
        y, right = bottom - _GAP / 2, max(right, left + _width(reasons) + 1)
        link([spine, left], [(top + bottom) / 2] * 2)
    link([spine, spine], [start, y])
    ends = [y := box(spine, y, kept)]
    for number, lines in enumerate(cohorts):
        centre = spine + step * (number - (len(cohorts) - 1) / 2)
        link([spine, spine, centre, centre], [y, y - _GAP, y - _GAP, y - 2 * _GAP])
        ends.append(box(centre, y - 2 * _GAP, lines, step - _GAP))
    width, height = round(right) + 1, round(-min(ends)) + 2
    return Panel("", Scale(0, width, ()), Scale(-height, 0, ()), drawn, size=(width, height))


def _cohorts(view: View, people: Record) -> Iterator[list[str]]:
    """The lines in each box of the last row. Levels beyond the first few share one."""
    enrolled = people["enrolled"]
    shown = [level for level in view.levels if level in enrolled][:_MOST_COHORTS]
    fits = replace(view, strata=[ALL]).fits
    for level in shown:
        members, deaths, censored = (
            fits[ALL, level][x] for x in ("enrolled", "deaths", "censored")
        )
        yield [
            view.cohort_name(level),
            f"{members:,.0f} people",
            f"{deaths:,.0f} {events_name(view.run)}",
            f"{censored:,.0f} censored",
            f"{view.hazards[ALL, level]['at_risk'][-1]:,.0f} in the last week",
        ]
    if others := [level for level in enrolled if level not in shown]:
        names = f"({listed(others, _MOST_LEVELS)})"
        yield ["other levels", names, f"{sum(enrolled[level] for level in others):,.0f} people"]


def _levels(view: View, people: Mapping[str, float]) -> str:
    largest = sorted(people, key=lambda level: -people[level])
    parts = [f"{people[level]:,.0f} in {view.cohort_name(level)}" for level in largest]
    return f"({listed(parts, _MOST_LEVELS)})" if parts else ""


def _width(lines: Sequence[str]) -> float:
    return max(map(width_of, lines)) + 2 * _PADDING
