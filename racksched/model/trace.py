"""The row that `--trace` writes for each request, and the window of time that `--plot` draws.

The simulator and the testbed both make these, so that their runs compare directly.
"""

from dataclasses import dataclass
from typing import NamedTuple


class TraceRow(NamedTuple):
    """One request. Times are microseconds from the start, at the rack's own scale."""

    start_us: float
    end_us: float
    service_us: float  # the work that it asked for, whatever its server's speed
    traffic: str  # the name of its class
    server: str  # empty if no one server is known to have had it
    outcome: str  # completed, refused, lost or failed


@dataclass(frozen=True)
class Window:
    """What happened between two times. A request counts in the window in which it ended."""

    start_us: float
    end_us: float
    completed: int
    failed: int  # refused or lost
    throughput_rps: float
    p50_us: float | None  # None if no request was completed
    p99_us: float | None
    outstanding: dict[str, float]  # the mean of each server's requests; `global` has no servers
