"""Simulates a rack once. The search for its max load is in `experiments/max_load.py`.

`simulate` drives the compiled event loop in slices, and does between them whatever needs Python.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from racksched.base.parallel import Progress
from racksched.codegen.contract import PROGRAM_PREFIX
from racksched.codegen.policy_needs import policy_figures
from racksched.compiler.back.llvm import Module
from racksched.model.rack import Rack
from racksched.model.trace import TraceRow
from racksched.simulator.engine import advance
from racksched.simulator.feed import Feed
from racksched.simulator.layout import server_names
from racksched.simulator.program import module_for
from racksched.simulator.results import Result, summarize
from racksched.simulator.scenario import Scenario
from racksched.simulator.settings import Settings
from racksched.simulator.state import NEVER, OUTCOMES, World
from racksched.simulator.timeline import Recorder
from racksched.simulator.world import build_world, with_more_jobs

# Python gets to see Ctrl-C, and to show progress, between slices of this many events.
_EVENTS = 2_000_000
_DEFAULTS = Settings()


def simulate(
    rack: Rack,
    settings: Settings = _DEFAULTS,
    tell: Progress | None = None,
    *,
    module: Module | None = None,
    trace: Callable[[Iterable[TraceRow]], None] | None = None,
    timeline: Recorder | None = None,
) -> Result:
    """Offer the rack its own traffic, and sum up what happened.

    `tell` hears the fraction that is done, `trace` gets the requests as they end, and `timeline` is
    filled with windows. With `module`, from `module_for`, the user's policy file is not read.
    Raises InputError if that policy does not compile.
    """
    module = module or module_for(rack)
    world = build_world(rack, settings, module, tracing=bool(trace), timeline=bool(timeline))
    feed = Feed(rack, settings.seed) if world.rules.fed else None
    scenario, servers = Scenario(rack, module), server_names(rack)
    if timeline:
        timeline.begin(rack, settings)
    done = False
    while not done:
        if feed:
            feed.refill(world)
        scenario.apply_due(world)
        world.run["pause_at"] = min(scenario.next_at, timeline.next_at if timeline else NEVER)
        done = advance(world, _EVENTS)
        if timeline:
            timeline.sample(world, is_last=done)
        if trace:
            trace(_traced(rack, servers, world))
            world.run["traced"] = 0
        if world.run["spare_count"] < world.rules.most_sent:
            world = with_more_jobs(world)
        if tell:
            tell(min(int(world.run["born"]) / world.rules.arrivals, 1.0))
    result = summarize(rack, world, settings.percentiles)
    return replace(result, **policy_figures(_counters(module, world)))


def _counters(module: Module | None, world: World) -> dict[str, list[int]]:
    memory = world.switch.registers[0]
    return {
        name.removeprefix(PROGRAM_PREFIX): np.frombuffer(memory, np.uint64, size, offset).tolist()
        for name, offset, size in (module.counters if module else ())
    }


def _traced(rack: Rack, servers: list[str], world: World) -> Iterator[TraceRow]:
    for born, ended, size, traffic, server, outcome in world.trace[: world.run["traced"]].tolist():
        name = rack.traffic[traffic].name
        yield TraceRow(born, ended, size, name, servers[server], OUTCOMES[outcome])
