"""Colours that colour-blind readers can tell apart (Okabe and Ito's, then Paul Tol's)."""

from collections.abc import Iterable

from ...cohorts.table import sort_levels

INK = "#222222"
MUTED = "#707070"
RULE = "#c4c4c4"
CAUTION = "#9a5b00"
SET_APART = "#efefef"
QUIET_SHADE = "#e2f1ea"
WAVE_SHADE = "#fbe3c8"
COLOURS = (
    *("#333333", "#e69f00", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#882255", "#999933", "#332288"),
)
# For ratios in a heat map. Neither end suggests good or bad.
DIVERGING = "PuOr_r"


def level_colours(levels: Iterable[str]) -> dict[str, str]:
    """A colour for each exposure level. A dose count has the same one in every report."""
    ordered = sort_levels(levels)
    counts = all(level in map(str, range(len(COLOURS))) for level in ordered)
    places = map(int, ordered) if counts else range(len(ordered))
    return {
        level: COLOURS[place % len(COLOURS)] for level, place in zip(ordered, places, strict=True)
    }
