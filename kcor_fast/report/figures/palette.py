"""Colours that colour-blind readers can tell apart (Okabe and Ito's, then Paul Tol's)."""

import math
from collections.abc import Sequence

from ...cohorts.table import sort_levels

INK = "#222222"
MUTED = "#707070"
RULE = "#c4c4c4"
CAUTION = "#9a5b00"
OTHER_READING = "#7b2fbe"
SET_APART = "#efefef"
QUIET_SHADE = "#e2f1ea"
WAVE_SHADE = "#fbe3c8"
COLOURS = (
    *("#333333", "#e69f00", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#882255", "#999933", "#332288"),
)
# For ratios in a map: each class's upper end, and its colour. Neither end suggests good or bad.
RATIO_CLASSES = {
    0.5: "#7a6fb0",
    0.7: "#9d95c6",
    0.85: "#bfbadb",
    0.95: "#dfdeee",
    1.05: "#f1f1f1",
    1.2: "#fee5c3",
    1.4: "#fdc988",
    2.0: "#f2a64b",
    math.inf: "#d9821a",
}


def level_colours(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """A colour for each exposure level. A dose count has the same one in every report."""
    numerators = sort_levels(numerator for numerator, _ in pairs)
    # The first colour resembles the grey of a failed contrast, so a denominator gets it.
    ordered = [*sort_levels(x for _, x in pairs if x not in numerators), *numerators]
    counts = all(level in map(str, range(len(COLOURS))) for level in ordered)
    places = map(int, ordered) if counts else range(len(ordered))
    return {
        level: COLOURS[place % len(COLOURS)] for level, place in zip(ordered, places, strict=True)
    }
