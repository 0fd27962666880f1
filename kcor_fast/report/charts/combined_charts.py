"""Charts of several registries: a forest plot of one contrast, and their curves together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.verdict import IDENTIFIED
from ...results.combination import ONLY_IDENTIFIED
from ..figures import marks
from ..figures.palette import COLOURS, INK, MUTED, SET_APART
from ..figures.panel import DASHED, SOLID, Chart, Dots, Key, Line, Mark, Panel, Shade, gapped
from ..figures.scales import Scale, finite, ratio_scale, row_scale, week_scale
from ..text.blocks import share_text
from ..view import Record

_COMBINED = COLOURS[2]


def forest(title: str, parts: Mapping[str, tuple[Sequence[Record], Sequence[Record]]]) -> Chart:
    """A panel for each title, from its registries' readings and its combined rows."""
    rows = [row for readings, combined in parts.values() for row in (*readings, *combined)]
    limits = finite(_numbers(rows, "lower"), _numbers(rows, "upper"))
    x = marks.ratio_axis(_numbers(rows, "kcor"), limits, "KCOR", 5, room=2)
    keys = [
        marks.dot_key("identified", INK, 5.5),
        marks.dot_key("not identified or unchecked", MUTED, 5.5, hollow=True),
        marks.line_key("combined", _COMBINED, 2.4),
    ]
    if any(row.get("prediction_lower") for row in rows):
        keys.append(marks.line_key("prediction for another registry", _COMBINED, 0.9, DASHED))
    panels = [_forest_panel(name, x, *each) for name, each in parts.items()]
    return Chart("forest", title, title, "", keys, panels)


def _forest_panel(
    title: str, x: Scale, readings: Sequence[Record], combined: Sequence[Record]
) -> Panel:
    rows = [*readings, *combined]
    y = row_scale([*(row["registry"] for row in readings), *(row["label"] for row in combined)])
    places = np.arange(len(rows), dtype=float)
    is_registry = places < len(readings)
    passed = np.array([row.get("verdict") == IDENTIFIED for row in rows])
    filled = np.array([bool(row.get("stands_out")) for row in rows])
    kcor = _numbers(rows, "kcor")

    def bars(chosen: np.ndarray, prefix: str, colour: str, *style: Any) -> Line:
        ends = (_numbers(rows, prefix + side)[chosen] for side in ("lower", "upper"))
        along = gapped(*(each.clip(x.low, x.high) for each in ends))
        return Line(along, gapped(places[chosen], places[chosen]), colour, *style)

    drawn: list[Mark] = [
        Shade(at - 0.5, at + 0.5, SET_APART, True) for at in places[is_registry & ~passed]
    ]
    drawn += [
        marks.upright_line(1, y),
        bars(passed, "", INK, 1.1),
        bars(is_registry & ~passed, "", MUTED, 1.1),
        bars(~is_registry, "prediction_", _COMBINED, 0.9, DASHED),
        bars(~is_registry, "", _COMBINED, 2.4),
    ]
    for chosen, colour, size, hollow in (
        (passed, INK, 5.5, False),
        (is_registry & ~passed, MUTED, 5.5, True),
        (filled, _COMBINED, 7, False),
        (~is_registry & ~filled, _COMBINED, 7, True),
    ):
        drawn.append(Dots(kcor[chosen], places[chosen], colour, size, hollow))
    remarks = [row["left_out"] or f"{row['weight']:.0%} of the weight" for row in readings]
    remarks += map(_support, combined)
    return Panel(title, x, y, drawn, remarks=remarks)


def _support(row: Record) -> str:
    if row["scope"] == ONLY_IDENTIFIED:
        return f"{row['share']} {'registry' if row['share'] == '1' else 'registries'}"
    return f"{share_text(row['identified_weight'])} identified"


def curves(title: str, lines: Sequence[Record], reported: int) -> Chart:
    """Each line has a `registry`, its `verdict`, `t`, `kcor`, and its first `anchor` week."""
    x = week_scale(None, 1 + max(int(each["t"].max()) for each in lines))
    y = ratio_scale(finite(*(each["kcor"][each["t"] >= each["anchor"]] for each in lines)), "KCOR")
    drawn: list[Mark] = [
        marks.level_line(x, 1),
        marks.upright_line(reported, y),
    ]
    are_many, keys = len(lines) > len(COLOURS), list[Key]()
    for number, each in enumerate(lines):
        dashes = SOLID if each["verdict"] == IDENTIFIED else DASHED
        colour = (MUTED if dashes else INK) if are_many else COLOURS[(number + 1) % len(COLOURS)]
        kcor = marks.positive(each["kcor"])
        drawn.append(
            Line(each["t"], kcor, colour, *((0.7, dashes, 0.5) if are_many else (1.4, dashes)))
        )
        name = f"{each['registry']}, {each['verdict']}" if dashes else each["registry"]
        keys.append(marks.line_key(each["verdict"] if are_many else name, colour, 1.4, dashes))
    return Chart(
        "curves", title, title, "", list(dict(keys).items()), [Panel("Curves", x, y, drawn)]
    )


def _numbers(rows: Sequence[Record], name: str) -> np.ndarray:
    return marks.positive(np.array([row.get(name) for row in rows], float))
