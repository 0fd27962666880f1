"""The flow diagram: the people in the input, those left out, and each cohort's follow-up."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...cohorts.table import ALL
from ...core.errors import listed
from ..figures import marks
from ..figures.lettering import fitted, width_of
from ..figures.palette import INK, MUTED
from ..figures.panel import Chart, Line, Mark, Panel, Words
from ..figures.scales import Scale
from ..text.people import events_name
from ..view import Record, View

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
