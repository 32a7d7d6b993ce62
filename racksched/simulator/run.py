"""Simulates a rack: one point, or the search for its max load."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from racksched.base.parallel import Progress
from racksched.model.rack import Rack
from racksched.simulator.engine import advance
from racksched.simulator.results import Result, summarize
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load, idle_p99_us
from racksched.simulator.world import build_world, with_more_jobs

# Max load is the highest load whose p99 is within this many times that of an idle rack.
SLOWDOWN = 1.2
SEARCH_STEPS = 8
# Python gets to see Ctrl-C, and to show progress, between slices of this many events.
_EVENTS = 2_000_000
_DEFAULTS = Settings()


def simulate(rack: Rack, settings: Settings = _DEFAULTS, tell: Progress | None = None) -> Result:
    """Offer the rack its own traffic."""
    world = build_world(rack, settings)
    done = False
    while not done:
        done = advance(world, _EVENTS)
        if world.run["spare_count"] < len(world.queues):
            world = with_more_jobs(world)
        if tell:
            tell(int(world.run["born"]) / world.rules.requests)
    return summarize(rack, world)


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
    idle = idle_p99_us(rack)
    low, high, best = 0.0, 1.0, None
    for step in range(SEARCH_STEPS):
        load = (low + high) / 2
        result = simulate(at_load(rack, load), settings, partial(_tell_step, tell, step))
        if not result.overloaded and (result.first_try_p99_us or math.inf) <= SLOWDOWN * idle:
            low, best = load, result
        else:
            high = load
    return MaxLoad(low, idle, SLOWDOWN * idle, best or result)


def _tell_step(tell: Progress | None, step: int, fraction: float) -> None:
    if tell:
        tell((step + fraction) / SEARCH_STEPS)
