"""Draws a drill's throughput and p99 in wall-clock time, for `racksched drill --plot`."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from racksched.base.output import write_file
from racksched.client.load import Offered
from racksched.client.summary import percentile_us

_WINDOW = 0.25  # seconds


def plot_timeline(
    offered: Offered, events: list[tuple[float, str]], title: str, path: Path
) -> None:
    """Save the picture to `path`, with a labelled line at the time of each event."""
    windows: list[list[float]] = [[] for _ in range(int(offered.duration / _WINDOW))]
    for outcome in offered.outcomes:
        window = int(outcome.ended / _WINDOW)
        if outcome.result == "completed" and window < len(windows):
            windows[window].append(outcome.ended - outcome.due)
    times = [(number + 0.5) * _WINDOW for number in range(len(windows))]
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    top = figure.add_subplot(2, 1, 1)
    bottom = figure.add_subplot(2, 1, 2, sharex=top)
    top.plot(times, [len(window) / _WINDOW for window in windows])
    top.set(ylabel="Answers a second", title=f"{title} (emulated)")
    tails = [(percentile_us(sorted(window), 0.99) or float("nan")) / 1000 for window in windows]
    bottom.plot(times, tails, color="tab:red")
    bottom.set(xlabel="Wall-clock seconds", ylabel="p99 (ms)")
    for axes in (top, bottom):
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
        for when, _ in events:
            axes.axvline(when - offered.started, color="gray", linestyle=":")
    for number, (when, event) in enumerate(events):
        place = when - offered.started, 0.06 + 0.13 * (number % 3)
        top.text(*place, f" {event}", transform=top.get_xaxis_transform(), fontsize=8)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    write_file(path, image.getvalue())
