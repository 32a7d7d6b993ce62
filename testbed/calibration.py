"""Measures what a switch and its ends can carry, here and now."""

from dataclasses import replace
from functools import cache

from racksched.client.load import LoadOptions
from racksched.model.rack import Rack, Timing
from racksched.rackfile import load_rack
from racksched.testbed.offering import offer
from racksched.testbed.pacing import USUAL_PACE, Pace
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed

_STEP = 0.15
_MOST_STEPS = 12
_KEEPS_UP = 0.8
# The share of the most that is used. Python's ends slow down as their queues grow, and C's don't.
_MARGIN = {"python": 0.2, "native": 0.4}
_NATIVE_SHORTEST_MEAN_US = 400


def _probe() -> Rack:
    """Its workers never fill, and a lost request ends soon, with no retry."""
    rack = load_rack(servers=4, workers=256, traffic=[{"workload": "fixed(1)"}])
    return replace(rack, timing=Timing(retry=0.3, deadline=0.3, max_age=1, dead_after=60))


def _carried(testbed: Testbed, rate: float, seed: int) -> float:
    """Requests a second that are answered when `rate` are offered."""
    rack = testbed.rack
    (traffic,) = rack.traffic
    offering = replace(traffic, load=traffic.load * rate / rack.rate_rps(traffic))
    offered = offer(testbed, LoadOptions(_STEP, seed), rack=replace(rack, traffic=(offering,)))
    ends = [each.ended for each in offered.outcomes if each.result == "completed"]
    return len(ends) / max([_STEP, *ends])


@cache
def measure_pace(switch: str, endpoints: str) -> Pace:
    """Doubles the rate on a small rack until it has twice failed to keep up."""
    fast = (switch, endpoints) == ("xdp", "native")
    rate, most, misses = 16_000.0 if fast else 1000.0, 1.0, 0
    setup = Setup(_probe(), switch, endpoints=endpoints, spin=fast)
    with Testbed(setup) as testbed:
        for step in range(_MOST_STEPS):
            most = max(most, carried := _carried(testbed, rate, step))
            if carried >= _KEEPS_UP * rate:
                rate *= 2
            elif (misses := misses + 1) == 2:
                break
    packets = 2 * most * _MARGIN[endpoints if fast else "python"]
    return Pace(packets, _NATIVE_SHORTEST_MEAN_US if fast else USUAL_PACE.shortest_mean_us)
