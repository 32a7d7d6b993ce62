"""Stretches a rack's microseconds until software can keep up."""

import math
from dataclasses import dataclass, replace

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
        return replace(self, packets=min(self.packets, packets))


# For where nothing can be measured.
USUAL_PACE = Pace(4000, 8000)


def _cost(rack: Rack, traffic: Traffic, transport: str) -> float:
    if rack.services[traffic.service].protocol == "tcp":
        return _TCP_SEGMENTS * _SCAPY_COST
    # Most requests are never handed back, even under load.
    packets = traffic.packets + 1 + (min(rack.hand_backs, 4) / 4 if traffic.packets == 1 else 0)
    if transport == "scapy":
        return packets * _SCAPY_COST
    return packets * _DRIVER_COST if traffic.driver else packets


def choose_time_scale(rack: Rack, transport: str = "socket", pace: Pace = USUAL_PACE) -> float:
    packets = sum(rack.rate_rps(each) * _cost(rack, each, transport) for each in rack.traffic)
    shortest = min(each.workload.mean_us for each in rack.traffic)
    scale = max(packets / pace.packets, pace.shortest_mean_us / shortest, 1)
    step = 10 ** max(int(math.log10(scale)) - 1, 0)
    return float(math.ceil(scale / step) * step)


def slowest_request(rack: Rack, time_scale: float) -> float:
    """Wall-clock seconds of work that hardly any request exceeds."""
    slowest = max(each.workload.quantile_us(0.9999) * each.steps for each in rack.traffic)
    return slowest * time_scale / 1e6


def stretch_timing(rack: Rack, time_scale: float) -> Rack:
    """Lengthen time-outs that the stretched service times would trip."""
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
