"""The testbed's own delays, and whether they, not the rack, decided a run's figures."""

from collections.abc import Mapping
from typing import Any

from racksched.client.load import Offered
from racksched.client.summary import percentile_us
from racksched.server_agent.journal import Happened
from racksched.testbed.audit import Key, Trace

_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99}
_TOLERATED = 0.2
_FEWEST_IN_TAIL = 10


def own_delays(offered: Offered, traces: Mapping[Key, Trace]) -> tuple[list[float], list[float]]:
    """Sorted seconds for each request: its time on the links, and all its time outside a server."""
    on_links, outside = [], []
    for outcome in offered.outcomes:
        trace = traces.get((outcome.client_id, outcome.request_id))
        if outcome.result == "completed" and trace:
            first, last = trace.lines[0][1], trace.lines[-1][1]
            if last.happened == Happened.ANSWERED:
                inside = last.time - first.time
                on_links.append(outcome.ended - outcome.sent - inside)
                outside.append(outcome.ended - outcome.due - inside)
    return sorted(on_links), sorted(outside)


def judge_delays(
    figures: Mapping[str, Any], on_links: list[float], outside: list[float], load: float
) -> dict[str, Any]:
    """A stall leaves queues behind it, so at a high load a rarer one can decide a percentile."""
    round_trip, warnings = percentile_us(on_links, 0.5), []
    for name, share in _PERCENTILES.items():
        figure = figures[f"{name}_us"]
        own = percentile_us(outside, 1 - (1 - share) * max(1 - load, 0.05))
        if figure and own and own > _TOLERATED * figure:
            warnings.append(
                f"the testbed's own delays, of {own:,.0f} µs, may have decided a {name} of "
                f"{figure:,.0f} µs; raise --time-scale, or free the CPU"
            )
        elif figure and figures["completed"] * (1 - share) < _FEWEST_IN_TAIL:
            warnings.append(f"too few requests completed for a steady {name}; raise --duration")
    link_delay = None if round_trip is None else round(round_trip / 2, 1)
    return {"link_delay_us": link_delay, "warnings": warnings}
