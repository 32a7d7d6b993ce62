"""Latency, throughput and each server's load over the course of a run.

The simulator cuts its own run into windows. `TraceWindows` does the same for the testbed, from the
rows of its trace, so that both are drawn and saved alike.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field

from racksched.experiments.inputs import Parameters
from racksched.experiments.plot import Limits, Panel, Series, render
from racksched.experiments.tables import Row
from racksched.model.rack import Rack
from racksched.model.trace import TraceRow, Window

_MOST_WINDOWS = 100
_FIRST_WINDOW_REQUESTS = 200  # enough for a rough p99
_BINS_IN_A_DOUBLING = 64  # so a percentile is within about 0.5%
_SHORTEST_US = 0.001


def panels_of(windows: Sequence[Window], rack: Rack) -> dict[str, Panel]:
    """Make the panels called latency, load and throughput, with a line at each event."""
    times = [(each.start_us + each.end_us) / 2000 for each in windows]
    events = [
        (event.at_us / 1000, f"{event.action} {event.server}")
        for event in rack.events
        if windows and event.at_us <= windows[-1].end_us
    ]

    def panel(y_label: str, curves: dict[str, list[float]], labelled: bool = False) -> Panel:
        series = [Series(label, times, values) for label, values in curves.items()]
        moments = events if labelled else [(time, "") for time, _ in events]
        return Panel("", "Time (ms)", y_label, series, markers=False, moments=moments)

    latency = {
        "p50": [each.p50_us or math.nan for each in windows],
        "p99": [each.p99_us or math.nan for each in windows],
    }
    servers = windows[0].outstanding if windows else {}
    loads = {name: [each.outstanding[name] for each in windows] for name in servers}
    answered = {"answered": [each.throughput_rps / 1000 for each in windows]}
    return {
        "latency": panel("Latency (µs)", latency, labelled=True),
        "load": panel("Requests at each server", loads),
        "throughput": panel("Thousand requests/s", answered),
    }


def picture_of(
    windows: Sequence[Window],
    rack: Rack,
    title: str,
    kind: str,
    xlim: Limits | None,
    ylim: Limits | None,
) -> bytes:
    """Draw all the panels, one above another. `ylim` is for latency alone."""
    panels = [
        panel.within(xlim, ylim if name == "latency" else None)
        for name, panel in panels_of(windows, rack).items()
        if panel.series
    ]
    return render(title, panels, kind, stacked=True)


def rows_of(windows: Sequence[Window], parameters: Parameters) -> list[Row]:
    """Make a row for each window, with a column for each server's mean number of requests."""
    rows: list[Row] = []
    for window in windows:
        figures = asdict(window)
        edges = {f"window_{key}": figures.pop(key) for key in ("start_us", "end_us")}
        loads = {f"outstanding.{name}": mean for name, mean in figures.pop("outstanding").items()}
        rows.append(edges | figures | loads | parameters)
    return rows


@dataclass
class _Sums:
    """What one window holds so far. Two neighbours can be added together."""

    latency_bins: Counter[int] = field(default_factory=Counter)
    failed: int = 0
    held_us: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # by server

    def __add__(self, other: "_Sums") -> "_Sums":
        total = _Sums(self.latency_bins + other.latency_bins, self.failed + other.failed)
        for server, held_us in (*self.held_us.items(), *other.held_us.items()):
            total.held_us[server] += held_us
        return total

    def percentile_us(self, fraction: float) -> float | None:
        wanted, seen = fraction * self.latency_bins.total(), 0
        for number, count in sorted(self.latency_bins.items()):
            seen += count
            if seen >= wanted:
                return float(2 ** (number / _BINS_IN_A_DOUBLING))
        return None


class TraceWindows:
    """Sums a trace into windows as it streams by. They double in length, so memory is bounded.

    A request counts at its server from when it was due until it ended, which includes its travel.
    """

    def __init__(self, rack: Rack) -> None:
        self._servers = [server.name for server in rack.servers]
        self._window_us = _FIRST_WINDOW_REQUESTS * 1e6 / sum(map(rack.rate_rps, rack.traffic))
        self._sums: list[_Sums] = []
        self._end_us = 0.0

    def add(self, rows: Iterable[TraceRow]) -> None:
        """Count some more requests."""
        for row in rows:
            self._reach(row.end_us)
            last = int(row.end_us / self._window_us)
            if row.outcome != "completed":
                self._sums[last].failed += 1
                continue
            latency_us = max(row.end_us - row.start_us, _SHORTEST_US)
            self._sums[last].latency_bins[round(math.log2(latency_us) * _BINS_IN_A_DOUBLING)] += 1
            for number in range(max(int(row.start_us / self._window_us), 0), last + 1):
                start_us = max(row.start_us, number * self._window_us)
                end_us = min(row.end_us, (number + 1) * self._window_us)
                self._sums[number].held_us[row.server] += end_us - start_us

    def _reach(self, time_us: float) -> None:
        """Make sure that there is a window for `time_us`."""
        self._end_us = max(self._end_us, time_us)
        while time_us >= _MOST_WINDOWS * self._window_us:
            pairs = (self._sums[at : at + 2] for at in range(0, len(self._sums), 2))
            self._sums = [sum(pair, _Sums()) for pair in pairs]
            self._window_us *= 2
        while len(self._sums) <= int(time_us / self._window_us):
            self._sums.append(_Sums())

    def windows(self) -> list[Window]:
        """Return the windows so far."""
        windows = []
        for number, sums in enumerate(self._sums):
            start_us = number * self._window_us
            length_us = max(min(self._window_us, self._end_us - start_us), _SHORTEST_US)
            completed = sums.latency_bins.total()
            windows.append(
                Window(
                    start_us=start_us,
                    end_us=start_us + length_us,
                    completed=completed,
                    failed=sums.failed,
                    throughput_rps=completed * 1e6 / length_us,
                    p50_us=sums.percentile_us(0.5),
                    p99_us=sums.percentile_us(0.99),
                    outstanding={name: sums.held_us[name] / length_us for name in self._servers},
                )
            )
        return windows
