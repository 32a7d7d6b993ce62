"""Arithmetic on a rack's mix of traffic."""

import math
from dataclasses import replace

from racksched.model.rack import Rack


def at_load(rack: Rack, load: float) -> Rack:
    """The same mix of traffic, adding up to `load`."""
    scale = load / math.fsum(each.load for each in rack.traffic)
    return replace(rack, traffic=tuple(replace(t, load=t.load * scale) for t in rack.traffic))


def idle_p99_us(rack: Rack) -> float:
    """The p99 of the whole mix's service times, and one round trip."""
    rates = [rack.rate_rps(each) for each in rack.traffic]
    own = [each.workload.quantile_us(0.99) for each in rack.traffic]
    low, high = min(own), max(own)
    while high - low > 1e-9 * high:
        middle = (low + high) / 2
        shares = (each.workload.share_within(middle) for each in rack.traffic)
        if sum(rate * share for rate, share in zip(rates, shares, strict=True)) < 0.99 * sum(rates):
            low = middle
        else:
            high = middle
    return high + 2 * rack.link_delay_us
