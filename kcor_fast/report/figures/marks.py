"""Pieces that several charts share."""

import numpy as np

from ..view import View
from .palette import MUTED, QUIET_SHADE, WAVE_SHADE
from .panel import SOLID, Chart, Dots, Key, Line, Panel, Shade
from .scales import Scale, week_scale

_ENDS, _MIDDLE = np.array([0.0, 1.0]), np.array([0.5])


def chart(
    view: View, name: str, title: str, caption: str, keys: list[Key], panels: list[Panel]
) -> Chart:
    if view.enrollment is None:
        return Chart(name, title, title, caption, keys, panels)
    heading = f"Enrollment {view.enrollment}: {title}"
    return Chart(f"{view.enrollment}_{name}", title, heading, caption, keys, panels)


def weeks(view: View) -> Scale:
    return week_scale(view.origin, view.described["weeks"])


def shades(view: View) -> list[Shade]:
    spans = [(span, QUIET_SHADE) for span in view.described["quiet_windows"]]
    spans.append((view.described["wave"], WAVE_SHADE))
    return [Shade(span[0] - 0.5, span[1] + 0.5, colour) for span, colour in spans if span]


def shade_keys(view: View) -> list[Key]:
    names = {QUIET_SHADE: "quiet window", WAVE_SHADE: "wave"}
    used = dict.fromkeys(shade.colour for shade in shades(view))
    return [(names[colour], Shade(0, 1, colour)) for colour in used]


def level_line(x: Scale, y: float) -> Line:
    return Line(np.array([x.low, x.high]), np.full(2, y), MUTED, 0.7)


def line_key(name: str, colour: str, width: float = 1.3, dashes: tuple[float, ...] = SOLID) -> Key:
    return name, Line(_ENDS, np.full(2, 0.5), colour, width, dashes)


def dot_key(name: str, colour: str, size: float = 4.5, hollow: bool = False) -> Key:
    return name, Dots(_MIDDLE, _MIDDLE, colour, size, hollow)


def cohort_keys(view: View) -> list[Key]:
    return [line_key(f"cohort {level}", view.colours[level], 2.5) for level in view.levels]
