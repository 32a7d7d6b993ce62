"""Chooses how far to stretch a rack's microseconds, so that software can keep up with them."""

import math
from dataclasses import dataclass, replace

from racksched.model.arrivals import Bursts
from racksched.model.rack import Rack, Traffic

# Scapy and users' own handlers cost this many times as much as a synthetic request on sockets.
_SCAPY_COST = 25
_DRIVER_COST = 10
_TCP_SEGMENTS = 7


@dataclass(frozen=True)
class Pace:
    """What a switch and its ends carry with room to spare."""

    packets: float  # a second, into the switch
    shortest_mean_us: float  # shorter service times would drown in the testbed's own delays

    def at_most(self, packets: float) -> "Pace":
        """Return this pace, held to `packets` a second."""
        return replace(self, packets=min(self.packets, packets))


# What Python's ends and switch manage on a modest machine, for where nothing can be measured.
USUAL_PACE = Pace(packets=4000, shortest_mean_us=8000)


def _cost(rack: Rack, traffic: Traffic, transport: str) -> float:
    """What one request costs the testbed, counted in packets of a synthetic request."""
    if rack.services[traffic.service].protocol == "tcp":
        return _TCP_SEGMENTS * _SCAPY_COST
    # Most requests are never handed back, even under load.
    packets = traffic.packets + 1 + (min(rack.hand_backs, 4) / 4 if traffic.packets == 1 else 0)
    if transport == "scapy":
        return packets * _SCAPY_COST
    return packets * _DRIVER_COST if traffic.driver else packets


def _peak_rate(rack: Rack, traffic: Traffic) -> float:
    peak = traffic.arrivals.peak if isinstance(traffic.arrivals, Bursts) else 1
    return rack.rate_rps(traffic) * peak


def shortest_mean_us(rack: Rack) -> float:
    """Return the mean service time of the shortest class, on the fastest server."""
    fastest = max(server.relative_speed for server in rack.servers)
    return min(each.workload.mean_us for each in rack.traffic) / fastest


def choose_time_scale(rack: Rack, transport: str = "socket", pace: Pace = USUAL_PACE) -> float:
    """Return the least time scale that keeps to `pace`, rounded up to two figures."""
    packets = sum(_peak_rate(rack, each) * _cost(rack, each, transport) for each in rack.traffic)
    scale = max(packets / pace.packets, pace.shortest_mean_us / shortest_mean_us(rack), 1)
    step = 10 ** max(int(math.log10(scale)) - 1, 0)
    return float(math.ceil(scale / step) * step)


def slowest_request(rack: Rack, time_scale: float) -> float:
    """Return the wall-clock seconds of work and stalls that hardly any request exceeds."""
    slowest = max(each.workload.quantile_us(0.9999) * each.steps for each in rack.traffic)
    speed = min(each.relative_speed for each in rack.servers)
    speed = min([speed, *(change.speed for change in rack.changes())])
    stalls = [event.for_us for event in rack.events if event.action == "stall"]
    return (slowest / speed + max(stalls, default=0)) * time_scale / 1e6


def stretch_timing(rack: Rack, time_scale: float) -> Rack:
    """Return the rack with any time-outs lengthened that the stretched service times would trip."""
    slowest = slowest_request(rack, time_scale)
    timing = rack.timing
    deadline = max(timing.deadline, 6 * slowest)
    timing = replace(
        timing,
        retry=max(timing.retry, 2 * slowest),
        deadline=deadline,
        max_age=timing.max_age * deadline / timing.deadline,
        # A shared machine can stall an agent for longer than a real server ever stalls.
        dead_after=max(timing.dead_after, 3.0),
    )
    return replace(rack, timing=timing)
