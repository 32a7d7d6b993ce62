"""Which of the rack's workers share their queues in the model.

Usually each server of the rack is one server of the model. `global` pools servers that are alike,
and under `jbsq` and `draconis` each worker stands alone.
"""

from collections import Counter
from dataclasses import dataclass, replace

from racksched.model.rack import Rack
from racksched.simulator import state

_BASELINES = {
    "global": state.GLOBAL,
    "jbsq": state.JBSQ,
    "draconis": state.JBSQ,  # a worker that pulls its next request when idle has a bound of 1
    "horus": state.HORUS,
}


@dataclass(frozen=True)
class ModelServer:
    """Workers that share their queues."""

    name: str  # of the rack's server that they are on; empty for a pool of several
    workers: int
    speed: float
    delay_us: float
    groups: frozenset[int]  # those of its groups that any traffic is sent to


def scheduler_of(rack: Rack) -> int:
    """What picks a request's server: the P4 program, or one of the baselines in `state`."""
    return _BASELINES.get(rack.policy, state.PROGRAM)


def model_servers(rack: Rack) -> list[ModelServer]:
    """The model's servers, which it numbers from 1."""
    used = {rack.group(each.service, each.locality) for each in rack.traffic}
    servers = [
        ModelServer(
            each.name,
            each.workers,
            each.relative_speed,
            rack.link_delay_of(each),
            frozenset(group.id for group in used if each.name in group.servers),
        )
        for each in rack.servers
    ]
    if scheduler_of(rack) == state.JBSQ:
        return [replace(each, workers=1) for each in servers for _ in range(each.workers)]
    if scheduler_of(rack) == state.GLOBAL:
        return _pooled(servers, {event.server for event in rack.events})
    return servers


def _pooled(servers: list[ModelServer], changing: set[str]) -> list[ModelServer]:
    """Merge servers that are alike, which only saves time, and put the fastest first.

    The one queue has no place in the rack, so as the ideal it gets the shortest link.
    """
    shortest = min(each.delay_us for each in servers)
    workers: Counter[ModelServer] = Counter()
    for each in servers:
        name = each.name if each.name in changing else ""
        workers[replace(each, name=name, workers=0, delay_us=shortest)] += each.workers
    pools = (replace(each, workers=count) for each, count in workers.items())
    return sorted(pools, key=lambda each: -each.speed)


def server_names(rack: Rack) -> list[str]:
    """For each number from 0, the rack's server that a request there is on, or "" if unknown."""
    pooled = scheduler_of(rack) == state.GLOBAL
    return ["", *("" if pooled else each.name for each in model_servers(rack))]
