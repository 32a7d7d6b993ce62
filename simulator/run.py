"""Simulates a rack: one point, or the search for its max load."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from racksched.rack import Rack
from racksched.simulator.engine import advance
from racksched.simulator.results import Result, summarize
from racksched.simulator.settings import Settings
from racksched.simulator.world import build_world, with_more_jobs
from racksched.workload import Workload

# Max load is the highest load whose p99 is within this many times that of an idle rack.
SLOWDOWN = 1.2
SEARCH_STEPS = 8
# Python gets to see Ctrl-C, and to show progress, between slices of this many events.
_EVENTS = 2_000_000
_DEFAULTS = Settings()

Progress = Callable[[float], None]  # is told the fraction that is done


def simulate(rack: Rack, settings: Settings = _DEFAULTS, tell: Progress | None = None) -> Result:
    """Offer the rack its own traffic."""
    world = build_world(rack, settings)
    while not advance(world, _EVENTS):
        if world.run["spare_count"] < len(world.flows):
            world = with_more_jobs(world)
        if tell:
            tell(int(world.run["born"]) / world.rules.requests)
    return summarize(rack, world)


def at_load(rack: Rack, load: float) -> Rack:
    """The same mix of traffic, adding up to `load`."""
    scale = load / math.fsum(each.load for each in rack.traffic)
    return replace(rack, traffic=tuple(replace(t, load=t.load * scale) for t in rack.traffic))


@dataclass(frozen=True)
class MaxLoad:
    max_load: float  # 0 if no load meets the limit
    idle_p99_us: float
    limit_us: float
    result: Result  # at max load, or at the lowest load that was tried

    def to_json(self) -> dict[str, Any]:
        found = asdict(self)
        return {**found.pop("result"), **found}


def find_max_load(
    rack: Rack, settings: Settings = _DEFAULTS, tell: Progress | None = None
) -> MaxLoad:
    """Bisects. Under loss it judges first tries, since a retry's time-out hides all queueing."""
    idle = idle_p99_us(rack, settings.link_delay_us)
    low, high, best = 0.0, 1.0, None
    for step in range(SEARCH_STEPS):
        load = (low + high) / 2
        result = simulate(at_load(rack, load), settings)
        if not result.overloaded and (result.first_try_p99_us or math.inf) <= SLOWDOWN * idle:
            low, best = load, result
        else:
            high = load
        if tell:
            tell((step + 1) / SEARCH_STEPS)
    return MaxLoad(low, idle, SLOWDOWN * idle, best or result)


def idle_p99_us(rack: Rack, link_delay_us: float) -> float:
    """The p99 of the whole mix's service times, and one round trip."""
    rates = [rack.rate_rps(each) for each in rack.traffic]
    own = [each.workload.quantile_us(0.99) for each in rack.traffic]
    low, high = min(own), max(own)
    while high - low > 1e-9 * high:
        middle = (low + high) / 2
        shares = (_share_within(each.workload, middle) for each in rack.traffic)
        if sum(rate * share for rate, share in zip(rates, shares, strict=True)) < 0.99 * sum(rates):
            low = middle
        else:
            high = middle
    return high + 2 * link_delay_us


def _share_within(workload: Workload, time_us: float) -> float:
    if workload.exponential:
        return -math.expm1(-time_us / workload.mean_us)
    modes = zip(workload.times_us, workload.shares, strict=True)
    return math.fsum(share for time, share in modes if time <= time_us)
