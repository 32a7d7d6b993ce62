"""Measures how many packets a switch and its ends can carry on this machine, just now.

A run that is given no time scale chooses one from this.
"""

from dataclasses import replace
from functools import cache

from racksched.client.load import LoadOptions
from racksched.model.rack import Rack, Timing
from racksched.rackfile import load_rack
from racksched.testbed.offering import offer
from racksched.testbed.pacing import USUAL_PACE, Pace
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed

_STEP = 0.15  # seconds at each rate
_MOST_STEPS = 12
_KEEPS_UP = 0.8  # the share of a rate that must be answered
_FIRST_RATE, _FIRST_FAST_RATE = 1000.0, 16_000.0
# The share of the measured rate that a run may use. Python's ends get less, since they slow down as
# their queues grow.
_MARGIN = {"python": 0.2, "native": 0.4}
_NATIVE_SHORTEST_MEAN_US = 400


def _probe() -> Rack:
    """A small rack whose workers never fill, and whose lost requests end soon, with no retry."""
    rack = load_rack(servers=4, workers=256, traffic=[{"workload": "fixed(1)"}])
    return replace(rack, timing=Timing(retry=0.3, deadline=0.3, max_age=1, dead_after=60))


def _carried(testbed: Testbed, rate: float, seed: int) -> float:
    """Return the requests a second that are answered when `rate` are offered."""
    rack = testbed.rack
    (traffic,) = rack.traffic
    offering = replace(traffic, load=traffic.load * rate / rack.rate_rps(traffic))
    offered = offer(testbed, LoadOptions(_STEP, seed), rack=replace(rack, traffic=(offering,)))
    ends = [each.ended for each in offered.outcomes if each.result == "completed"]
    return len(ends) / max([_STEP, *ends])


@cache
def measure_pace(switch: str, endpoints: str) -> Pace:
    """Double the rate on a small rack until it has twice failed to keep up. Takes a few seconds."""
    fast = (switch, endpoints) == ("xdp", "native")
    rate, most, misses = _FIRST_FAST_RATE if fast else _FIRST_RATE, 1.0, 0
    setup = Setup(_probe(), switch, endpoints=endpoints, spin=fast)
    with Testbed(setup) as testbed:
        for step in range(_MOST_STEPS):
            most = max(most, carried := _carried(testbed, rate, step))
            if carried >= _KEEPS_UP * rate:
                rate *= 2
            elif (misses := misses + 1) == 2:
                break
    # Each request is one packet into the switch, and its reply another.
    packets = 2 * most * _MARGIN[endpoints if fast else "python"]
    return Pace(packets, _NATIVE_SHORTEST_MEAN_US if fast else USUAL_PACE.shortest_mean_us)
