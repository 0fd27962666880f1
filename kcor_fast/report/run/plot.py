"""One panel on ordinary matplotlib axes, for `Result.plot`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import is_color_like, to_hex
from matplotlib.text import Text
from matplotlib.ticker import NullLocator

from ...cohorts.table import POOLED
from ...core.errors import KcorError, suggest
from ...results.result import Result
from ..document import printable
from ..draw.canvas import families_for, warn_of_missing_letters
from ..draw.panel import (
    COLOURS,
    Boxes,
    Chart,
    Dots,
    Footer,
    Key,
    Line,
    Mark,
    Panel,
    Ribbon,
    Scale,
    Shade,
    Words,
    ratio_ticks,
    week_scale,
)
from ..view import View, pairs_of, strata_of, views
from .curve_charts import curve_in_colour, numbers_at_risk, weekly_ratios
from .page import KINDS, charts_of

# What several calls of `Result.plot` on the same axes have in common.


@dataclass(frozen=True, eq=False)
class Layer:
    """What one call drew. `origin` is the calendar week of t = 0, if there is a calendar.

    `frame` holds the shades and the footer, which the next call draws anew. Its references are
    weak, so that the axes can be freed.
    """

    panel: Panel
    keys: Sequence[Key]
    heading: str
    origin: int | None
    label: str
    frame: WeakSet[Artist] = field(default_factory=WeakSet)
    curves: WeakSet[Artist] = field(default_factory=WeakSet)


_LAYERS: WeakKeyDictionary[Axes, list[Layer]] = WeakKeyDictionary()


def layers_on(axes: Axes) -> list[Layer]:
    """The layers that are still drawn on the axes. The caller may append to the list."""
    drawn = set(axes.get_children())
    _LAYERS[axes] = [x for x in _LAYERS.get(axes, []) if not drawn.isdisjoint(x.curves)]
    return _LAYERS[axes]


def common_panel(layers: Sequence[Layer]) -> Panel:
    """Scales that hold every layer. Dates, shades and a title are kept if all layers agree."""
    panels = [layer.panel for layer in layers]
    shades = [x for x in panels[0].marks if isinstance(x, Shade)]
    if len(layers) == 1:
        return replace(panels[0], marks=shades)
    origins = {layer.origin for layer in layers}
    weeks = round(max(panel.x.high for panel in panels) + 0.5)
    low, high = min(panel.y.low for panel in panels), max(panel.y.high for panel in panels)
    return Panel(
        common_text([panel.title for panel in panels]),
        week_scale(origins.pop() if len(origins) == 1 else None, weeks),
        replace(panels[0].y, low=low, high=high, ticks=ratio_ticks(low, high)),
        [shade for shade in shades if all(shade in panel.marks for panel in panels)],
        common_text([panel.note for panel in panels]),
    )


def common_keys(layers: Sequence[Layer], panel: Panel) -> list[Key]:
    """Each layer's own curve first, then every other entry once, without shades that are gone."""
    own = [layer.keys[0] for layer in layers]
    shaded = {mark.colour for mark in panel.marks}
    others = {name: mark for layer in layers for name, mark in layer.keys[1:]}
    return own + [
        (name, mark)
        for name, mark in others.items()
        if len(layers) == 1 or not isinstance(mark, Shade) or mark.colour in shaded
    ]


def footers(layers: Sequence[Layer]) -> list[Footer]:
    """The distinct tables of numbers at risk. If there are several, each names its layer."""
    labels = {x.panel.footer: x.label for x in layers if x.panel.footer}
    if len(labels) == 1:
        return list(labels)
    return [
        Footer(at, ((f"{label}: {header[0]}", header[1]), *rows))
        for (at, (header, *rows)), label in labels.items()
    ]


def common_text(texts: Sequence[str]) -> str:
    return texts[0] if len(set(texts)) == 1 else ""


_OF_CONTRASTS = ("forest", "kcor", "weekly", "steps", "causes", "subgroups", "flow", "risks")
_OF_ONE_PAIR = ("forest", "kcor", "weekly", "selection", "fading", "causes", "subgroups", "risks")
_OF_ALL_STRATA = ("forest", "theta")
_NEEDS = {
    "causes": "a run with the setting causes",
    "subgroups": "strata with a further column, as from the setting by",
    "risks": "counts, and not only hazards",
    "flow": "a run of this release on counts or records",
}
_SHARING_AXES = ("kcor", "weekly")
# For curves that have a label but no colour.
_COLOUR_CYCLE = [COLOURS[place] for place in (2, 3, 4, 5, 1, 6, 7, 8, 9)]


def plot(
    result: Result,
    axes: Axes | None,
    kind: str,
    enrollment: str | None,
    stratum: str | None,
    pair: str | Sequence[object] | None,
    cohort: object,
    colour: Any,
    label: str | None,
) -> Axes:
    if not isinstance(axes, Axes | None):
        raise KcorError(f"plot takes axes first. To choose the figure, write kind={axes!r}.")
    _choose("kind", kind, list(KINDS))
    is_styled = colour is not None or label is not None
    if is_styled and kind not in _SHARING_AXES:
        raise KcorError(f"color and label are for the kinds kcor and weekly, not for {kind}.")
    if colour is not None and not is_color_like(colour):
        raise KcorError(f"{colour!r} is not a matplotlib colour. Write it like 'red' or '#0072b2'.")
    view = _chosen_view(result, kind, enrollment, stratum, pair)
    chart = _chart(view, kind)
    level = _choose("cohort", None if cohort is None else str(cohort), view.levels)
    panel, keys = chart.panels[view.levels.index(level) if kind == "theta" else 0], chart.keys
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(11 if panel.columns else 7.5, 5), layout="constrained")[1]
    layers = layers_on(axes) if kind in _SHARING_AXES else []
    name = view.pair_name(view.pairs[0]) if label is None else str(label)
    if is_styled:
        own = _COLOUR_CYCLE[len(layers) % len(_COLOUR_CYCLE)] if colour is None else to_hex(colour)
        panel, keys = _in_colour(view, kind, own, name)
    if kind == "kcor":
        panel = replace(panel, footer=numbers_at_risk(view, view.leading[0]))
    layers.append(Layer(panel, keys, chart.heading, view.origin, name))
    _draw_last(axes, layers)
    warn_of_missing_letters(replace(chart, panels=[panel], keys=keys).words)
    for text in axes.findobj(Text):
        if fallbacks := families_for(text.get_text())[1:]:
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    return axes


def _chosen_view(
    result: Result,
    kind: str,
    enrollment: str | None,
    stratum: str | None,
    pair: str | Sequence[object] | None,
) -> View:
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
    return view


def _chart(view: View, kind: str) -> Chart:
    if charts := charts_of(view, kind):
        return charts[0]
    if kind in _NEEDS:
        raise KcorError(f"There is nothing to draw for '{kind}', which needs {_NEEDS[kind]}.")
    raise KcorError(
        f"There is nothing to draw for '{kind}' in stratum {view.strata[0]} with method "
        f"{view.settings['method']}. .summary and .fits say why. Choose another stratum."
    )


def _in_colour(view: View, kind: str, colour: str, label: str) -> tuple[Panel, Sequence[Key]]:
    """The panel, and a legend that starts with its curve."""
    if kind == "kcor":
        return curve_in_colour(view, colour, label)
    chart = weekly_ratios(view, colour)
    return chart.panels[0], [(label, chart.panels[0].marks[-1]), *chart.keys[1:]]


def _draw_last(axes: Axes, layers: list[Layer]) -> None:
    """Add the last layer's curves, and redraw what all layers have in common."""
    for earlier in layers[:-1]:
        for artist in list(earlier.frame):
            artist.remove()
        earlier.frame.clear()
    layer, common = layers[-1], common_panel(layers)
    layer.frame.update(add_mark(axes, shade) for shade in common.marks)
    for mark in layer.panel.marks:
        if not isinstance(mark, Shade):
            layer.curves.add(artist := add_mark(axes, mark))
            if layer.keys and mark is layer.keys[0][1]:  # so that the user's legend finds it
                artist.set_label(literal(layer.label))
    _label(axes, common, common_text([each.heading for each in layers]))
    layer.frame.update(_add_footers(axes, footers(layers)))
    if layer.panel.is_diagram:
        axes.set_axis_off()
    else:
        _add_legend(axes, common_keys(layers, common))


def _add_legend(axes: Axes, keys: Sequence[Key]) -> None:
    handles = [add_mark(axes, mark) for _, mark in keys]
    names = [literal(name) for name, _ in keys]
    for handle, (_, mark) in zip(handles, keys, strict=True):
        if isinstance(mark, Line) and mark.x[0] == mark.x[-1]:  # a legend would lay it flat
            handle.set(linestyle="", marker="|", markersize=9)
    room = axes.get_window_extent()
    # The numbers beside a list will take much of its width.
    for columns in range(2 if axes.child_axes else 4, 0, -1):
        legend = axes.legend(handles, names, fontsize="small", loc="upper left", ncols=columns)
        if (taken := legend.get_window_extent()).width < 0.9 * room.width:
            break
    for handle in handles:
        handle.remove()
    # The axis is extended upwards, so that the legend covers no data. A layout may shrink the axes.
    share = min(1.3 * (room.y1 - taken.y0) / room.height, 0.6)
    to_data = axes.transAxes + axes.transData.inverted()
    axes.set_ylim(top=to_data.transform((0, 1 / (1 - share)))[1])


def _add_footers(axes: Axes, tables: Sequence[Footer]) -> Iterator[Artist]:
    """The rows hang below the axis at distances in points, so they keep them at any size."""
    down = 34 if axes.get_xlabel() else 20
    style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
    for at, rows in tables:
        for name, texts in rows:
            yield axes.annotate(
                literal(name), (0, 0), (-6, -down), "axes fraction", ha="right", **style
            )
            for t, text in zip(at, texts, strict=True):
                place = "data", "axes fraction"
                align = "left" if t == 0 else "right" if t + 1 > axes.get_xlim()[1] else "center"
                yield axes.annotate(text, (t, 0), (0, -down), place, ha=align, **style)
            down += 12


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
    axes.set_title(f"{literal(heading)}\n{literal(panel.title)}{note}".strip(), fontsize="medium")
    if columns := panel.columns:
        padded = [
            [x.ljust(max(map(len, [name, *own]))) for x in (name, *own)] for name, own, _ in columns
        ]
        rows = [literal("  ".join(cells)) for cells in zip(*padded, strict=True)]
        side = axes.secondary_yaxis("right")
        side.set_ticks(range(-1, len(rows) - 1), rows, family="monospace", size="x-small")
        side.tick_params(length=0)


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
        return axes.axvspan(mark.start, mark.stop, color=mark.colour, linewidth=0, zorder=0)
    if isinstance(mark, Ribbon):
        limits = np.minimum([mark.lower, mark.upper], 1e100)
        return axes.fill_between(mark.x, *limits, color=mark.colour, alpha=mark.opacity, lw=0)
    if isinstance(mark, Boxes):
        corners = [[(a, b), (c, b), (c, d), (a, d)] for a, b, c, d in mark.boxes]
        return axes.add_collection(PolyCollection(corners, color=mark.colour, lw=0.3, zorder=0.5))
    if isinstance(mark, Words):
        place: dict[str, Any] = {"va": "center", "fontsize": "x-small"}
        place["ha"] = {0.0: "left", 0.5: "center", 1.0: "right"}[mark.align]
        return axes.text(mark.x, mark.y, literal(mark.text), color=mark.colour, **place)
    return axes.plot(mark.x, mark.y, color=mark.colour, **_style(mark))[0]


def _style(mark: Line | Dots) -> dict[str, Any]:
    if isinstance(mark, Dots):
        face = "white" if mark.hollow else mark.colour
        return {"linestyle": "", "marker": "o", "markersize": mark.size, "markerfacecolor": face}
    dashes = (0, [each / mark.width for each in mark.dashes]) if mark.dashes else "-"
    return {"linewidth": mark.width, "linestyle": dashes, "alpha": mark.opacity}
