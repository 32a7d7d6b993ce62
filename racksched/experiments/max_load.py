"""Searches for a rack's max load: the highest load at which its latency meets a limit.

The limit is the user's SLO. Without one, p99 must stay within `SLOWDOWN` times an idle rack's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from racksched.base.parallel import Progress
from racksched.compiler.back.llvm import Module
from racksched.experiments.slo import Slo
from racksched.model.rack import Rack
from racksched.simulator.results import Interval, Result
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load, idle_p99_us

SLOWDOWN = 1.2
SEARCH_STEPS = 8
RESOLUTION = 0.5**SEARCH_STEPS
_DEFAULTS = Settings()


@dataclass(frozen=True)
class MaxLoad:
    """What a search found."""

    max_load: float  # 0 if no load meets the limit
    idle_p99_us: float
    limit_us: float  # of the first SLO, if there are several
    result: Result  # at max load, or at the lowest load that was tried
    rack: Rack  # at that load

    @property
    def max_rate_rps(self) -> float:
        """Max load in requests a second."""
        return self.result.offered_rps if self.max_load else 0.0


class _Estimate(Enum):
    """Which value of a percentile is judged: the measured one, or an end of its 95% interval."""

    MEASURED = auto()
    LOW = auto()
    HIGH = auto()


def measuring(settings: Settings, slos: Sequence[Slo]) -> Settings:
    """Make `settings` measure every percentile that `slos` limit."""
    wanted = {*settings.percentiles, *(slo.percentile for slo in slos)}
    return replace(settings, percentiles=tuple(sorted(wanted)))


def measured_us(result: Result, slo: Slo) -> float | None:
    """The percentile that `slo` limits, or None if no such request was answered."""
    return _measurement(result, slo)[0]


def meets(result: Result, slo: Slo) -> bool:
    """Whether a run meets `slo`. An overloaded one never does, as its latency is still growing."""
    return not result.overloaded and (measured_us(result, slo) or math.inf) <= slo.limit_us


def _measurement(result: Result, slo: Slo) -> tuple[float | None, Interval | None]:
    summary = result.classes[slo.traffic] if slo.traffic else result
    value, interval = summary.percentiles[slo.percentile]
    return value, interval


def find_max_load(
    rack: Rack,
    settings: Settings = _DEFAULTS,
    tell: Progress | None = None,
    *,
    module: Module | None = None,
    slos: Sequence[Slo] = (),
) -> MaxLoad:
    """Find the highest load that meets all of `slos`, to within `RESOLUTION`."""
    return _Search(rack, settings, tell, module, slos).max_load()


def bound_max_load(
    rack: Rack,
    settings: Settings = _DEFAULTS,
    tell: Progress | None = None,
    *,
    module: Module | None = None,
    slos: Sequence[Slo] = (),
) -> tuple[MaxLoad, Interval]:
    """Find max load, and the loads at which the two ends of latency's interval meet the limit."""
    search = _Search(rack, settings, tell, module, slos)
    found = search.max_load()
    least, _ = search.bisect(_Estimate.HIGH)
    _, most = search.bisect(_Estimate.LOW)
    return found, (min(least, found.max_load), max(most, found.max_load))


class _Search:
    """Simulates each load only once, however many bisections come to it."""

    def __init__(
        self,
        rack: Rack,
        settings: Settings,
        tell: Progress | None,
        module: Module | None,
        slos: Sequence[Slo],
    ) -> None:
        self._rack, self._tell, self._module = rack, tell, module
        self._settings, self._slos = measuring(settings, slos), slos
        self._idle_us = idle_p99_us(rack)
        self._results: dict[float, Result] = {}

    def max_load(self) -> MaxLoad:
        low, high = self.bisect(_Estimate.MEASURED)
        limit_us = self._slos[0].limit_us if self._slos else SLOWDOWN * self._idle_us
        load = low or high
        return MaxLoad(low, self._idle_us, limit_us, self._results[load], at_load(self._rack, load))

    def bisect(self, estimate: _Estimate) -> tuple[float, float]:
        """Return a load that meets the limit, or 0, and the next one up, which does not."""
        low, high = 0.0, 1.0
        for _ in range(SEARCH_STEPS):
            load = (low + high) / 2
            if load not in self._results:
                self._results[load] = simulate(
                    at_load(self._rack, load), self._settings, self._progress, module=self._module
                )
            low, high = (load, high) if self._holds(self._results[load], estimate) else (low, load)
        return low, high

    def _holds(self, result: Result, estimate: _Estimate) -> bool:
        if self._slos:
            judged = [(*_measurement(result, slo), slo.limit_us) for slo in self._slos]
        else:
            # Under loss this judges first tries, since one retry's time-out hides all queueing.
            p99, interval = result.first_try_p99_us, result.first_try_p99_interval_us
            judged = [(p99, interval, SLOWDOWN * self._idle_us)]
        return not result.overloaded and all(
            _estimated(value, interval, estimate) <= limit for value, interval, limit in judged
        )

    def _progress(self, fraction: float) -> None:
        if self._tell:
            self._tell(min((len(self._results) + fraction) / SEARCH_STEPS, 1))


def _estimated(value: float | None, interval: Interval | None, estimate: _Estimate) -> float:
    if estimate == _Estimate.MEASURED:
        return value or math.inf
    low, high = interval or (0, math.inf)
    return low if estimate == _Estimate.LOW else high
