"""What several calls of `Result.plot` on the same axes have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary, WeakSet

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .panel import Footer, Key, Panel, Shade
from .scales import ratio_ticks, week_scale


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
