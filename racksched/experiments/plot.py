"""Draws panels of curves, in colours that colour-blind readers and greyscale print tell apart."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from racksched.experiments.sweep import Point

_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#222222", "#CC79A7", "#E69F00", "#56B4E9", "#888888")
_LOOKS = tuple(zip(_COLOURS, "so^xDv<P", strict=True))
# For a plot of more curves than there are colours.
_MORE_LOOKS = tuple(zip(_COLOURS, "*p>h1d+X", strict=True))
# These look the same in every plot.
_USUAL = dict(zip(("random", "power-of-k", "idle-first", "global"), _LOOKS, strict=False))
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "text.parse_math": False,
    "svg.hashsalt": "racksched",
}
# A latency axis ends at this many times the lowest p99; queues that explode leave by the top.
_HEADROOM = 3.0


@dataclass(frozen=True)
class Series:
    label: str
    xs: Sequence[float]
    ys: Sequence[float]
    band: tuple[Sequence[float], Sequence[float]] | None = None
    look: int | None = None  # series with the same number share a colour and a marker
    dashed: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    top: float | None = None
    doubling: bool = False  # the x axis is logarithmic


def latency_panel(title: str, points: Sequence[Point], by_rate: bool = False) -> Panel:
    """One series for each curve among `points`, with its 95% confidence band."""
    curves: dict[str, list[Point]] = {}
    for point in sorted(points, key=lambda each: each.load):
        curves.setdefault(point.curve, []).append(point)
    firsts = [each[0].p99_us for each in curves.values() if each[0].p99_us]
    top = max(_HEADROOM * min(firsts), 1.2 * max(firsts)) if firsts else 1.0
    series = [_series(label, _visible(each, top), by_rate) for label, each in curves.items()]
    x_label = "Offered load (thousand requests/s)" if by_rate else "Load (fraction of capacity)"
    return Panel(title, x_label, "p99 latency (µs)", series, top)


def _visible(points: list[Point], top: float) -> list[Point]:
    """An overloaded rack has no p99 to show, so it may only lead the curve off the top."""
    for index, point in enumerate(points):
        if point.overloaded:
            return points[: index + ((point.p99_us or 0) > top)]
    return points


def _series(label: str, points: list[Point], by_rate: bool) -> Series:
    return Series(
        label,
        [each.offered_rps / 1000 if by_rate else each.load for each in points],
        [each.p99_us or math.nan for each in points],
        (
            [math.nan if each.overloaded else each.p99_low_us or math.nan for each in points],
            [each.p99_high_us or math.nan for each in points],
        ),
    )


def render(title: str, panels: Sequence[Panel], kind: str) -> bytes:
    """The bytes of a `png` or `svg` file."""
    columns = len(panels) if len(panels) < 4 else 2
    rows = -(-len(panels) // columns)
    width = {1: 6.4, 2: 8.4, 3: 10.8}[columns]
    with matplotlib.rc_context(_STYLE):
        height = 4.0 if len(panels) == 1 else 2.8 * rows + 0.6
        figure = Figure(figsize=(width, height), layout="constrained")
        entries: dict[str, Any] = {}
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            _draw(axes, panel)
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        across = len(entries) if len(entries) <= 5 else min(-(-len(entries) // 2), 5)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)
        figure.suptitle(title, fontsize=11)
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=150, metadata={"Date": None})
    return image.getvalue()


def _draw(axes: Axes, panel: Panel) -> None:
    taken = [_USUAL[each.label] for each in panel.series if each.label in _USUAL]
    others = cycle(look for look in (*_LOOKS[4:], *_LOOKS[:4], *_MORE_LOOKS) if look not in taken)
    for each in panel.series:
        look = _USUAL.get(each.label) if each.look is None else _LOOKS[each.look]
        colour, marker = look or next(others)
        axes.plot(
            each.xs,
            each.ys,
            label=each.label,
            color=colour,
            marker=marker,
            markersize=3.5,
            markerfacecolor="white" if each.dashed else colour,
            linewidth=1.3,
            linestyle="--" if each.dashed else "-",
        )
        if each.band:
            axes.fill_between(each.xs, *each.band, color=colour, alpha=0.15, linewidth=0)
    axes.set(
        title=textwrap.fill(panel.title, 44),
        xlabel=panel.x_label,
        ylabel=panel.y_label,
        ylim=(0, panel.top),
    )
    if panel.doubling:
        axes.set_xscale("log", base=2)
        axes.set_xticks(panel.series[0].xs, [f"{x:g}" for x in panel.series[0].xs])
    else:
        axes.set_xlim(left=0)
