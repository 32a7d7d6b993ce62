"""One request of a trace, from the simulator or a run."""

from typing import NamedTuple


class TraceRow(NamedTuple):
    """Times are microseconds from the start, at the rack's own scale."""

    start_us: float
    end_us: float
    service_us: float
    traffic: str
    server: str  # empty if no one server is known to have had it
    outcome: str  # completed, refused, lost or failed
