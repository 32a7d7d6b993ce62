"""Simulates a rack: one point, or the search for its max load.

`simulate` drives the compiled event loop in slices, and does between them whatever needs Python.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from racksched.base.parallel import Progress
from racksched.compiler.back.llvm import Module
from racksched.model.rack import Rack
from racksched.model.trace import TraceRow
from racksched.simulator.engine import advance
from racksched.simulator.feed import Feed
from racksched.simulator.layout import server_names
from racksched.simulator.program import module_for
from racksched.simulator.results import Interval, Result, summarize
from racksched.simulator.scenario import Scenario
from racksched.simulator.settings import Settings
from racksched.simulator.state import NEVER, OUTCOMES, World
from racksched.simulator.timeline import Recorder
from racksched.simulator.traffic import at_load, idle_p99_us
from racksched.simulator.world import build_world, with_more_jobs

# Max load is the highest load whose p99 is within this many times that of an idle rack.
SLOWDOWN = 1.2
SEARCH_STEPS = 8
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
    return summarize(rack, world, settings.percentiles)


def _traced(rack: Rack, servers: list[str], world: World) -> Iterator[TraceRow]:
    for born, ended, size, traffic, server, outcome in world.trace[: world.run["traced"]].tolist():
        name = rack.traffic[traffic].name
        yield TraceRow(born, ended, size, name, servers[server], OUTCOMES[outcome])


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
    rack: Rack,
    settings: Settings = _DEFAULTS,
    tell: Progress | None = None,
    *,
    module: Module | None = None,
) -> MaxLoad:
    """Bisects. Under loss it judges first tries, since a retry's time-out hides all queueing."""
    return _Search(rack, settings, tell, module).max_load()


def bound_max_load(
    rack: Rack,
    settings: Settings = _DEFAULTS,
    tell: Progress | None = None,
    *,
    module: Module | None = None,
) -> tuple[MaxLoad, Interval]:
    """With the loads at which the two ends of p99's 95% interval reach the limit."""
    search = _Search(rack, settings, tell, module)
    found = search.max_load()

    def bound(end: int) -> tuple[float, float]:
        return search.bisect(lambda r: (r.first_try_p99_interval_us or (0, math.inf))[end])

    return found, (min(bound(1)[0], found.max_load), max(bound(0)[1], found.max_load))


class _Search:
    """Simulates each load only once, however many bisections come to it."""

    def __init__(
        self, rack: Rack, settings: Settings, tell: Progress | None, module: Module | None
    ) -> None:
        self._rack, self._settings, self._tell, self._module = rack, settings, tell, module
        self._idle = idle_p99_us(rack)
        self._results: dict[float, Result] = {}

    def max_load(self) -> MaxLoad:
        low, high = self.bisect(lambda result: result.first_try_p99_us or math.inf)
        return MaxLoad(low, self._idle, SLOWDOWN * self._idle, self._results[low or high])

    def bisect(self, p99_of: Callable[[Result], float]) -> tuple[float, float]:
        low, high = 0.0, 1.0
        for _ in range(SEARCH_STEPS):
            if (load := (low + high) / 2) not in self._results:
                loaded = at_load(self._rack, load)
                self._results[load] = simulate(
                    loaded, self._settings, self._progress, module=self._module
                )
            result = self._results[load]
            holds = not result.overloaded and p99_of(result) <= SLOWDOWN * self._idle
            low, high = (load, high) if holds else (low, load)
        return low, high

    def _progress(self, fraction: float) -> None:
        if self._tell:
            self._tell(min((len(self._results) + fraction) / SEARCH_STEPS, 1))
