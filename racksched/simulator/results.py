"""Turns a run's counts into percentiles, confidence intervals and a verdict on overload."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from racksched.model.arrivals import SECOND_US, ClosedLoop, Profile
from racksched.model.rack import Rack, Traffic
from racksched.simulator.histogram import quantile
from racksched.simulator.state import Table, World
from racksched.simulator.world import BATCHES

# Student's t for 95% confidence, with one degree of freedom fewer than there are batches.
_STUDENT_T = {12: 2.201}[BATCHES]

Interval = tuple[float, float]
# For each of `Settings.percentiles`, its latency and that latency's interval.
Percentiles = dict[float, tuple[float | None, Interval | None]]


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The figures of one class of traffic, or of all, with the warm-up left out.

    Latencies are None if no request was answered. Intervals are 95%, from batches of the run.
    """

    completed: int
    refused: int
    lost: int
    overloaded: bool  # if so, latencies depend on the length of the run and on max_queue
    offered_rps: float  # at the peak of a load that changes; measured for a closed loop
    throughput_rps: float
    mean_us: float | None
    p50_us: float | None
    p90_us: float | None
    p99_us: float | None
    p999_us: float | None
    p50_interval_us: Interval | None
    p99_interval_us: Interval | None
    percentiles: Percentiles = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Result(Summary):
    """The figures of a whole simulation, with each class's in `classes`."""

    load: float
    first_try_p99_us: float | None  # of the requests that lost no packet
    first_try_p99_interval_us: Interval | None
    hand_backs_per_request: float
    retries_per_request: float
    classes: dict[str, Summary]
    # These tell of a policy file, over the whole run with its warm-up. See `policy_figures`.
    choice_used: float | None = None
    choice_passed_over: float | None = None
    policy_counts: dict[str, int] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The figures as plain dictionaries, lists and numbers."""
        return asdict(self)


def summarize(rack: Rack, world: World, percentiles: Sequence[float] = ()) -> Result:
    """The figures of a simulation that has ended, with `percentiles` besides the usual ones."""
    classes = {
        each.name: _summary(rack, world, slice(index, index + 1), percentiles)
        for index, each in enumerate(rack.traffic)
    }
    whole = vars(_summary(rack, world, slice(None), percentiles)).copy()
    whole["overloaded"] |= any(each.overloaded for each in classes.values())
    measured = max(whole["completed"] + whole["refused"] + whole["lost"], 1)
    first_try = whole["p99_us"], whole["p99_interval_us"]
    if world.rules.loss:
        first_try = _percentiles(world.first_tries, (99.0,))[99.0]
    loads = (_load(rack, each, classes[each.name]) for each in rack.traffic)
    return Result(
        **whole,
        load=round(math.fsum(loads), 9),
        first_try_p99_us=first_try[0],
        first_try_p99_interval_us=first_try[1],
        hand_backs_per_request=int(world.run["hand_backs"]) / measured,
        retries_per_request=int(world.run["retries"]) / measured,
        classes=classes,
    )


def _load(rack: Rack, traffic: Traffic, summary: Summary) -> float:
    if isinstance(traffic.arrivals, ClosedLoop):
        return traffic.load * summary.offered_rps / rack.rate_rps(traffic)
    return traffic.load


def _summary(rack: Rack, world: World, classes: slice, percentiles: Sequence[float]) -> Summary:
    traffic, totals = rack.traffic[classes], world.totals[classes]
    batches = world.latencies[classes].sum(axis=0, dtype="u4")
    counts = batches.sum(axis=0)
    completed, refused = int(totals["answered"].sum()), int(totals["refused"].sum())
    # The window is empty if the measured requests all arrived at once, or there were none.
    window_us = float(world.run["window_end"] - world.run["window_start"])
    per_second = SECOND_US / window_us if window_us > 0 else 0.0
    throughputs = [int(each) * per_second for each in totals["in_window"].sum(axis=1)]
    offered = (
        throughput if isinstance(each.arrivals, ClosedLoop) else rack.rate_rps(each)
        for each, throughput in zip(traffic, throughputs, strict=True)
    )
    return Summary(
        completed=completed,
        refused=refused,
        lost=int(totals["lost"].sum()),
        overloaded=refused > 0
        or _exceeds_capacity(rack, traffic, float(world.run["window_end"]))
        or _backs_up(rack, traffic, totals[:, _steady_batches(rack, world)]),
        offered_rps=sum(offered),
        throughput_rps=sum(throughputs),
        mean_us=float(totals["latency"].sum()) / completed if completed else None,
        p50_us=quantile(counts, 0.5),
        p90_us=quantile(counts, 0.9),
        p99_us=quantile(counts, 0.99),
        p999_us=quantile(counts, 0.999),
        p50_interval_us=_interval(counts, batches, 0.5),
        p99_interval_us=_interval(counts, batches, 0.99),
        percentiles=_percentiles(batches, percentiles),
    )


def _percentiles(batches: Table, percents: Sequence[float]) -> Percentiles:
    if not percents:
        return {}
    counts = batches.sum(axis=0)
    return {
        each: (quantile(counts, each / 100), _interval(counts, batches, each / 100))
        for each in percents
    }


def _interval(counts: Table, batches: Table, fraction: float) -> Interval | None:
    """Neighbouring requests wait alike, so the spread comes from whole batches."""
    centre = quantile(counts, fraction)
    samples = [found for batch in batches if (found := quantile(batch, fraction)) is not None]
    if centre is None or len(samples) < BATCHES:
        return None
    margin = _STUDENT_T * statistics.stdev(samples) / math.sqrt(BATCHES)
    return max(centre - margin, 0.0), centre + margin


def _exceeds_capacity(rack: Rack, traffic: Sequence[Traffic], end_us: float) -> bool:
    """Whether these classes alone go on offering all that their servers can do, or more."""
    names = {name for each in traffic for name in rack.group(each.service, each.locality).servers}
    capacities = _lasting_capacities(rack, end_us)
    capacity = math.fsum(capacities[name] for name in names)
    offered = math.fsum(map(_lasting_load, traffic))
    return round(offered, 9) >= round(capacity / rack.capacity, 9)


def _lasting_capacities(rack: Rack, end_us: float) -> dict[str, float]:
    """What each server can do for good: as its last event left it, if that came before `end_us`."""
    last_changes = {change.server: change for change in rack.changes()}
    capacities = {}
    for server in rack.servers:
        last = last_changes.get(server.name)
        if last is None or last.at_us > end_us:
            capacities[server.name] = server.capacity
        else:
            capacities[server.name] = server.workers * last.speed if last.member else 0.0
    return capacities


def _lasting_load(traffic: Traffic) -> float:
    if isinstance(traffic.arrivals, ClosedLoop):
        return 0.0  # callers slow down with the rack, so they cannot overload it
    if isinstance(traffic.arrivals, Profile):
        return traffic.load * traffic.arrivals.last_rate
    return traffic.load


def _steady_batches(rack: Rack, world: World) -> list[int]:
    """The last stretch of at least three batches in which no event changed anything, if any."""
    start, end = float(world.run["window_start"]), float(world.run["window_end"])
    times = (change.at_us for change in rack.changes() if start <= change.at_us < end)
    disturbed = {int((time - start) / (end - start) * BATCHES) for time in times}
    stretches = groupby(range(BATCHES), lambda batch: batch in disturbed)
    steady = [list(batches) for is_disturbed, batches in stretches if not is_disturbed]
    return next((each for each in reversed(steady) if len(each) >= 3), [])


def _backs_up(rack: Rack, traffic: Sequence[Traffic], totals: Table) -> bool:
    """Whether waits grew all through these batches. Steady growth from empty triples them."""
    if any(isinstance(each.arrivals, Profile) for each in rack.traffic):
        return False  # they grow with a load that does, and that is no overload
    early, middle, late = (
        third["wait"].sum() / max(third["answered"].sum(), 1)
        for third in np.array_split(totals, 3, axis=1)
    )
    service_us = min(each.workload.mean_us for each in traffic)
    return bool(early < middle < late and late > 2 * early + service_us)
