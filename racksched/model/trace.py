"""The row that `--trace` writes for each request.

The simulator and the testbed both make these, so that their traces compare directly.
"""

from typing import NamedTuple


class TraceRow(NamedTuple):
    """One request. Times are microseconds from the start, at the rack's own scale."""

    start_us: float
    end_us: float
    service_us: float  # the work that it asked for, whatever its server's speed
    traffic: str  # the name of its class
    server: str  # empty if no one server is known to have had it
    outcome: str  # completed, refused, lost or failed
