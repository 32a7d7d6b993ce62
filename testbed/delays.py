"""Measures the testbed's own delays, and warns when they, not the rack, decided a run's figures."""

from collections.abc import Iterable, Mapping
from typing import Any

from racksched.client.load import Outcome
from racksched.client.summary import Histogram
from racksched.server_agent.journal import Happened
from racksched.testbed.audit import Trace

_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99}
_TOLERATED = 0.2  # the share of a percentile that the testbed's own delays may take
_FEWEST_IN_TAIL = 10  # requests beyond a percentile, for it to be steady
_LEAST_IDLE_SHARE = 0.05
_ANSWERED = int(Happened.ANSWERED)


class OwnDelays:
    """The time that completed requests spent outside their servers."""

    def __init__(self, link_delays: Mapping[str, float]) -> None:
        """`link_delays` are the seconds that the rack file adds to each server's link, one way."""
        self._link_delays = link_delays
        self.on_links = Histogram()  # from the client to the server and back
        self.outside = Histogram()  # the same, plus the time by which the request left late

    def add(self, outcomes: Iterable[Outcome], traces: Iterable[Trace]) -> None:
        """Count requests, given the trace of each."""
        on_links, outside = [], []
        for outcome, trace in zip(outcomes, traces, strict=True):
            if outcome.result == "completed" and trace.lines:
                (_, first), (server, last) = trace.lines[0], trace.lines[-1]
                if last.happened == _ANSWERED:
                    intended = last.time - first.time + 2 * self._link_delays.get(server, 0.0)
                    on_links.append(outcome.ended - outcome.sent - intended)
                    outside.append(outcome.ended - outcome.due - intended)
        self.on_links.add(on_links)
        self.outside.add(outside)

    def judge(self, figures: Mapping[str, Any], load: float) -> dict[str, Any]:
        """Return the report's `link_delay_us`, and `warnings` about the percentiles in `figures`.

        A stall leaves queues behind it, which take longer to drain at a higher `load`. So the
        higher the load, the rarer the stall that can decide a percentile.
        """
        warnings = []
        for name, share in _PERCENTILES.items():
            figure = figures[f"{name}_us"]
            own = self.outside.percentile_us(1 - (1 - share) * max(1 - load, _LEAST_IDLE_SHARE))
            if figure and own and own > _TOLERATED * figure:
                warnings.append(
                    f"the testbed's own delays, of {own:,.0f} µs, may have decided a {name} of "
                    f"{figure:,.0f} µs; raise --time-scale, or free the CPU"
                )
            elif figure and figures["completed"] * (1 - share) < _FEWEST_IN_TAIL:
                warnings.append(f"too few requests completed for a steady {name}; raise --duration")
        round_trip = self.on_links.percentile_us(0.5)
        link_delay = None if round_trip is None else round(round_trip / 2, 1)
        return {"link_delay_us": link_delay, "warnings": warnings}
