"""Turns a run's counts into percentiles, confidence intervals and a verdict on overload."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from racksched.model.rack import Rack, Traffic
from racksched.simulator.histogram import quantile
from racksched.simulator.state import Table, World
from racksched.simulator.world import BATCHES

# Student's t for 95% confidence, with one degree of freedom fewer than there are batches.
_STUDENT_T = {12: 2.201}[BATCHES]

Interval = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Latencies are None if no request was answered. Intervals are 95%, from batches of the run."""

    completed: int
    refused: int
    lost: int
    overloaded: bool  # if so, latencies depend on the length of the run and on max_queue
    offered_rps: float
    throughput_rps: float
    mean_us: float | None
    p50_us: float | None
    p90_us: float | None
    p99_us: float | None
    p999_us: float | None
    p50_interval_us: Interval | None
    p99_interval_us: Interval | None


@dataclass(frozen=True, kw_only=True)
class Result(Summary):
    load: float
    first_try_p99_us: float | None  # of the requests that lost no packet
    first_try_p99_interval_us: Interval | None
    hand_backs_per_request: float
    retries_per_request: float
    classes: dict[str, Summary]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def summarize(rack: Rack, world: World) -> Result:
    classes = {
        each.name: _summary(rack, world, slice(index, index + 1))
        for index, each in enumerate(rack.traffic)
    }
    whole = vars(_summary(rack, world, slice(None))).copy()
    whole["overloaded"] |= any(each.overloaded for each in classes.values())
    measured = max(whole["completed"] + whole["refused"] + whole["lost"], 1)
    first_try = whole["p99_us"], whole["p99_interval_us"]
    if world.rules.loss:
        counts = world.first_tries.sum(axis=0)
        first_try = quantile(counts, 0.99), _interval(counts, world.first_tries, 0.99)
    return Result(
        **whole,
        load=round(math.fsum(each.load for each in rack.traffic), 9),
        first_try_p99_us=first_try[0],
        first_try_p99_interval_us=first_try[1],
        hand_backs_per_request=int(world.run["hand_backs"]) / measured,
        retries_per_request=int(world.run["retries"]) / measured,
        classes=classes,
    )


def _summary(rack: Rack, world: World, flows: slice) -> Summary:
    traffic, tallies = rack.traffic[flows], world.tallies[flows]
    batches = world.latencies[flows].sum(axis=0, dtype="u4")
    counts = batches.sum(axis=0)
    completed, refused = int(tallies["answered"].sum()), int(tallies["refused"].sum())
    window_us = float(world.run["window_end"] - world.run["window_start"])
    return Summary(
        completed=completed,
        refused=refused,
        lost=int(tallies["lost"].sum()),
        overloaded=refused > 0 or _exceeds_capacity(rack, traffic) or _backs_up(traffic, tallies),
        offered_rps=sum(rack.rate_rps(each) for each in traffic),
        throughput_rps=int(tallies["in_window"].sum()) * 1e6 / window_us,
        mean_us=float(tallies["latency"].sum()) / completed if completed else None,
        p50_us=quantile(counts, 0.5),
        p90_us=quantile(counts, 0.9),
        p99_us=quantile(counts, 0.99),
        p999_us=quantile(counts, 0.999),
        p50_interval_us=_interval(counts, batches, 0.5),
        p99_interval_us=_interval(counts, batches, 0.99),
    )


def _interval(counts: Table, batches: Table, fraction: float) -> Interval | None:
    """Neighbouring requests wait alike, so the spread comes from whole batches."""
    centre = quantile(counts, fraction)
    samples = [found for batch in batches if (found := quantile(batch, fraction)) is not None]
    if centre is None or len(samples) < BATCHES:
        return None
    margin = _STUDENT_T * statistics.stdev(samples) / math.sqrt(BATCHES)
    return max(centre - margin, 0.0), centre + margin


def _exceeds_capacity(rack: Rack, traffic: Sequence[Traffic]) -> bool:
    """Whether these classes alone offer all the work that their servers can do, or more."""
    names = {name for each in traffic for name in rack.group(each.service, each.locality).servers}
    workers = sum(server.workers for server in rack.servers if server.name in names)
    return round(math.fsum(each.load for each in traffic), 9) >= round(workers / rack.workers, 9)


def _backs_up(traffic: Sequence[Traffic], tallies: Table) -> bool:
    """Whether waits grew all through the run. Steady growth from empty more than triples them."""
    waits = tallies["wait"].sum(axis=0).reshape(3, -1).sum(axis=1)
    answered = tallies["answered"].sum(axis=0).reshape(3, -1).sum(axis=1)
    early, middle, late = waits / answered.clip(min=1)
    service_us = min(each.workload.mean_us for each in traffic)
    return bool(early < middle < late and late > 2 * early + service_us)
