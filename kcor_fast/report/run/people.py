"""Who was compared and who was left out, in words, tables and the flow diagram."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...cohorts.table import ALL
from ...core.errors import listed
from ...settings.model import is_non_covid
from ..document import Row, Table, number_text
from ..draw import marks
from ..draw.lettering import fitted, width_of
from ..draw.panel import INK, MUTED, Chart, Line, Mark, Panel, Scale, Words
from ..view import Record, View

# What became of the input's rows, for pages and the terminal.


def row_account(layout: str, read: int, used: int, left_out: Mapping[str, int]) -> list[str]:
    dropped = (f"{count:,} left out: {reason}" for reason, count in left_out.items())
    return [f"{read:,} rows read ({layout})", f"{used:,} used", *dropped]


# Who was compared: the outcome, and each cohort's people, deaths and follow-up.

_PERSON_YEARS = 1000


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


def counted_weeks(view: View) -> str:
    """The weeks that the main result's cumulative hazards cover."""
    return view.name_span([view.settings["skip"], view.described["report_t"]])


def head_count(view: View, levels: Sequence[str]) -> str:
    """Each level's people and their deaths up to the reporting week. Empty without counts."""
    if not view.has("deaths"):
        return ""
    parts: list[str] = []
    for level in levels:
        deaths, people = _counted(view, level)
        unit = "" if parts else " people"
        parts.append(f"{deaths:,.0f} of {people:,.0f}{unit} ({view.cohort_name(level)})")
    return f"{outcome_name(view.run)}, {counted_weeks(view)}: {'; '.join(parts)}."


def _counted(view: View, level: str) -> tuple[float, float]:
    counts = view.hazards[ALL, level]
    deaths = counts["deaths"][view.settings["skip"] : view.described["report_t"] + 1]
    return deaths.sum(), counts["at_risk"][0]


def about_cohorts(view: View) -> str:
    whole = view.name_span([0, view.described["weeks"] - 1])
    return (
        f"{outcome_name(view.run)}. The counts and the rate cover the whole follow-up, {whole}. "
        f"The risk covers {counted_weeks(view)}. Nothing here is corrected, and the cohorts of "
        "“all” may differ in age."
    )


def cohort_table(view: View, strata: Sequence[str]) -> Table:
    """Columns that the result lacks are left out."""
    events = events_name(view.run)

    def rate(fit: Record) -> float | None:
        return _PERSON_YEARS * fit["deaths"] / fit["person_years"] if fit["person_years"] else None

    columns: dict[str, tuple[Callable[[Record], float | None], str]] = {
        "people": (lambda fit: fit["enrolled"], ",.0f"),
        events: (lambda fit: fit["deaths"], ",.0f"),
        "censored": (lambda fit: fit["censored"], ",.0f"),
        "person-years": (lambda fit: fit["person_years"], ",.0f"),
        f"{events} per {_PERSON_YEARS:,} person-years": (rate, ",.2f"),
        "risk": (lambda fit: fit["risk"], ".3%"),
        "took a later dose": (lambda fit: fit["later_dose_share"], ".0%"),
    }
    fits = [fit for (stratum, _), fit in view.fits.items() if stratum in strata]
    known = {x: how for x, how in columns.items() if any(how[0](fit) is not None for fit in fits)}
    rows = [
        Row(
            [
                fit["stratum"],
                view.level_names.get(fit["cohort"]) or fit["cohort"],
                *(number_text(value(fit), style) for value, style in known.values()),
            ]
        )
        for fit in fits
    ]
    return Table(["stratum", "cohort", *known], rows, range(2, 2 + len(known)))


# The flow diagram: the people in the input, those left out, and each cohort's follow-up.

# Lengths are in points, and y runs downwards from 0.
_LINE, _PADDING, _GAP, _LONGEST_TEXT = 11, 5, 12, 130
_LONGEST_REASON = 290
_MOST_COHORTS, _MOST_LEVELS = 4, 3
_CAPTION = "People, not rows of the input. Each cohort's counts cover the whole follow-up."


def flow(view: View) -> Chart:
    """The diagram. It is empty for a hazard summary, or for a result of an earlier release."""
    people = view.run["people"].get(view.enrollment or "")
    panels = [_panel(view, people)] if people else []
    return marks.chart(view, "flow", "Who was compared", _CAPTION, [], panels)


def _panel(view: View, people: Record) -> Panel:
    enrolled = sum(people["enrolled"].values())
    left_out = sum(each["people"] for each in people["left_out"].values())
    cohorts = [[fitted(x, _LONGEST_TEXT) for x in lines] for lines in _cohorts(view, people)]
    step = max(map(_width, cohorts)) + _GAP
    centres = step * (np.arange(len(cohorts)) + 0.5)
    spine = float(centres.mean())
    drawn: list[Mark] = []

    def box(centre: float, top: float, lines: Sequence[str], width: float = 0) -> float:
        """Draw a box, and return the height of its lower edge."""
        half, bottom = (width or _width(lines)) / 2, top - _LINE * len(lines) - _PADDING
        x = np.array([-half, half, half, -half, -half]) + centre
        drawn.append(Line(x, np.array([top, top, bottom, bottom, top]), MUTED, 0.8))
        for number, text in enumerate(lines):
            y = top - _PADDING / 2 - _LINE * (number + 0.5)
            drawn.append(Words(centre, y, text, MUTED if text.startswith("(") else INK))
        return bottom

    def link(x1: float, y1: float, x2: float, y2: float) -> None:
        drawn.append(Line(np.array([x1, x2]), np.array([y1, y2]), MUTED, 0.8))

    y, right = -1.0, step * len(cohorts)
    if left_out:
        start = box(spine, y, [f"{enrolled + left_out:,.0f} people in the input"])
        reasons = [f"{left_out:,.0f} left out", *_reasons(people["left_out"])]
        left, top = spine + 2 * _GAP, start - _GAP / 2
        bottom = box(left + _width(reasons) / 2, top, reasons)
        y, right = bottom - _GAP / 2, max(right, left + _width(reasons) + 1)
        link(spine, start, spine, y)
        link(spine, (top + bottom) / 2, left, (top + bottom) / 2)
    when = f"in {view.enrollment}" if view.enrollment else "at t = 0"
    last = view.name_week(view.described["weeks"] - 1)
    y = box(spine, y, [f"{enrolled:,.0f} enrolled {when}", f"(followed to {last})"])
    link(spine, y, spine, y - _GAP)
    link(centres[0], y - _GAP, centres[-1], y - _GAP)
    for centre in centres:
        link(centre, y - _GAP, centre, y - 2 * _GAP)
    ends = [box(x, y - 2 * _GAP, own, step - _GAP) for x, own in zip(centres, cohorts, strict=True)]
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


def _reasons(left_out: Record) -> Iterator[str]:
    for reason, each in sorted(left_out.items(), key=lambda item: -item[1]["people"]):
        yield fitted(f"{each['people']:,.0f}: {reason}", _LONGEST_REASON)
        largest = sorted(each["by_level"].items(), key=lambda item: -item[1])
        if levels := [f"{count:,.0f} at level {level}" for level, count in largest]:
            more = "; …" if len(levels) > _MOST_LEVELS else ""
            yield fitted(f"({'; '.join(levels[:_MOST_LEVELS])}{more})", _LONGEST_REASON)


def _width(lines: Sequence[str]) -> float:
    return max(map(width_of, lines)) + 2 * _PADDING
