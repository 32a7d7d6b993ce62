"""Draws panels of curves, to a file or on a user's own matplotlib axes.

A `Panel` is plain data, so the code that chooses what to show needs no matplotlib. The colours and
markers are ones that colour-blind readers and greyscale print tell apart.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import TYPE_CHECKING, Any

from racksched.errors import InputError, require_extra, unknown_name
from racksched.experiments.points import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The two ends of an axis. An end that is None is chosen to suit the data.
Limits = tuple[float | None, float | None]
# Every picture says this in its metadata, which is how we know that we may replace it.
CREATOR = "Drawn by RackSched"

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
    "pdf.fonttype": 42,  # TrueType, since many conferences refuse Type 3 fonts
}
# With no date in it, a picture is the same each time that it is drawn.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": CREATOR},
    "svg": {"Creator": CREATOR, "Date": None},
    "pdf": {"Creator": CREATOR, "CreationDate": None},
}
_AXIS_LABELS = {
    "load": "Load (fraction of capacity)",
    "offered_rps": "Offered load (thousand requests/s)",
    "throughput_rps": "Throughput (thousand requests/s)",
    "link_delay_us": "Link delay (µs)",
    "quantum_us": "Quantum (µs)",
    "mean_us": "Mean latency (µs)",
    "p50_us": "p50 latency (µs)",
    "p90_us": "p90 latency (µs)",
    "p99_us": "p99 latency (µs)",
    "p999_us": "p99.9 latency (µs)",
}
_MOST_LEGEND_ENTRIES = 16
# A latency axis ends at this many times the lowest p99; queues that explode leave by the top.
_HEADROOM = 3.0


@dataclass(frozen=True)
class Series:
    """One curve. `band` has the low and the high edge of a shaded area around it."""

    label: str
    xs: Sequence[float]
    ys: Sequence[float]
    band: tuple[Sequence[float], Sequence[float]] | None = None
    look: int | None = None  # series with the same number share a colour and a marker
    dashed: bool = False


@dataclass(frozen=True)
class Panel:
    """One pair of axes and its curves. The y axis runs from 0 to `top` unless `ylim` is given."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    top: float | None = None
    doubling: bool = False  # the x axis is logarithmic
    markers: bool = True
    limit: float | None = None  # a dotted line across, such as an SLO
    moments: Sequence[tuple[float, str]] = ()  # labelled lines down, such as events
    xlim: Limits | None = None
    ylim: Limits | None = None

    def within(self, xlim: Limits | None, ylim: Limits | None) -> "Panel":
        """The same panel, with the ends of its axes as the user gave them."""
        return replace(self, xlim=xlim, ylim=ylim)


def latency_panel(
    title: str, points: Sequence[Point], x: str = "load", y: str = "p99_us", top: float = 0
) -> Panel:
    """Make a series of the column `y` against `x` for each curve. p99 has its 95% band.

    `top` is the least height of the y axis. Raises `InputError` if a column holds no numbers.
    """
    curves: dict[str, list[Point]] = {}
    for point in sorted(points, key=lambda each: _value(each, x)):
        curves.setdefault(point.curve, []).append(point)
    explodes = x in ("load", "offered_rps") and y.endswith("_us")
    if explodes:
        firsts = [each for own in curves.values() if (each := _value(own[0], y)) > 0]
        top = max(top, _HEADROOM * min(firsts, default=1), 1.2 * max(firsts, default=1))
        curves = {label: _until_overload(own, y, top) for label, own in curves.items()}
    series = [_series(label, own, x, y, not explodes) for label, own in curves.items()]
    x_label, y_label = (_AXIS_LABELS.get(c, c.removeprefix("parameters.")) for c in (x, y))
    return Panel(title, x_label, y_label, series, top or None)


def _value(point: Point, column: str) -> float:
    """A point's figure or parameter, in the unit of its axis. NaN leaves a gap in a curve."""
    row = point.figures() | point.parameters
    if column not in row or isinstance(value := row[column], str):
        numeric = (key for key, each in row.items() if not isinstance(each, str))
        raise InputError(unknown_name("column of numbers", column, numeric))
    if not isinstance(value, int | float):
        return math.nan
    return value / 1000 if column.endswith("_rps") else value


def _until_overload(points: list[Point], y: str, top: float) -> list[Point]:
    """An overloaded rack has no latency to show, so it may only lead the curve off the top."""
    for index, point in enumerate(points):
        if point.overloaded:
            return points[: index + 1] if _value(point, y) > top else points[:index]
    return points


def _series(label: str, points: list[Point], x: str, y: str, hide_overload: bool) -> Series:
    def values(column: str, steady_only: bool) -> list[float]:
        return [math.nan if steady_only and p.overloaded else _value(p, column) for p in points]

    band = (values("p99_low_us", True), values("p99_high_us", True)) if y == "p99_us" else None
    return Series(label, values(x, False), values(y, hide_overload and y.endswith("_us")), band)


def render(title: str, panels: Sequence[Panel], kind: str, stacked: bool = False) -> bytes:
    """Return the bytes of a `png`, `svg` or `pdf` file.

    `stacked` panels stand one above another, each with its own legend. Others share one.
    """
    import matplotlib
    from matplotlib.figure import Figure

    columns = 1 if stacked else len(panels) if len(panels) < 4 else 2
    rows = math.ceil(len(panels) / columns)
    width = 8.4 if stacked else {1: 6.4, 2: 8.4, 3: 10.8}[columns]
    with matplotlib.rc_context(_STYLE):
        height = 4.0 if len(panels) == 1 else (2.2 if stacked else 2.8) * rows + 0.6
        figure = Figure(figsize=(width, height), layout="constrained")
        entries: dict[str, Any] = {}
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            _draw(axes, panel)
            handles, labels = axes.get_legend_handles_labels()
            if not stacked:
                entries |= dict(zip(labels, handles, strict=True))
            elif 1 < len(labels) <= _MOST_LEGEND_ENTRIES:
                across = math.ceil(len(labels) / 8)
                axes.legend(ncols=across, loc="upper left", bbox_to_anchor=(1, 1))
        if entries:
            across = _legend_columns(list(entries), width)
            figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)
        figure.suptitle(title, fontsize=11)
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=150, metadata=_METADATA[kind])
    return image.getvalue()


def _legend_columns(labels: Sequence[str], width_inches: float) -> int:
    """As many as fit across the figure, in rows of about equal length."""
    entry_inches = 0.6 + 0.065 * max(map(len, labels))
    most = max(1, min(5, int(width_inches / entry_inches)))
    return math.ceil(len(labels) / math.ceil(len(labels) / most))


def draw_on(axes: "Axes | None", panel: Panel) -> "Axes":
    """Draw a panel and its legend on a user's axes, or on a new figure's."""
    axes = axes or _new_axes()
    _draw(axes, panel)
    if len(panel.series) <= _MOST_LEGEND_ENTRIES:
        axes.legend(frameon=False)
    return axes


def draw_bars(
    axes: "Axes | None",
    bars: Mapping[str, tuple[float, tuple[float, float]]],
    x_label: str,
    xlim: Limits | None,
) -> "Axes":
    """Draw a horizontal bar for each value and its interval, with the first at the top."""
    axes = axes or _new_axes()
    values = [value for value, _ in bars.values()]
    below = [value - low for value, (low, _) in bars.values()]
    above = [high - value for value, (_, high) in bars.values()]
    colours = [colour for colour, _ in _looks([Series(label, (), ()) for label in bars])]
    axes.barh(list(bars), values, xerr=[below, above], color=colours, capsize=3, ecolor="#888888")
    axes.invert_yaxis()
    axes.set(xlabel=x_label, xlim=xlim or (0, 1))
    return axes


def _new_axes() -> "Axes":
    require_extra("matplotlib", "plot")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _looks(series: Sequence[Series]) -> list[tuple[str, str]]:
    """A colour and a marker for each series."""
    taken = [_USUAL[each.label] for each in series if each.label in _USUAL]
    others = cycle(look for look in (*_LOOKS[4:], *_LOOKS[:4], *_MORE_LOOKS) if look not in taken)
    chosen = (_USUAL.get(each.label) if each.look is None else _LOOKS[each.look] for each in series)
    return [look or next(others) for look in chosen]


def _draw(axes: "Axes", panel: Panel) -> None:
    for each, (colour, marker) in zip(panel.series, _looks(panel.series), strict=True):
        axes.plot(
            each.xs,
            each.ys,
            label=each.label,
            color=colour,
            marker=marker if panel.markers else "",
            markersize=3.5,
            markerfacecolor="white" if each.dashed else colour,
            linewidth=1.3,
            linestyle="--" if each.dashed else "-",
        )
        if each.band:
            axes.fill_between(each.xs, *each.band, color=colour, alpha=0.15, linewidth=0)
    if panel.limit:
        axes.axhline(panel.limit, color="gray", linestyle=":", label="SLO")
    for number, (x, label) in enumerate(panel.moments):
        axes.axvline(x, color="gray", linestyle=":")
        height = 0.92 - 0.1 * (number % 3)  # Labels take turns at three heights, to stay apart.
        axes.text(x, height, f" {label}", transform=axes.get_xaxis_transform(), fontsize=8)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.title:
        axes.set_title(textwrap.fill(panel.title, 44))
    if panel.doubling:
        axes.set_xscale("log", base=2)
        axes.set_xticks(panel.series[0].xs, [f"{x:g}" for x in panel.series[0].xs])
    left, right = panel.xlim or (None, None)
    bottom, top = panel.ylim or (None, None)
    axes.set_xlim(None if panel.doubling and left is None else left or 0, right)
    axes.set_ylim(bottom or 0, top or panel.top)
