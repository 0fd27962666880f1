"""One panel on ordinary matplotlib axes, for `Result.plot`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.text import Text
from matplotlib.ticker import NullLocator

from ...cohorts.table import POOLED
from ...core.errors import KcorError, suggest
from ...results.result import Result
from ..charts.run_charts import KINDS, charts_of
from ..view import pairs_of, strata_of, views
from .fonts import families_for, warn_of_missing_letters
from .lettering import printable
from .panel import Boxes, Dots, Line, Mark, Panel, Ribbon, Shade, Words
from .scales import Scale

_OF_CONTRASTS = ("forest", "kcor", "steps")
_OF_ONE_PAIR = ("forest", "kcor", "selection", "fading")
_OF_ALL_STRATA = ("forest", "theta")


def plot(
    result: Result,
    axes: Axes | None,
    kind: str,
    enrollment: str | None,
    stratum: str | None,
    pair: str | Sequence[object] | None,
    cohort: object,
) -> Axes:
    if not isinstance(axes, Axes | None):
        raise KcorError(f"plot takes axes first. To choose the figure, write kind={axes!r}.")
    _choose("kind", kind, list(KINDS))
    by_name = {view.enrollment or "": view for view in views(result)}
    view = by_name[_choose("enrollment", enrollment, list(by_name))]
    if pair is not None or kind in _OF_ONE_PAIR:
        pairs = {":".join(each): each for each in pairs_of(view.summary)}
        name = pair if pair is None or isinstance(pair, str) else ":".join(map(str, pair))
        view = replace(view, pairs=[pairs[_choose("pair", name, list(pairs))]])
    if stratum is not None or kind not in _OF_ALL_STRATA:
        strata = dict.fromkeys([*view.strata, *strata_of(view.summary)])
        choices = [each for each in strata if each != POOLED or kind in _OF_CONTRASTS]
        view = replace(view, strata=[_choose("stratum", stratum, choices)])
    charts = charts_of(view, kind)
    if not charts:
        raise KcorError(
            f"There is nothing to draw for '{kind}' in stratum {view.strata[0]} with method "
            f"{view.settings['method']}. .summary and .fits say why. Choose another stratum."
        )
    level = _choose("cohort", None if cohort is None else str(cohort), view.levels)
    panel = charts[0].panels[view.levels.index(level) if kind == "theta" else 0]
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(7.5, 4.5), layout="constrained")[1]
    for mark in panel.marks:
        add_mark(axes, mark)
    _label(axes, panel, charts[0].heading)
    handles = [add_mark(axes, mark) for _, mark in charts[0].keys]
    names = [literal(name) for name, _ in charts[0].keys]
    for handle, (_, mark) in zip(handles, charts[0].keys, strict=True):
        if isinstance(mark, Line) and mark.x[0] == mark.x[-1]:  # a legend would lay it flat
            handle.set(linestyle="", marker="|", markersize=9)
    axes.legend(handles, names, fontsize="small", loc="best", ncols=1 + (len(names) > 7))
    for handle in handles:
        handle.remove()
    warn_of_missing_letters(charts[0].words)
    for text in axes.findobj(Text):
        if fallbacks := families_for(text.get_text())[1:]:
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    return axes


def _choose(what: str, given: str | None, choices: Sequence[str]) -> str:
    if given is None:
        return choices[0]
    if given not in choices:
        raise KcorError(f"The result has no {what} '{given}'. {suggest(str(given), choices[:200])}")
    return given


def _label(axes: Axes, panel: Panel, heading: str) -> None:
    _apply_scale(axes, panel.x, "x")
    _apply_scale(axes, panel.y, "y")
    note = f" ({panel.note})" if panel.note else ""
    axes.set_title(f"{literal(heading)}\n{literal(panel.title)}{note}", fontsize="medium")
    if panel.remarks:
        places = [at for at, _ in panel.y.ticks]
        axes.secondary_yaxis("right").set_ticks(places, panel.remarks)


def literal(text: str) -> str:
    """Text from the input, for a title, tick or legend: `$` would otherwise start a formula."""
    return printable(text).replace("$", r"\$")


def _apply_scale(axes: Axes, scale: Scale, which: Literal["x", "y"]) -> None:
    axes.set(**{f"{which}scale": "log" if scale.log else "linear"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks([at for at, _ in scale.ticks], [literal(name) for _, name in scale.ticks])
    axis.set_minor_locator(NullLocator())
    axes.set(**{f"{which}lim": (scale.low, scale.high), f"{which}label": literal(scale.label)})


def add_mark(axes: Axes, mark: Mark) -> Any:
    """Add the mark as an ordinary artist, and return that."""
    if isinstance(mark, Shade):
        span = axes.axhspan if mark.across else axes.axvspan
        return span(mark.start, mark.stop, color=mark.colour, linewidth=0, zorder=0)
    if isinstance(mark, Ribbon):
        limits = np.minimum([mark.lower, mark.upper], 1e100)
        return axes.fill_between(mark.x, *limits, color=mark.colour, alpha=mark.opacity, lw=0)
    if isinstance(mark, Boxes):
        corners = [[(a, b), (c, b), (c, d), (a, d)] for a, b, c, d in mark.boxes]
        return axes.add_collection(PolyCollection(corners, color=mark.colour, lw=0.3, zorder=0))
    if isinstance(mark, Words):
        return axes.text(mark.x, mark.y, mark.text, color=mark.colour, ha="center", va="center")
    return axes.plot(mark.x, mark.y, color=mark.colour, **_style(mark))[0]


def _style(mark: Line | Dots) -> dict[str, Any]:
    if isinstance(mark, Dots):
        face = "white" if mark.hollow else mark.colour
        return {"linestyle": "", "marker": "o", "markersize": mark.size, "markerfacecolor": face}
    dashes = (0, [each / mark.width for each in mark.dashes]) if mark.dashes else "-"
    return {"linewidth": mark.width, "linestyle": dashes, "alpha": mark.opacity}
