"""The look that all figures share, for drawing on ordinary matplotlib axes.

with styled():
    figure = Figure(figsize=(7, 3))
    axes = figure.add_axes((0.1, 0.2, 0.85, 0.7))
    axes.plot(t, kcor, color=COLOURS[2], label=literal(name))
    ratio_axis(axes, kcor)
    week_axis(axes, "2021-24", len(t))
    picture = Picture(svg_of(figure), "What it shows")
"""

import io
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Literal

import matplotlib.style
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from ...core.weeks import parse_week
from .lettering import printable
from .palette import INK, MUTED
from .scales import Scale, ratio_scale, week_scale

if TYPE_CHECKING:  # they are slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FONT_SIZE = 8.5

_RC = {
    "font.size": FONT_SIZE,
    "font.sans-serif": ["DejaVu Sans"],
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": FONT_SIZE + 0.5,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",  # text stays text, in any script that the reader's browser has
    "svg.hashsalt": "kcor",
}
# Without dates in them, the same result gives the same files.
_METADATA: dict[str, dict[str, Any]] = {
    "svg": dict.fromkeys(["Creator", "Date", "Format", "Type"]),
    "pdf": {"CreationDate": None},
}
_UNUSED = re.compile(r'<defs>\s*<style.*?</style>\s*</defs>|(?<=<g) id="[^"]*"', re.DOTALL)
_LINKED_ID = re.compile(r'(?:(?<= id=")|(?<=href="#)|(?<=url\(#))[a-zA-Z]+\w{10}(?=[")])')
_FONT = re.compile(r"""(<text [^>]*?)(?:; )?font-family: 'DejaVu Sans'[^;"]*""")


@contextmanager
def styled() -> Iterator[None]:
    """Build and save figures inside this block. The user's own matplotlib settings stay out."""
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def literal(text: str) -> str:
    """Text from the input, for a title, tick or legend: `$` would otherwise start a formula."""
    return printable(text).replace("$", r"\$")


def apply_scale(axes: "Axes", scale: Scale, which: Literal["x", "y"]) -> None:
    axes.set(**{f"{which}scale": "log" if scale.log else "linear"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks([at for at, _ in scale.ticks], [literal(name) for _, name in scale.ticks])
    axis.set_minor_locator(NullLocator())
    axes.set(**{f"{which}lim": (scale.low, scale.high), f"{which}label": literal(scale.label)})


def ratio_axis(
    axes: "Axes", values: ArrayLike, label: str = "", which: Literal["x", "y"] = "y"
) -> None:
    """Make an axis logarithmic, wide enough for `values`, with a line at 1."""
    apply_scale(axes, ratio_scale(values, label), which)
    (axes.axvline if which == "x" else axes.axhline)(1, color=MUTED, linewidth=0.7, zorder=1)


def week_axis(axes: "Axes", enrollment: str | None, weeks: int) -> None:
    """Label an x axis of t with dates, or with week numbers if `enrollment` is None."""
    apply_scale(axes, week_scale(parse_week(enrollment) if enrollment else None, weeks), "x")


def ratio_norm(values: ArrayLike) -> LogNorm:
    """A colour scale with 1 at its centre, for a heat map in `palette.DIVERGING`."""
    scale = ratio_scale(values)
    reach = max(scale.high, 1 / scale.low)
    return LogNorm(1 / reach, reach)


def save_figure(figure: "Figure", target: Path | IO[Any], kind: str) -> None:
    """Write a png, svg or pdf."""
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
    figure.savefig(target, format=kind, metadata=_METADATA.get(kind), **options)


def svg_of(figure: "Figure") -> str:
    """A figure as the text that `page.Picture` takes: short, and without a font of its own."""
    buffer = io.StringIO()
    save_figure(figure, buffer, "svg")
    svg = buffer.getvalue()
    svg = _FONT.sub(r"\1", _UNUSED.sub("", svg[svg.index("<svg") :])).replace(" \nL ", " ")
    # Its ids must differ from those of the page's other figures.
    return _LINKED_ID.sub(rf"\g<0>-{zlib.crc32(svg.encode()):x}", svg)
